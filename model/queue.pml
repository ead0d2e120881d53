// The queue of package queue, with the same names and the same steps. Each
// statement or block holds one access to shared memory, and private work around it.
// Memory is sequentially consistent. Laps do not wrap here.
//
// It asserts that tickets are drawn and taken in order, that a message is whole
// and taken once, that "empty" and "full" are true when they are said, that a
// living member keeps its slot, and that each loss is counted once. A lost wake
// or a wedge is an invalid end state: the last producer has messages that must
// all be sent, and the last consumer reads until the queue is empty for good.
//
//	SLOTS      the capacity
//	PRODUCERS  how many there are
//	CONSUMERS  how many there are
//	SENDS      tickets that each producer draws
//	KILLS      members that may die, each at any step; never the last of a kind
//	ORPHAN     the first consumer has died already, with a message in hand
//	ABORT      a producer may abort instead of committing
//	SLEEP      members sleep, instead of polling
//
// check: -DSLOTS=2 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=2 -DKILLS=1
// check: -DSLOTS=2 -DPRODUCERS=1 -DCONSUMERS=2 -DSENDS=4 -DKILLS=1 -DABORT
// check: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=2 -DSENDS=1 -DKILLS=1 -DORPHAN
// check: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=1 -DSLEEP -DABORT
// check: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=1 -DSLEEP -DKILLS=1
//
// refute: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=1 -DBUG_DRAW_BY_STORE
// refute: -DSLOTS=1 -DPRODUCERS=1 -DCONSUMERS=1 -DSENDS=1 -DBUG_RESCUE_STOPPED
// refute: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=1 -DKILLS=1 -DBUG_NO_RESCUE
// refute: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=1 -DKILLS=1 -DBUG_REPAIR_TO_FULL
// refute: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=2 -DSENDS=1 -DORPHAN -DBUG_COUNT_TWICE
// refute: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=2 -DSENDS=1 -DKILLS=1 -DORPHAN -DBUG_COUNT_LAST
// refute: -DSLOTS=1 -DPRODUCERS=1 -DCONSUMERS=1 -DSENDS=2 -DSLEEP -DBUG_NO_LAST_LOOK
// refute: -DSLOTS=1 -DPRODUCERS=2 -DCONSUMERS=1 -DSENDS=1 -DSLEEP -DKILLS=1 -DBUG_NO_LIMIT

#ifndef KILLS
#define KILLS 0
#endif
#define MEMBERS (PRODUCERS + CONSUMERS)

// A turn is lap, owner and phase. A ticket is lap * SLOTS + index.
#define FREE 0
#define WRITING 1
#define FULL 2
#define READING 3
#define VOID 4
#define TURN(lap, owner, phase) ((lap) * 32 + (owner) * 8 + (phase))
#define LAP(t) ((t) / 32)
#define OWNER(t) ((t) / 8 % 4)
#define PHASE(t) ((t) % 8)
#define OWNED(t) (PHASE(t) == WRITING || PHASE(t) == READING)

#define PUSH 0
#define POP 1

byte turn[SLOTS], payload[SLOTS];
byte lostCount[SLOTS], lostLap[SLOTS]; // one word
byte dispenser[2], sleepers[2];

// The kernel.
byte asleep[2]; // a set of members
bool dead[MEMBERS];

// What only the checks know.
bool started;
byte drawn;        // tickets
short waiting;     // the set of those that are neither taken nor abandoned
byte kills, limits, losses;
byte producing = PRODUCERS, present = MEMBERS;

#define me _pid
#define mine (me < PRODUCERS -> PUSH : POP)
#define at (ticket % SLOTS)
#define lap (ticket / SLOTS)
#define bit(n) (1 << (n))

#define pass(l) ticket = (l) * SLOTS + at + 1

inline wake(side) {
#ifdef SLEEP
	n = sleepers[side];
	if
	:: atomic { n % 2 == 1 && sleepers[side] == n -> sleepers[side]++; n = 0 };
		asleep[side] = 0
	:: atomic { n % 2 == 0 || sleepers[side] != n -> n = 0 }
	fi
#else
	skip
#endif
}

// move is the compare-and-swap of skip and repair.
inline move(next) {
	if
	:: atomic {
			turn[at] == seen -> assert(!OWNED(seen) || dead[OWNER(seen)]);
			turn[at] = next; waiting = waiting & ~(PHASE(turn[at]) == VOID -> bit(LAP(seen) * SLOTS + at) : 0); seen = 0
		};
		wake(PUSH); wake(POP)
	:: atomic { turn[at] != seen -> seen = 0 }
	fi
}

inline count() { lostCount[at]++; lostLap[at] = LAP(seen) + 1 }

inline repair() {
	if
	:: PHASE(seen) == WRITING
#ifdef BUG_REPAIR_TO_FULL
		move(TURN(LAP(seen), 0, FULL))
#else
		move(TURN(LAP(seen), 0, VOID))
#endif
	:: else
#ifdef BUG_COUNT_LAST
		if
		:: atomic { turn[at] == seen -> turn[at] = TURN(LAP(seen) + 1, 0, FREE) }; d_step { count() }
		:: else
		fi;
#else
		n = lostLap[at];
		if
#ifdef BUG_COUNT_TWICE
		:: turn[at] == seen
#else
		:: turn[at] == seen && n != LAP(seen) + 1
#endif
			atomic { if :: lostLap[at] == n -> count() :: else fi; n = 0 }
		:: else -> n = 0
		fi;
#endif
		move(TURN(LAP(seen) + 1, 0, FREE))
	fi
}

