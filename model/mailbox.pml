// The mailbox of package mailbox, with the same names and the same steps. Each
// statement or block holds one access to shared memory, and private work around it.
// Memory is sequentially consistent.
//
// It asserts that a value is whole for as long as its reader holds it, is never
// older than that reader's last, and, for a seated reader, is at least as new
// as the last finished Publish; and that the writer always has a free buffer.
// A lost wake is a deadlock: each waiting reader waits for the last value.
//
// A third generation, and a wait with a read open, are left to the interleaving
// tests of the Go code.
//
//	READERS     pages that are seated at the start
//	WRITES      publications in each generation
//	READS       reads by each reader that polls
//	JOIN        one more reader, which reads while it gets its seat
//	REUSE       that reader takes the slot of reader 0, once it has left
//	EVICT       with REUSE: reader 0 is evicted instead, at any time
//	SLEEP       readers wait for values, instead of polling
//	HOSTILE     reader 0 stores anything in its word, at any time
//	GENERATION  the writer dies at any step, and another takes over
//
// HEADER_FIRST stores the header before the swaps. That breaks a seated reader
// that judges its copy by the header, but not ours, which goes by its word.
//
// check: -DREADERS=2 -DWRITES=4 -DREADS=2
// check: -DREADERS=0 -DWRITES=4 -DREADS=3 -DJOIN
// check: -DREADERS=0 -DWRITES=4 -DJOIN -DSLEEP
// check: -DREADERS=0 -DWRITES=4 -DJOIN -DSLEEP -DHEADER_FIRST
// check: -DREADERS=1 -DWRITES=4 -DREADS=1 -DJOIN -DREUSE -DEVICT
// check: -DREADERS=1 -DWRITES=3 -DREADS=2 -DJOIN -DREUSE
// check: -DREADERS=2 -DWRITES=4 -DHOSTILE -DSLEEP
// check: -DREADERS=1 -DWRITES=2 -DREADS=2 -DGENERATION
// check: -DREADERS=1 -DWRITES=1 -DGENERATION -DSLEEP
//
// refute: -DREADERS=2 -DWRITES=4 -DBUG_ONE_BUFFER_LESS
// refute: -DREADERS=1 -DWRITES=4 -DBUG_NO_PIN
// refute: -DREADERS=0 -DWRITES=2 -DJOIN -DBUG_HEADER_BEFORE_VALUE
// refute: -DREADERS=0 -DWRITES=2 -DJOIN -DHEADER_FIRST -DBUG_HEADER_DECIDES
// refute: -DREADERS=0 -DWRITES=2 -DJOIN -DSLEEP -DBUG_ONE_ROSTER_CHECK
// refute: -DREADERS=0 -DWRITES=3 -DJOIN -DBUG_COPY_UNCHECKED
// refute: -DREADERS=0 -DWRITES=3 -DJOIN -DBUG_ALWAYS_SEATED
// refute: -DREADERS=0 -DWRITES=1 -DJOIN -DSLEEP -DBUG_NO_POLL
// refute: -DREADERS=1 -DWRITES=2 -DSLEEP -DBUG_NO_WAKE
// refute: -DREADERS=1 -DWRITES=4 -DJOIN -DREUSE -DBUG_PIN_OUTLIVES_SEAT
// refute: -DREADERS=1 -DWRITES=3 -DJOIN -DREUSE -DEVICT -DBUG_EVICT_LATE
// refute: -DREADERS=2 -DWRITES=4 -DHOSTILE -DBUG_TRUST_WORD
// refute: -DREADERS=1 -DWRITES=1 -DGENERATION -DBUG_EARLY_RELEASE
// refute: -DREADERS=1 -DWRITES=2 -DGENERATION -DSLEEP -DBUG_NO_RING

#ifndef READS
#define READS 2
#endif

#ifdef JOIN
#define PEOPLE (READERS + 1)
#else
#define PEOPLE READERS
#endif

#ifdef REUSE
#define SLOTS READERS
#else
#define SLOTS PEOPLE
#endif

#ifdef BUG_ONE_BUFFER_LESS
#define BUFFERS (SLOTS + 1)
#else
#define BUFFERS (SLOTS + 2)
#endif

#ifdef GENERATION
#define GENS 2
#else
#define GENS 1
#endif

#define NONE 255
#define EMPTY 0
#define SLEEPING 1
#define DELIVERY 2
#define TORN 254
#define LAST (GENS * WRITES)
#define BIT(i) (1 << (i))
#define PAGE(g, r) ((g) * PEOPLE + (r))
#define BUF(g, b) ((g) * BUFFERS + (b))

