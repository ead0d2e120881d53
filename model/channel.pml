// Linking and cancelling in package channel, with the same names and the same
// steps. Each statement or block holds one access to shared memory or one system
// call, and private work around it. Memory is sequentially consistent.
//
//	left --- linker --- linker --- right
//
// The outer ends send and receive in any order, and left closes once it has all
// of right's messages.
//
// It asserts that messages arrive once and in order, that all that was sent
// arrives before the cause unless someone between is at fault, and that both
// halves hear the true cause. An end that waits for ever is an invalid end state.
//
// Rings never fill here, and waiters poll. Acknowledgements, sleep and delegation
// are left to the tests of the Go code.
//
//	LINKERS  1 or 2
//	SENDS    messages from each outer end
//	SILENT   none from left
//	FORWARD  a linker may first pass on one message by hand
//	CANCEL   left may cancel at any time
//	BOTH     with CANCEL: so may right
//	QUIT     the last linker may cancel its ends instead
//	DIE      the first linker may die at any step
//
// check: -DLINKERS=2 -DSENDS=1 -DCANCEL
// check: -DLINKERS=1 -DSENDS=1 -DFORWARD -DCANCEL -DBOTH
// check: -DLINKERS=1 -DSENDS=1 -DDIE
//
// refute: -DLINKERS=1 -DSENDS=1 -DFORWARD -DBUG_LINK_FORGETS_NEXT
// refute: -DLINKERS=1 -DSENDS=1 -DCANCEL -DBUG_ONE_LANE_AT_A_TIME
// refute: -DLINKERS=1 -DSENDS=1 -DCANCEL -DBUG_NO_REFUSE
// refute: -DLINKERS=1 -DSENDS=1 -DCANCEL -DBUG_NO_LAST_LOOK
// refute: -DLINKERS=2 -DSENDS=1 -DCANCEL -DBUG_OVER_BEFORE_FAILURE
// refute: -DLINKERS=1 -DSENDS=1 -DDIE -DBUG_FAILURE_IGNORED
// refute: -DLINKERS=1 -DSENDS=1 -DDIE -DBUG_ENDED_AFTER_FAILURE
//
// These take too long for every run. Try them after a change to linking:
//
//	-DLINKERS=2 -DSENDS=1 -DSILENT -DQUIT
//	-DLINKERS=2 -DSENDS=1 -DSILENT -DDIE

// End e faces end e ^ 1. It writes ring e and lane e.
#define ENDS (2 * LINKERS + 2)
#define LEFT 0
#define RIGHT (ENDS - 1)
#define NONE 7

#define ENDED 1
#define CANCELLED 2
#define DIED 3

// A ring holds consecutive numbers, so the first and the count are all of it.
byte first[ENDS], count[ENDS];
bool over[ENDS];

// A lane's socket. Its first ring has been followed, so one record is to come.
typedef Record { byte ring = NONE, next, socket = NONE, cause }
Record record[ENDS];
byte heard[ENDS];       // the cause that has been sent backwards
byte readers[ENDS] = 1; // descriptors of the reading side, in records too
bool hungUp[ENDS], refused[ENDS];

// Each end's own state: the lane that it reads, or why that is over.
Record lane[ENDS];

// What only the checks know.
bool dead, linked, quit;
byte closedAs[ENDS];

#define bit(n) (1 << (n))
#define mail(s) (record[s].socket != NONE || record[s].cause)
#define front(e) (lane[e].ring != NONE && lane[e].next < count[lane[e].ring])
#define failure(e) (heard[e] -> heard[e] : (lane[e].cause -> lane[e].cause : (readers[e] == 0 -> DIED : 0)))
#define unheard(e) (refused[e] || readers[e] == 0)

inline clear(r) { r.ring = NONE; r.next = 0; r.socket = NONE; r.cause = 0 }
inline copy(to, from) { to.ring = from.ring; to.next = from.next; to.socket = from.socket; to.cause = from.cause }

