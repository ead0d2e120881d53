package channel

import (
	"fmt"
	"iter"
	"math/bits"
	"slices"
	"sync"

	"github.com/mailboxd/mailboxd/shm"
)

// maxAhead is the most sends that may run ahead of a pending receive.
const maxAhead = 1024

// session is an end's place in its protocol.
//
// A send may overtake receives that are still due. Which way the protocol goes
// may then depend on a choice that the peer has yet to make, so the send is
// allowed if some way allows it, and is checked again as the receives happen.
type session struct {
	*Protocol

	mu    sync.Mutex // an end's halves may run on two goroutines
	at    int
	ahead []string // sent already; if there are any, the state at receives
	shown *shm.Cell
}

func (t *Terms) session() (*session, error) {
	if t.Protocol == "" {
		return nil, nil //nolint:nilnil // no protocol is no error
	}
	p, err := Parse(t.Protocol)
	if err != nil {
		return nil, err
	}
	s := &session{Protocol: p, at: p.start, ahead: slices.Clone(t.Ahead), shown: new(shm.Cell)}
	if t.State != 0 {
		s.at = t.State - 1
	}
	if s.at < 0 || s.at >= len(p.states) || len(s.ahead) > maxAhead ||
		len(s.ahead) > 0 && (s.at == 0 || p.states[s.at].sends) {
		return nil, fmt.Errorf("%w: an endpoint at a step that its protocol does not have", ErrProtocol)
	}
	return s, nil
}

func (s *session) save(t *Terms) {
	if s != nil {
		t.Protocol, t.State, t.Ahead = s.text, s.at+1, s.ahead
	}
}

// show keeps the state in cell from now on, for inspection.
func (s *session) show(cell *shm.Cell) {
	s.shown = cell
	s.move(s.at)
}

func (s *session) move(to int) {
	s.at = to
	s.shown.Set(uint64(to))
}

// expects returns the protocol's own copy of a label of the next step.
func (s *session) expects(label []byte) (string, bool) {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, b := range s.states[s.at].branches {
			if b.label == string(label) {
				return b.label, true
			}
		}
	}
	return "", false
}

// peerEnded returns what an orderly end means once all messages are received.
func (s *session) peerEnded() error {
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.at != 0 {
			return fmt.Errorf("%w: the peer ended; the next step is: %s", ErrProtocol, s.Describe(s.at))
		}
	}
	return ErrEnded
}

func (s *session) finished() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.at == 0
}

type stateSet [maxStates / 64]uint64

func (set *stateSet) add(i int) { set[i/64] |= 1 << (i % 64) }

func (set *stateSet) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range set {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// pastReceives adds the states that receiving can lead to.
func (s *session) pastReceives(set *stateSet) {
	for before := (stateSet{}); before != *set; {
		before = *set
		for i := range before.all() {
			if !s.states[i].sends {
				for _, b := range s.states[i].branches {
					set.add(b.next)
				}
			}
		}
	}
}

// possible returns the states in which the next send may turn out to fall.
func (s *session) possible() (set stateSet) {
	set.add(s.at)
	s.pastReceives(&set)
	for _, label := range s.ahead {
		var next stateSet
		for i := range set.all() {
			if to, ok := s.states[i].follow(label); ok && s.states[i].sends {
				next.add(to)
			}
		}
		set = next
		s.pastReceives(&set)
	}
	return set
}

// send takes a sending step. An empty label stands for the only one allowed.
func (s *session) send(tag Tag) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	label := tag.Label
	set, match, matches := s.possible(), "", 0
	for i := range set.all() {
		for _, b := range s.states[i].branches {
			if s.states[i].sends && b.label != match && (label == "" || label == b.label) {
				match = b.label
				matches++
			}
		}
	}
	switch {
	case matches != 1 && label == "":
		return "", fmt.Errorf("%w: tried to send with no label; the next step is: %s", ErrProtocol, s.Describe(s.at))
	case matches != 1:
		return "", fmt.Errorf("%w: tried to send %s; the next step is: %s", ErrProtocol, label, s.Describe(s.at))
	case match == EndLabel && tag.Kind != KindEnd:
		return "", fmt.Errorf("%w: tried to send bytes, but %s stands for an endpoint; the next step is: %s", ErrProtocol, EndLabel, s.Describe(s.at))
	case s.states[s.at].sends:
		next, _ := s.states[s.at].follow(match)
		s.move(next)
	case len(s.ahead) == maxAhead:
		return "", fmt.Errorf("%w: %d sends are ahead already; the next step is: %s", ErrProtocol, maxAhead, s.Describe(s.at))
	default:
		s.ahead = append(s.ahead, match)
	}
	return match, nil
}