// Shared memory. Generation g numbers its values from g * WRITES + 1.
byte buffer[GENS * BUFFERS] // a value's number, or TORN while it is written
byte latestSeq[GENS], latestId[GENS] // one word, the header's
byte word[GENS * PEOPLE]
bool evicted // reader 0's

// Between the goroutines of one process, and the kernel.
byte pending[GENS] = NONE // a roster, as a set of readers
bool seated[GENS * PEOPLE]
bool offered, rung // of the second generation
bool asleep[GENS * PEOPLE]
bool left, dead

// For the assertions only.
byte finished[GENS]

inline unpin(b) {
	if
	:: b != NONE ->
		pins[b]--
		if
		:: pins[b] == 0 -> free[frees] = b; frees++
		:: else
		fi
	:: else
	fi
}

inline takeFree() {
	assert(frees > 0)
	frees--; id = free[frees]; free[frees] = 0
}

inline deliver(previous) {
	d_step {
		old = word[PAGE(g, r)]; word[PAGE(g, r)] = DELIVERY + id // [word]
		if
#ifdef BUG_TRUST_WORD
		:: old >= DELIVERY && old < DELIVERY + BUFFERS && old != DELIVERY + previous ->
			unpin(old - DELIVERY)
#endif
#ifndef BUG_NO_PIN
		:: previous != NONE && old != DELIVERY + previous ->
			pins[previous]++; unpin(taken[r]); taken[r] = previous
#endif
		:: else
		fi
		old = (old == SLEEPING)
	}
	if
	:: d_step {
		old
#ifndef BUG_NO_WAKE
		asleep[PAGE(g, r)] = false
#endif
		old = 0
	}
	:: !old
	fi
}

// Delivers to the roster's new seats, and to its old ones too if all is set.
inline deliverTo(all) {
	do
	:: r < PEOPLE && (roster & BIT(r)) && (all || !(seats & BIT(r))) ->
		before = ((seats & BIT(r)) -> latest : NONE)
		deliver(before)
		d_step { r++; before = 0 }
	:: r == PEOPLE -> r = 0; break
	:: else -> r++
	od
}

// Loads pending, and adopts it if there is one. [roster]
inline reseat(all) {
	if
	:: pending[g] != NONE -> d_step { roster = pending[g]; pending[g] = NONE }
	:: pending[g] == NONE -> roster = seats
	fi
	deliverTo(all)
	atomic {
#ifndef BUG_PIN_OUTLIVES_SEAT
		if
		:: seats & ~roster & 1 -> unpin(taken[0]) // only reader 0 ever leaves
		:: else
		fi
#endif
		seats = roster; roster = 0
	}
}

inline storeHeader() {
	d_step { latestSeq[g] = seq; latestId[g] = id } // [latest]
}

proctype writer(byte g) {
	byte pins[BUFFERS], free[BUFFERS], taken[PEOPLE] = NONE
	byte frees, id, latest = NONE, seq = g * WRITES, seats, roster, r, old, before

	d_step {
		do
		:: frees < BUFFERS -> free[frees] = BUFFERS - 1 - frees; frees++
		:: else -> break
		od
		takeFree()
	}
#ifdef GENERATION
	{
#endif
	do
	:: seq == (g + 1) * WRITES -> break
	:: else ->
		d_step { buffer[BUF(g, id)] = TORN; seq++ }
#ifdef BUG_HEADER_BEFORE_VALUE
		storeHeader()
#endif
		d_step { buffer[BUF(g, id)] = seq }
#ifdef HEADER_FIRST
		storeHeader()
		reseat(true)
#else
		reseat(true)
		storeHeader()
#ifndef BUG_ONE_ROSTER_CHECK
		reseat(false)
#endif
#endif
		d_step { pins[id]++; unpin(latest); latest = id; takeFree(); finished[g] = seq }
	od
#ifdef GENERATION
	} unless { g == 0 && dead }
#endif
}

#define EVICTED (me == 0 && evicted)
#define OWED(g) (seated[PAGE(g, me)] -> finished[g] : 0)

inline accept(g, got, where) {
	if
	:: got > seq[g] -> seq[g] = got; value = got; held = where; fresh = true
	:: else
	fi
}

inline exchange(g) {
	d_step { id = word[PAGE(g, me)] - DELIVERY; word[PAGE(g, me)] = EMPTY; delivered[g] = true } // [word]
	d_step { accept(g, buffer[BUF(g, id)], BUF(g, id)); id = 0 }
}

