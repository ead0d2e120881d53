//go:build interleave

package mailbox

import (
	"fmt"
	"testing"

	"github.com/mailboxd/mailboxd/internal/interleave"
	"github.com/mailboxd/mailboxd/shm"
)

// world is the cast of one interleaved run. What the checks must know of other
// threads is kept in words too, as the search requires.
type world struct {
	*interleave.Run
	members []*member
}

func explore(t *testing.T, program func(*world)) {
	t.Helper()
	defer func() { shm.Waking = nil }()
	size, err := interleave.Explore(func(r *interleave.Run) {
		w := &world{Run: r}
		shm.Waking = w.wake
		program(w)
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("%d states, %d ends", size.States, size.Ends)
}

func must(ok bool, format string, args ...uint64) {
	if !ok {
		panic(fmt.Sprint(format, " ", args))
	}
}

// tenure is a generation whose values are two bytes, each the value's number.
type tenure struct {
	*generation
	world    *world
	base     uint64
	finished shm.Word64 // the last number whose Publish has returned
}

func (w *world) tenure(readers int, base uint64) *tenure {
	return &tenure{generation: newGeneration(Geometry{Size: 2, Readers: readers}), world: w, base: base}
}

func (t *tenure) write(count int) {
	for range count {
		n := t.base + t.w.seq + 1
		for i := range t.w.Buffer() {
			t.world.Step()
			t.w.Buffer()[i] = byte(n)
		}
		t.w.Publish(2, 0)
		t.finished.Store(n)
	}
}

// share is a member's part in a tenure.
type share struct {
	*Source
	seat   *Seat
	tenure *tenure
	owed   shm.Word32 // the member must now get each finished value
}

// member is a reader that checks what it gets.
type member struct {
	Reader
	world  *world
	shares []*share
	rings  shm.Word32
	asleep shm.Word32 // the share slept on, plus one
}

func (w *world) member() *member {
	m := &member{world: w}
	w.members = append(w.members, m)
	return m
}

func (m *member) share(t *tenure) *share {
	s := &share{tenure: t}
	s.Source, s.seat = t.page(t.base)
	m.shares = append(m.shares, s)
	return s
}

func (m *member) offer(s *share) { m.Offer(s.Source); m.rings.Add(1) }

// seat makes these shares the roster, and then tells their readers.
func (t *tenure) seat(shares ...*share) {
	var roster []*Seat
	for _, s := range shares {
		roster = append(roster, s.seat)
	}
	t.w.Seat(roster)
	for _, s := range shares {
		t.world.Atomically(func() { s.Seated(); s.owed.Store(1) })
	}
}

// read takes the latest value, and looks at it any number of steps later.
func (m *member) read() (fresh bool) {
	var floor uint64
	m.world.Atomically(func() {
		for _, s := range m.shares {
			if s.owed.Load() != 0 {
				floor = max(floor, s.tenure.finished.Load())
			}
		}
	})
	before := m.Value.Seq
	fresh = !m.Idle() && m.Take()
	v := m.Value
	must(v.Seq >= before, "went backwards", before, v.Seq)
	must(fresh == (v.Seq > before), "wrong about being fresh", before, v.Seq)
	if whole := m.whole(); !whole || v.Seq < floor {
		must(m.shares[0].at.evicted.Load() != 0 && (whole || m.Evicted()), "torn or stale", v.Seq, floor)
	}
	return fresh
}

func (m *member) whole() bool {
	v := m.Value
	if v.Seq == 0 {
		return true
	}
	m.world.Step()
	for _, b := range v.Data {
		m.world.See(uint64(b))
	}
	return string(v.Data) == string([]byte{byte(v.Seq), byte(v.Seq)})
}

func (m *member) reads(count int) {
	for range count {
		m.read()
	}
}

// wait is the client's loop, with look as Take or as Ready. The futex is the
// one part that is modelled: a sleep with a limit ends once nobody else can act.
func (m *member) wait(look func() bool) {
	for {
		rings := m.rings.Load()
		if look() {
			return
		}
		watches, limit := m.Arm(nil)
		found := look()
		if !found {
			m.world.Atomically(func() {
				if len(watches) == 0 {
					m.asleep.Store(^uint32(0))
				}
				for i, s := range m.shares {
					if len(watches) > 0 && watches[0].Word == &s.at.word && s.at.word.Load() == watches[0].Value {
						m.asleep.Store(uint32(i + 1))
					}
				}
			})
			m.world.Await(limit != 0, func() bool { return m.asleep.Load() == 0 || m.rings.Load() != rings })
			m.asleep.Store(0)
		}
		if m.Disarm(); found {
			return
		}
	}
}

func (w *world) wake(word *shm.Word32) {
	for _, m := range w.members {
		for i, s := range m.shares {
			if word == &s.at.word {
				m.asleep.CompareAndSwap(uint32(i+1), 0)
			}
		}
	}
}

// follow waits for one value after another, up to last.
func (m *member) follow(last uint64) {
	for m.Value.Seq < last {
		m.wait(m.Take)
		must(m.whole(), "torn", m.Value.Seq)
	}
}

// followHolding is follow with a read open during each wait.
func (m *member) followHolding(last uint64) {
	for m.Take(); m.Value.Seq < last; {
		m.wait(m.Ready)
		must(m.whole(), "torn while held", m.Value.Seq)
		seated := m.shares[0].seated.Load() != 0
		must(m.Take() || !seated, "Ready said yes in vain", m.Value.Seq)
	}
}

// release does what Retire does to the memory of the shares that are Done.
func (m *member) release() {
	m.world.Atomically(func() {
		for _, s := range m.shares {
			if s.Done() {
				s.head.latest.Store(0)
				s.at.word.Store(empty)
				clear(s.mem[headerSize:])
			}
		}
	})
}