func (s *session) mayReceive() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.at == 0:
		return fmt.Errorf("%w: tried to receive; the next step is: end (%w)", ErrProtocol, ErrEnded)
	case s.states[s.at].sends:
		return fmt.Errorf("%w: tried to receive; the next step is: %s", ErrProtocol, s.Describe(s.at))
	}
	return nil
}

// receive takes a receiving step, and then the sends that had run ahead of it.
func (s *session) receive(tag Tag) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	label := tag.Label
	next, ok := s.states[s.at].follow(label)
	if !ok {
		return fmt.Errorf("%w: the peer sent %q; the next step is: %s", ErrProtocol, label, s.Describe(s.at))
	}
	if (label == EndLabel) != (tag.Kind == KindEnd) {
		return fmt.Errorf("%w: the peer sent %q, but %s and only that stands for an endpoint; the next step is: %s", ErrProtocol, label, EndLabel, s.Describe(s.at))
	}
	to, ok := s.settle(place{next, 0})
	if !ok {
		return fmt.Errorf("%w: %s was sent ahead, but after the peer's %s the next step is: %s",
			ErrProtocol, s.ahead[to.sent], label, s.Describe(to.state))
	}
	s.ahead = slices.Delete(s.ahead, 0, to.sent)
	s.move(to.state)
	return nil
}

// place is a state, and how many of the sends ahead led to it.
type place struct{ state, sent int }

// settle takes sends that ran ahead for as long as it is their turn, and
// reports whether the protocol allows them.
func (s *session) settle(p place) (place, bool) {
	for p.sent < len(s.ahead) && (p.state == 0 || s.states[p.state].sends) {
		next, ok := s.states[p.state].follow(s.ahead[p.sent])
		if !ok {
			return p, false
		}
		p = place{next, p.sent + 1}
	}
	return p, true
}

// maxPairs bounds checkDual. It is more than any two protocols take, unless sends
// ahead multiply their states.
const maxPairs = maxStates * maxText / 4

// checkDual makes sure that what is left of a is the dual of what is left of b.
func checkDual(a, b *session) error {
	if a == nil && b == nil {
		return nil
	}
	if a == nil || b == nil {
		return fmt.Errorf("%w: one end has a protocol and the other has none", ErrProtocol)
	}
	todo := [][2]place{{{a.at, 0}, {b.at, 0}}}
	seen := map[[2]place]bool{}
	for budget := maxPairs; len(todo) > 0; todo = todo[1:] {
		pa, okA := a.settle(todo[0][0])
		pb, okB := b.settle(todo[0][1])
		if !okA || !okB || seen[[2]place{pa, pb}] {
			continue // a way that a send ahead has ruled out, or one already walked
		}
		seen[[2]place{pa, pb}] = true
		sa, sb := a.states[pa.state], b.states[pb.state]
		if budget -= len(sa.branches); budget < 0 {
			return fmt.Errorf("%w: too many sends are ahead to check that the ends are dual; receive first", ErrProtocol)
		}
		fits := len(sa.branches) == len(sb.branches) && (pa.state == 0 || sa.sends != sb.sends)
		for _, branch := range sa.branches {
			next, ok := sb.follow(branch.label)
			fits = fits && ok
			todo = append(todo, [2]place{{branch.next, pa.sent}, {next, pb.sent}})
		}
		if !fits {
			return fmt.Errorf("%w: the ends are not dual: where one would %s, the other would %s",
				ErrProtocol, a.Describe(pa.state), b.Describe(pb.state))
		}
	}
	return nil
}

// CheckDual makes sure that two ends on these terms can talk to each other.
func CheckDual(a, b Terms) error {
	sa, err := a.session()
	if err != nil {
		return err
	}
	sb, err := b.session()
	if err != nil {
		return err
	}
	return checkDual(sa, sb)
}