// How the queue looks from the ticket in hand.
#define ahead (LAP(seen) - lap)
#define mayDraw (ahead == 0 && PHASE(seen) == (mine == PUSH -> FREE : FULL))
#define maySkip (PHASE(seen) == VOID && (mine == PUSH -> ahead < 0 : ahead == 0))
#define passes (mine == PUSH -> ahead >= 0 : ahead > 0 || ahead == 0 && PHASE(seen) == READING)
#define passedLap (LAP(seen) - (mine == PUSH -> PHASE(seen) == FREE : PHASE(seen) != READING))
#define blocked (mine == PUSH -> OWNED(seen) : ahead == 0 && PHASE(seen) == WRITING)

#ifdef BUG_RESCUE_STOPPED
#define gone true
#else
#ifdef BUG_NO_RESCUE
#define gone false
#else
#define gone dead[OWNER(seen)]
#endif
#endif

active [MEMBERS] proctype member() {
	byte ticket, seen, n, held, sent, armed;
	started;
	{
	skip;
find:
	ticket = (dispenser[mine] > ticket -> dispenser[mine] : ticket);
	atomic {
		seen = turn[at];
		if
		:: mayDraw
			if
			:: armed -> armed = 0; seen = 0; goto find // this was Ready
			:: else -> goto draw
			fi
		:: !mayDraw && passes
			pass(passedLap);
			seen = 0; goto find
		:: maySkip -> goto skipVoid
		:: else
			if
			:: blocked -> goto rescue
			:: else
				assert(mine == PUSH -> drawn == ticket : waiting == 0);
				goto wait
			fi
		fi
	}
skipVoid:
	move(TURN(LAP(seen) + 1, 0, FREE));
	goto find;
rescue:
	if
	:: gone -> repair(); goto find
	:: else
	fi;
wait:
#ifdef SLEEP
	if
	:: armed == 0
		atomic { seen = 0; n = sleepers[mine] };
		atomic {
			if :: n % 2 == 0 && sleepers[mine] == n -> sleepers[mine]++ :: else fi;
			armed = n | 1; n = 0
		};
#ifdef BUG_NO_LAST_LOOK
		goto wait
#endif
	:: else
		atomic {
			if :: sleepers[mine] == armed -> asleep[mine] = asleep[mine] | bit(me) :: else fi;
			armed = 0
		};
		if
		:: atomic { (asleep[mine] & bit(me)) == 0 -> seen = 0 }
		:: atomic { mine == POP && producing == 0 && waiting == 0 -> goto leave }
		fi
	fi;
#else
	if
	:: atomic { turn[at] != seen || OWNED(seen) && blocked && gone -> seen = 0 }
	:: atomic { mine == POP && producing == 0 && waiting == 0 -> goto leave }
	fi;
#endif
	goto find;
draw:
	atomic {
		if
#ifndef BUG_DRAW_BY_STORE
		:: turn[at] != seen -> seen = 0; goto find
		:: else
#else
		:: true
#endif
		fi;
		if
		:: mine == PUSH
			assert(ticket == drawn);
			drawn++; waiting = waiting | bit(ticket);
			seen = TURN(lap, me, WRITING)
		:: else
			assert((waiting & (bit(ticket + 1) - 1)) == bit(ticket));
			waiting = waiting & ~bit(ticket);
			seen = TURN(lap, me, READING)
		fi;
		turn[at] = seen; held = at; pass(lap)
	}
	dispenser[mine] = ticket;
	if
	:: atomic { mine == PUSH -> payload[held] = ticket };
		atomic { assert(turn[held] == seen); turn[held] = TURN(LAP(seen), 0, FULL); seen = 0; held = 0 };
		wake(POP)
#ifdef ABORT
	:: atomic {
			mine == PUSH -> assert(turn[held] == seen); turn[held] = TURN(LAP(seen), 0, VOID);
			waiting = waiting & ~bit(ticket - 1); seen = 0; held = 0
		};
		wake(POP);
		wake(PUSH)
#endif
	:: atomic {
			mine == POP -> assert(turn[held] == seen && payload[held] == ticket);
			turn[held] = TURN(LAP(seen) + 1, 0, FREE); payload[held] = 0; seen = 0; held = 0
		};
		wake(PUSH);
		goto find
	fi;
	if
	:: atomic { sent + 1 < SENDS -> sent++ }; goto find
	:: else
	fi
	} unless { dead[me] };
leave:
	atomic {
		asleep[mine] = asleep[mine] & ~bit(me); present--;
		producing = producing - (mine == PUSH);
		ticket = 0; seen = 0; n = 0; held = 0; sent = 0; armed = 0
	}
}

active proctype world() {
	byte i, sum;
	atomic {
#ifdef ORPHAN
		turn[0] = TURN(0, PRODUCERS, READING); dead[PRODUCERS] = true; drawn = 1; losses = 1;
#endif
		started = true
	}
	do
	:: atomic {
			kills < KILLS -> select(i : 0 .. MEMBERS - 2);
			if
			:: !dead[i] && i != PRODUCERS - 1 -> dead[i] = true; kills++;
				for (sum : 0 .. SLOTS - 1) { losses = losses + (turn[sum] % 32 == TURN(0, i, READING)) }
			:: else
			fi;
			i = 0; sum = 0
		}
	:: break
	od;
	do
#ifndef BUG_NO_LIMIT
	// Sleeps reach their limit only after a death, and only once, so that the
	// limit hides neither a lost wake nor a wedge.
	:: atomic { timeout && present > 0 && limits < kills -> limits = kills; asleep[PUSH] = 0; asleep[POP] = 0 }
#endif
	:: present == 0 -> break
	od;
	atomic { // Summarize
		for (i : 0 .. SLOTS - 1) { sum = sum + lostCount[i] + (PHASE(turn[i]) == READING && lostLap[i] != LAP(turn[i]) + 1) }
		assert(sum == losses && waiting == 0)
	}
}