// The last descriptor of a socket takes the record in it along.
inline closeReader(which) {
	atomic {
		s = which; held = held & ~bit(s);
		do
		:: s != NONE && readers[s] > 1 -> readers[s]--; s = NONE
		:: s != NONE && readers[s] == 1 -> readers[s] = 0; t = record[s].socket; clear(record[s]); s = t; t = 0
		:: s == NONE -> s = 0; break
		od
	}
}

// discard tells the senders along the lane from socket at, for the cause why.
inline discard() {
	do
	:: atomic { at == NONE -> why = 0; break }
	:: atomic { at != NONE -> heard[at] = why };
#ifndef BUG_NO_REFUSE
		refused[at] = true;
#endif
		atomic {
			onward = record[at].socket; clear(record[at]);
			held = held | (onward == NONE -> 0 : bit(onward))
		}
		atomic { closeReader(at); at = onward; onward = NONE }
	od
}

inline fail(e, reason) {
	atomic { why = reason; at = lane[e].socket; clear(lane[e]); lane[e].cause = why; broken = 0; ends = false }
	discard()
}

// The goroutine that watches for a hang-up may be later than the other one.
inline loadOver(e) {
	if
	:: ends = lane[e].ring == NONE || over[lane[e].ring] || hungUp[lane[e].socket]
	:: atomic { broken && lane[e].ring != NONE && !over[lane[e].ring] -> ends = false }
	fi
}

// find ends with a message at the front, with a cause, or with nothing to do.
inline find(e) {
	do
	:: front(e) || lane[e].cause -> break
	:: else
#ifdef BUG_OVER_BEFORE_FAILURE
		loadOver(e); broken = failure(e);
#else
#ifndef BUG_FAILURE_IGNORED
		broken = failure(e);
#endif
		loadOver(e);
#endif
		if
		:: !ends && !broken -> break
		:: else
		fi;
		if
#ifndef BUG_NO_LAST_LOOK
		:: atomic { front(e) -> broken = 0; ends = false }
#endif
		:: else
			if
			:: !ends -> fail(e, broken)
			:: atomic { ends && mail(lane[e].socket) && !record[lane[e].socket].cause -> // follow
					at = lane[e].socket; copy(lane[e], record[at]); clear(record[at]);
					held = held | bit(lane[e].socket); broken = 0; ends = false
				}
				atomic { closeReader(at); at = NONE }
			:: ends && record[lane[e].socket].cause -> fail(e, record[lane[e].socket].cause)
			:: ends && !mail(lane[e].socket) && hungUp[lane[e].socket] -> fail(e, DIED)
			:: atomic { ends && !mail(lane[e].socket) && !hungUp[lane[e].socket] ->
					lane[e].ring = NONE; lane[e].next = 0; broken = 0; ends = false; break
				}
			fi
		fi
	od
}

#ifdef BUG_FAILURE_IGNORED
#define stirs(e) (over[lane[e].ring] || hungUp[lane[e].socket])
#else
#define stirs(e) (over[lane[e].ring] || hungUp[lane[e].socket] || failure(e))
#endif
#define ready(e) (lane[e].ring == NONE -> mail(lane[e].socket) || hungUp[lane[e].socket] : front(e) || stirs(e))

inline close(e, reason) {
	atomic {
		why = reason; closedAs[e] = reason;
#ifndef BUG_ENDED_AFTER_FAILURE
		why = (failure(e) > ENDED -> failure(e) : why)
#endif
	}
	record[e].cause = (unheard(e) -> 0 : why);
	over[e] = true;
	hungUp[e] = true;
	atomic { at = lane[e].socket; clear(lane[e]) }
	discard()
}

#ifdef SILENT
#define quota(e) (e == LEFT -> 0 : SENDS)
#else
#define quota(e) SENDS
#endif
#define other (LEFT + RIGHT - e)
#define harmed (dead && !linked)
// Whether cause c can be the truth for end e.
#define because(c) ((c) == closedAs[other] || (c) == CANCELLED && quit || (c) == DIED && harmed || (c) == DIED && dead && cut)
#define cut (closedAs[LEFT] || closedAs[RIGHT])