inline takeLate(g) {
#ifdef BUG_ALWAYS_SEATED
	sure = true
#else
	sure = seated[PAGE(g, me)]
#endif
	d_step { header = latestSeq[g]; id = latestId[g] } // [latest]
	if
	:: header == seen[g]
	:: header != seen[g] && word[PAGE(g, me)] >= DELIVERY -> exchange(g)
	:: else ->
		copy = buffer[BUF(g, id)]
		d_step { copy = (copy == buffer[BUF(g, id)] -> copy : TORN) }
		if
#ifndef BUG_COPY_UNCHECKED
		:: word[PAGE(g, me)] >= DELIVERY -> exchange(g)
#endif
		:: else ->
			if
#ifdef BUG_HEADER_DECIDES
			:: latestSeq[g] != header
#else
			:: !sure && latestSeq[g] != header
#endif
			:: else -> d_step { assert(copy == header || EVICTED); seen[g] = header; accept(g, header, NONE) }
			fi
		fi
	fi
	d_step { sure = false; header = 0; id = 0; copy = 0 }
}

inline takeFrom(g) {
	if
	:: word[PAGE(g, me)] >= DELIVERY -> exchange(g)
	:: word[PAGE(g, me)] < DELIVERY && !delivered[g] -> takeLate(g)
	:: else
	fi
}

// The first generation is Done, and Retire puts zeros in its place.
inline release() {
	d_step {
		do
		:: id < BUFFERS -> buffer[id] = 0; id++
		:: else -> break
		od
		id = 0; word[me] = EMPTY; latestSeq[0] = 0; latestId[0] = 0
	}
}

inline take() {
	d_step {
		assert(held == NONE || buffer[held] == value || EVICTED) // the read ends here
		prior = value; fresh = false
		floor = OWED(0)
#ifdef GENERATION
		floor = (offered && OWED(1) > 0 -> OWED(1) : floor)
#endif
	}
#ifdef GENERATION
	live = offered
#ifdef BUG_EARLY_RELEASE
	if
	:: live -> release()
	:: else
	fi
#endif
	if
	:: live -> takeFrom(1)
	:: else
	fi
	if
	:: seq[1] > 0 -> release()
	:: else -> takeFrom(0)
	fi
#else
	takeFrom(0)
#endif
	d_step { assert(value >= prior && value >= floor && value != TORN || EVICTED); prior = 0; floor = 0 }
}

inline wait() {
	rings = rung
	take()
	if
	:: fresh
	:: else ->
		// Arm
		armed = PAGE((offered -> 1 : 0), me)
		d_step { word[armed] = (word[armed] == EMPTY -> SLEEPING : word[armed]) }
#ifndef BUG_NO_POLL
		limit = !delivered[armed / PEOPLE] && !seated[armed]
#endif
		take()
		if
		:: fresh
		:: else ->
			asleep[armed] = (word[armed] == SLEEPING)
			if
			:: !asleep[armed] || rung != rings
			:: limit && timeout
			fi
			asleep[armed] = false
		fi
		// Disarm
		d_step { word[armed] = (word[armed] == SLEEPING -> EMPTY : word[armed]); armed = 0; limit = false }
	fi
}

proctype reader(byte me) {
	byte seq[GENS], seen[GENS], value, held = NONE, reads
	byte id, header, copy, prior, floor, armed
	bool delivered[GENS], fresh, sure, live, rings, limit

	do
#ifdef SLEEP
	:: value < LAST -> wait()
#else
	:: reads < READS -> reads++; take()
#endif
	:: else -> break
	od
	atomic { assert(held == NONE || buffer[held] == value || EVICTED); left = left || me == 0 }
}

proctype hostile() {
	do
	:: word[0] = EMPTY
	:: word[0] = SLEEPING
	:: word[0] = DELIVERY
	:: word[0] = DELIVERY + 1
	:: word[0] = DELIVERY + 2
	:: word[0] = DELIVERY + 3
	:: word[0] = NONE
	:: break // or nothing would count as a deadlock
	od
}

// The registrar, and the background goroutines that act for it.
init {
	byte i
	atomic {
		pending[0] = BIT(READERS) - 1
		run writer(0)
		do
		:: i < PEOPLE ->
			seated[i] = (i < READERS)
			if
#ifdef HOSTILE
			:: i == 0 -> run hostile()
#endif
			:: else -> run reader(i)
			fi
			i++
		:: else -> break
		od
	}
#ifdef JOIN
#ifdef REUSE
#ifndef EVICT
	left
#elif !defined(BUG_EVICT_LATE)
	evicted = true // [evicted]
#endif
	pending[0] = BIT(PEOPLE) - 2
#ifdef BUG_EVICT_LATE
	evicted = true
#endif
#else
	pending[0] = BIT(PEOPLE) - 1 // [roster]
#endif
	seated[READERS] = true
#endif
#ifdef GENERATION
	dead = true
	atomic { pending[1] = BIT(PEOPLE) - 1; run writer(1) }
	offered = true
#ifndef BUG_NO_RING
	rung = true
#endif
	seated[PAGE(1, 0)] = true
#endif
}
