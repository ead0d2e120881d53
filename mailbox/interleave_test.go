//go:build interleave

package mailbox

import (
	"fmt"
	"testing"

	"github.com/mailboxd/mailboxd/shm"
)

// Each test tries every order of its threads' steps, with any number of
// preemptions. Its only bounds are the threads and the counts of calls written
// in it. A step is an operation on a word or a Handoff, a wake, half a payload
// written or copied, or a look at a payload; a label is written in one step and
// read in one. Memory is sequentially consistent, so fences are not tested. A
// process that dies is one that takes no more steps, which every check but
// those of waiting has met on the way.

// attached returns a member that has its seat before anything else happens.
func attached(w *world, g *tenure, others ...*share) (*member, *share) {
	m := w.member()
	s := m.share(g)
	m.offer(s)
	g.seat(append(others, s)...)
	m.Take()
	return m, s
}

func TestInterleaveOneReader(t *testing.T) {
	explore(t, func(w *world) {
		g := w.tenure(1, 0)
		m, _ := attached(w, g)
		w.Go("writer", func() { g.write(5) })
		w.Go("reader", func() { m.reads(3) })
	})
}

func TestInterleaveTwoReaders(t *testing.T) {
	explore(t, func(w *world) {
		g := w.tenure(2, 0)
		a, s := attached(w, g)
		b, _ := attached(w, g, s)
		g.write(1)
		a.read()
		g.write(1)
		b.read() // each now holds a buffer of its own
		w.Go("writer", func() { g.write(3) })
		w.Go("a", func() { a.reads(1) })
		w.Go("b", func() { b.reads(1) })
	})
}

// joining returns a member that can look at a tenure while it gets its seat.
func joining(w *world, g *tenure) *member {
	m := w.member()
	s := m.share(g)
	m.offer(s)
	w.Go("registrar", func() { g.seat(s) })
	return m
}

func TestInterleaveLateReader(t *testing.T) {
	explore(t, func(w *world) {
		g := w.tenure(1, 0)
		g.write(1)
		m := joining(w, g)
		w.Go("writer", func() { g.write(2) })
		w.Go("reader", func() { m.reads(2) })
	})
}

var waits = map[string]func(*member, uint64){"taking": (*member).follow, "holding": (*member).followHolding}

func TestInterleaveSleep(t *testing.T) {
	for name, follow := range waits {
		t.Run(name, func(t *testing.T) {
			explore(t, func(w *world) {
				g := w.tenure(1, 0)
				m, _ := attached(w, g)
				w.Go("writer", func() { g.write(3) })
				w.Go("reader", func() { follow(m, 3) })
			})
		})
	}
}

func TestInterleaveSleepWhileJoining(t *testing.T) {
	for name, follow := range waits {
		t.Run(name, func(t *testing.T) {
			explore(t, func(w *world) {
				g := w.tenure(1, 0)
				m := joining(w, g)
				w.Go("writer", func() { g.write(2) })
				w.Go("reader", func() { follow(m, 2) })
			})
		})
	}
}

// The only slot passes from one reader to another while values flow.
func TestInterleaveSlotReuse(t *testing.T) {
	for how, writes := range map[string]int{"leave": 4, "evict": 2} {
		t.Run(how, func(t *testing.T) {
			explore(t, func(w *world) {
				g := w.tenure(1, 0)
				old, oldShare := attached(w, g)
				g.write(1)
				old.read()
				heir := w.member()
				s := heir.share(g)
				heir.offer(s)
				var gone shm.Word32
				w.Go("writer", func() { g.write(writes) })
				w.Go("old", func() { old.reads(1); gone.Store(1) })
				w.Go("heir", func() {
					if how == "evict" {
						oldShare.seat.Evict()
					} else {
						w.Await(false, func() bool { return gone.Load() != 0 })
					}
					g.seat(s)
					heir.reads(1)
				})
			})
		})
	}
}

// succeed hands a member the next tenure, whose writer then publishes. Other
// tests take Publish apart; here it is one step.
func succeed(m *member, s *share, writes int) {
	m.offer(s)
	m.world.Atomically(func() { s.tenure.seat(s); m.release() })
	m.world.Atomically(func() { s.tenure.write(writes) })
}

// A second writer takes over, with or without publishing, and then a third.
func TestInterleaveGenerations(t *testing.T) {
	for second := range 2 {
		t.Run(fmt.Sprint(second), func(t *testing.T) {
			explore(t, func(w *world) {
				first := w.tenure(1, 0)
				m, _ := attached(w, first)
				first.write(1)
				m.read()
				b, c := m.share(w.tenure(1, 2)), m.share(w.tenure(1, uint64(2+second)))
				w.Go("writers", func() { first.write(1); succeed(m, b, second); succeed(m, c, 1) })
				w.Go("reader", func() { m.reads(3) })
			})
		})
	}
}

func TestInterleaveSleepAcrossGenerations(t *testing.T) {
	for name, follow := range waits {
		t.Run(name, func(t *testing.T) {
			explore(t, func(w *world) {
				first := w.tenure(1, 0)
				m, _ := attached(w, first)
				first.write(1)
				m.read()
				next := m.share(w.tenure(1, 2))
				w.Go("writers", func() { first.write(1); succeed(m, next, 1) })
				w.Go("reader", func() { follow(m, 3) })
			})
		})
	}
}

// A reader stores each kind of value in its word, twice, at any time.
func TestInterleaveHostileReader(t *testing.T) {
	for _, junk := range []uint32{empty, sleeping, delivery, delivery + 1, delivery + 2, delivery + 3, 1 << 31} {
		t.Run(fmt.Sprint(junk), func(t *testing.T) {
			explore(t, func(w *world) {
				g := w.tenure(2, 0)
				_, bad := attached(w, g)
				good, _ := attached(w, g, bad)
				g.write(1)
				good.read()
				w.Go("writer", func() { g.write(3) })
				w.Go("good", func() { good.reads(1) })
				w.Go("bad", func() { bad.at.word.Store(junk); bad.at.word.Store(junk) })
			})
		})
	}
}