proctype outer(byte e) {
	byte got, held, at = NONE, onward = NONE, why, broken, s, t;
	bool ends;
	do
	:: atomic { count[e] < quota(e) && !lane[e].cause -> count[e]++ }
	:: !lane[e].cause && ready(e)
		find(e);
		atomic {
			if
			:: front(e) -> assert(first[lane[e].ring] + lane[e].next == got); lane[e].next++; got++
			:: else
			fi
		}
	:: atomic {
			lane[e].cause -> assert(because(lane[e].cause));
			assert(got == count[other] || quit || harmed && lane[e].cause != ENDED)
		}
		// The sending half hears it by itself too, unless a death has cut one lane only.
		atomic { heard[e] || readers[e] == 0 || harmed -> assert(harmed || because((heard[e] -> heard[e] : DIED))) }
		if
		:: harmed -> close(e, ENDED); closedAs[e] = 0
		:: true
		fi;
		break
	:: e == LEFT && got == SENDS && count[e] == quota(e) && !lane[e].cause -> close(e, ENDED); break
#ifdef CANCEL
#ifdef BOTH
	:: !lane[e].cause -> close(e, CANCELLED); break
#else
	:: e == LEFT && !lane[e].cause -> close(e, CANCELLED); break
#endif
#endif
	od
}

inline forward(from, to) {
	find(from);
	atomic {
		if
		:: front(from) -> first[to] = first[lane[from].ring] + lane[from].next; count[to]++; lane[from].next++
		:: else
		fi
	}
}

// append sends the rest of the lane of one end forwards on the other.
inline append(e, from, err) {
	atomic {
		if
		:: unheard(e) -> err = failure(e)
		:: else -> copy(record[e], lane[from]);
#ifdef BUG_LINK_FORGETS_NEXT
			record[e].next = 0;
#endif
			if
			:: lane[from].socket != NONE -> readers[lane[from].socket]++
			:: else
			fi
		fi;
		linked = linked || e == 2 && !errA && !errB
	}
}

inline settle(e, from, err) {
	if
	:: atomic { err -> at = lane[from].socket; why = err; err = 0 }; discard()
	:: !err && lane[from].socket != NONE -> closeReader(lane[from].socket)
	:: else
	fi;
	atomic { hungUp[e] = true; clear(lane[from]) }
}

proctype linker(byte a, b) {
	byte held = bit(a ^ 1) | bit(b ^ 1), at = NONE, onward = NONE, why, broken, s, t, errA, errB;
	bool ends;
	{
#ifdef FORWARD
		if
		:: true -> forward(a, b)
		:: true -> forward(b, a)
		:: true
		fi;
#endif
		if
#ifdef QUIT
		:: atomic { b == RIGHT - 1 -> quit = true }; close(a, CANCELLED); close(b, CANCELLED)
#endif
		:: over[a] = true;
#ifndef BUG_ONE_LANE_AT_A_TIME
			over[b] = true;
#endif
			append(a, b, errA);
#ifdef BUG_ONE_LANE_AT_A_TIME
			settle(a, b, errA); over[b] = true; append(b, a, errB);
#else
			append(b, a, errB);
			settle(a, b, errA);
#endif
			settle(b, a, errB)
		fi
	} unless {
		// The kernel closes a dead process's descriptors one by one.
		atomic { dead && a == 1 -> clear(lane[a]); clear(lane[b]); at = NONE; onward = NONE; why = 0; broken = 0; ends = false; errA = 0; errB = 0 }
		do
		:: atomic { !hungUp[a] -> hungUp[a] = true }
		:: atomic { !hungUp[b] -> hungUp[b] = true }
		:: atomic { held -> do :: held & bit(errA) -> break :: else -> errA++ od; closeReader(errA); errA = 0 }
		:: hungUp[a] && hungUp[b] && !held -> break
		od
	}
}

init {
	byte e;
	atomic {
		for (e : 0 .. ENDS - 1) { lane[e].ring = e ^ 1; lane[e].socket = e ^ 1 }
		run outer(LEFT); run outer(RIGHT);
		for (e : 1 .. LINKERS) { run linker(2 * e - 1, 2 * e) }
	}
#ifdef DIE
end:
	atomic { !(hungUp[1] && hungUp[2]) -> dead = true }
#endif
}
