package queue

import (
	"runtime"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/shm"
)

const (
	// sleepLimit bounds every sleep: a member may die between a step and the
	// wake that it owes, or with a slot in hand, and nothing announces that.
	sleepLimit = 40 * time.Millisecond
	// probeGap spaces out the system calls that ask whether an owner lives.
	probeGap = time.Millisecond
)

// Seat is what a member brings to a queue.
type Seat struct {
	Memory *shm.Mapping
	Slots  flow.Slots
	Place  int                  // held by this member alone, for as long as Memory is mapped
	Alive  func(place int) bool // whether another member holds a place
	Counts *stats.Block
}

// member is what producers and consumers have in common. It holds at most one
// slot, and one goroutine at a time calls it.
type member struct {
	Seat
	slots        []byte
	mine, theirs *side
	ticket       uint64 // all before it have been drawn
	hand         []byte // the slot held
	turn         uint64 // and its turn
	probed       int64
}

// join clears up after an earlier member of the same place, who would
// otherwise seem to have come back to life.
func (m *member) join(seat Seat, mine, theirs *side) {
	*m = member{Seat: seat, slots: seat.Memory.Bytes()[headerSize:], mine: mine, theirs: theirs}
	m.ticket = mine.dispenser.Load()
	m.Counts.Holding.Set(uint64(m.Place + 1))
	for i := range m.Slots.Capacity {
		s := shm.At[slot](m.Slots.At(m.slots, i), 0)
		if turn := s.turn.Load(); owned(turn) && ownerOf(turn) == m.Place {
			m.repair(s, turn)
		}
	}
}

// locate returns the slot of the first ticket that may be undrawn.
func (m *member) locate() []byte {
	if hint := m.mine.dispenser.Load(); int64(hint-m.ticket) > 0 {
		m.ticket = hint
	}
	if indexOf(m.ticket) >= m.Slots.Capacity {
		m.ticket = lapOf(m.ticket)
	}
	return m.Slots.At(m.slots, indexOf(m.ticket))
}

// pass notes that the current slot's ticket of the given lap has been drawn.
func (m *member) pass(lap uint64) {
	if index := indexOf(m.ticket) + 1; index < m.Slots.Capacity {
		m.ticket = lap | uint64(index)
	} else {
		m.ticket = lap + oneLap
	}
}

// tries bounds a search, whatever others write. A dispenser that a stopped
// member has set back is at most one lap of steps behind. The lap after that
// may be all abandoned, at up to three steps a slot.
func (m *member) tries() int { return 4*m.Slots.Capacity + 64 }

// races is how often a call may lose its ticket to another member.
const races = 256

// draw takes the ticket whose slot has this turn, and moves it to phase.
func (m *member) draw(mem []byte, turn, phase uint64) bool {
	mine := lapOf(turn) | uint64(m.Place)<<phaseBits | phase
	if !shm.At[slot](mem, 0).turn.CompareAndSwap(turn, mine) {
		return false
	}
	m.hand, m.turn = mem, mine
	m.pass(lapOf(turn))
	m.mine.dispenser.Hint(m.ticket)
	shm.PrefetchWrite(&m.Slots.At(m.slots, indexOf(m.ticket))[0]) // travels while this slot is in hand
	return true
}

// release moves the slot in hand to turn, and wakes the other side.
func (m *member) release(turn uint64) error {
	if !shm.At[slot](m.hand, 0).turn.CompareAndSwap(m.turn, turn) { // [turn]
		return flow.ErrCorrupt
	}
	m.theirs.wake()
	runtime.KeepAlive(m) // and so its memory, in the last call of a closed member
	return nil
}

// wake follows a change of turn, as a sleeper's last look at the turn follows
// its change of sleepers: one of the two sees the other. [sleepers]
func (s *side) wake() {
	if n := s.sleepers.Load(); n&1 != 0 && s.sleepers.CompareAndSwap(n, n+1) {
		s.sleepers.Wake()
	}
}

func (m *member) wakeAll() {
	m.mine.wake()
	m.theirs.wake()
}

// skip frees a void slot that is at the front of the queue.
func (m *member) skip(s *slot, turn uint64) {
	if s.turn.CompareAndSwap(turn, lapOf(turn)+oneLap) {
		m.wakeAll()
	}
}

// rescue repairs a slot if its owner is dead, and reports whether it was.
func (m *member) rescue(s *slot, turn uint64) bool {
	now := shm.Now()
	if uint64(now-m.probed) < uint64(probeGap) { // aligning the clock can set it back
		return false
	}
	if ownerOf(turn) == m.Place || m.Alive(ownerOf(turn)) {
		m.probed = now
		return false
	}
	m.repair(s, turn)
	return true
}

// repair passes on a dead owner's slot. Any number of members may try at once.
func (m *member) repair(s *slot, turn uint64) {
	next := lapOf(turn) | void
	if phaseOf(turn) == reading {
		next = lapOf(turn) + oneLap
		// lost before turn: a count made from an old turn must not land.
		if lost := s.lost.Load(); s.turn.Load() == turn && !counted(lost, turn) {
			s.lost.CompareAndSwap(lost, (lost>>32+1)<<32|uint64(uint32(turn>>lapShift+1)))
		}
	}
	if s.turn.CompareAndSwap(turn, next) {
		m.wakeAll()
	}
}

// Arm asks for a wake, and adds the word to sleep on. The caller then checks
// Ready, and sleeps at most for limit. [sleepers]
func (m *member) Arm(watches []shm.Watch) (_ []shm.Watch, limit time.Duration) {
	n := m.mine.sleepers.Load()
	if n&1 == 0 {
		m.mine.sleepers.CompareAndSwap(n, n+1) // on failure, someone else counted up
	}
	return append(watches, shm.Watch{Word: &m.mine.sleepers, Value: n | 1}), sleepLimit
}

// Disarm does nothing: others may be sleeping on the same request.
func (m *member) Disarm() {}
