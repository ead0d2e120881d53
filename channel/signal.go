package channel

import "github.com/mailboxd/mailboxd/shm"

// sleeper is one half's part in sleeping and waking. Neither side can write the
// other's memory, so a sleeper asks in its own and sleeps on the other's.
type sleeper struct {
	mine   *signals
	theirs *signals // nil while nobody faces this half
	sleeps uint32   // mine.sleep
	woken  uint32   // the last theirs.sleep that got its wake
}

// face turns to another peer.
func (s *sleeper) face(theirs *signals) { s.theirs, s.woken = theirs, 0 }

// arm asks for one wake. The caller then looks once more before it sleeps, as
// the peer looks here after its step: one of the two sees the other. [sleep]
func (s *sleeper) arm(watches []shm.Watch) []shm.Watch {
	if s.theirs == nil {
		return watches
	}
	watch := shm.Watch{Word: &s.theirs.wake, Value: s.theirs.wake.Load()}
	s.sleeps = (s.sleeps + 1) | 1
	s.mine.sleep.Store(s.sleeps)
	return append(watches, watch)
}

// Disarm withdraws the request for a wake.
func (s *sleeper) Disarm() {
	if s.sleeps&1 != 0 {
		s.sleeps++
		s.mine.sleep.Store(s.sleeps)
	}
}

// nudge wakes the peer if it has asked. [sleep]
func (s *sleeper) nudge() {
	if s.theirs == nil {
		return
	}
	if n := s.theirs.sleep.Load(); n&1 != 0 && n != s.woken {
		s.woken = n
		s.mine.ring()
	}
}

// ring wakes whoever faces these signals. It is safe on any goroutine.
func (s *signals) ring() {
	s.wake.Add(1)
	s.wake.Wake()
}

// stop says that this half is over. [over]
func (s *signals) stop() {
	s.over.Store(1)
	s.ring()
}
