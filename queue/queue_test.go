package queue

import (
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// await ignores the limit on a sleep, which would hide a lost wake.
func await(t *testing.T, m *member, ready func() bool, try func() error) bool {
	const patience = testkit.Patience / 3
	for bell := new(shm.Bell); ; {
		if err := try(); !flow.Transient(err) {
			if err != nil {
				t.Error(err)
			}
			return err == nil
		}
		watches, _ := m.Arm(nil)
		if start := time.Now(); !ready() {
			if bell.Sleep(bell.Rings(), watches, patience); time.Since(start) >= patience {
				t.Error("a wake was lost")
				return false
			}
		}
	}
}

// Each message arrives once. One whose send ended before another's began is
// never taken by a call that began after the other had been taken.
func TestManyProducersAndConsumers(t *testing.T) {
	const members, each = 4, 1500
	for i, capacity := range []int{1, 2, 7, 64} {
		t.Run(fmt.Sprint("capacity ", capacity), func(t *testing.T) {
			w := newWorld(capacity, firstLaps[i]-8*oneLap)
			type span struct{ from, to int64 }
			var clock atomic.Int64
			var sent, taken [members * each]span
			var running sync.WaitGroup
			for n := range members {
				p, c := w.producer(n), w.consumer(members+n)
				running.Go(func() {
					for id := n * each; id < (n+1)*each; id++ {
						var buf []byte
						reserve := func() (err error) { buf, err = p.Reserve(); return err }
						if id%7 == 0 && await(t, &p.member, p.Ready, reserve) {
							clear(buf)
							p.Abort()
						}
						sent[id].from = clock.Add(1)
						if !await(t, &p.member, p.Ready, reserve) {
							return
						}
						binary.LittleEndian.PutUint64(buf, uint64(id))
						if err := p.Commit(8, 1); err != nil {
							t.Error(err)
						}
						sent[id].to = clock.Add(1)
					}
				})
				running.Go(func() {
					for range each {
						var item flow.Item
						var from int64
						if !await(t, &c.member, c.Ready, func() (err error) {
							from = clock.Add(1)
							item, err = c.Take()
							return err
						}) {
							return
						}
						taken[binary.LittleEndian.Uint64(item.Data)] = span{from, clock.Add(1)}
						if err := c.Release(); err != nil {
							t.Error(err)
						}
					}
				})
			}
			running.Wait()
			for a := range sent {
				if taken[a].to == 0 { // as many were taken as sent, so none twice
					t.Fatalf("message %d never arrived", a)
				}
			}
			for a := 0; a < len(sent); a += 5 {
				for b := range sent {
					if sent[a].to < sent[b].from && taken[b].to < taken[a].from {
						t.Fatalf("message %d overtook %d", b, a)
					}
				}
			}
		})
	}
}

func TestAbandonedSlotsDoNotMakeACallFail(t *testing.T) {
	w := newWorld(MaxMembers-2, 0)
	p, c := w.producer(0), w.consumer(1)
	for place := 2; place < MaxMembers-1; place++ {
		_, err := w.producer(place).Reserve()
		testkit.OK(t, err)
		w.kill(place)
	}
	testkit.OK(t, send(p, "behind"))
	expect(t, c, "behind")
}

func TestMemberDoesNotRescueItself(t *testing.T) {
	w := newWorld(1, 0)
	p := w.producer(0)
	buf, err := p.Reserve()
	testkit.OK(t, err)
	if p.Ready() {
		t.Error("the slot in hand was taken for a dead member's")
	}
	testkit.OK(t, p.Commit(copy(buf, "kept"), 1))
	expect(t, w.consumer(1), "kept")
}

func TestProbesAreSpacedOut(t *testing.T) {
	w := newWorld(1, 0)
	_, err := w.producer(0).Reserve()
	testkit.OK(t, err)
	seat, probes := w.seat(1), 0
	seat.Alive = func(place int) bool { probes++; return w.alive(place) }
	c, start := NewConsumer(seat), time.Now()
	for range 1000 {
		c.Ready()
	}
	if most := int(time.Since(start)/probeGap) + 1; probes < 1 || probes > most {
		t.Errorf("%d probes, want 1 to %d", probes, most)
	}

	w.kill(0)
	c.probed += int64(time.Hour) // as if the clock had been set back
	_, err = c.Take()
	is(t, err, flow.ErrEmpty)
}

// The look passes a dead consumer's slot, and then its successor takes the next.
func TestSummaryDoesNotCountASuccessorAsDead(t *testing.T) {
	w := newWorld(2, 0)
	p := w.producer(0)
	testkit.OK(t, send(p, "lost"))
	testkit.OK(t, send(p, "in hand"))
	_, err := w.consumer(1).Take()
	testkit.OK(t, err)
	w.kill(1)
	sum := Summarize(w.memory.Bytes(), w.slots, func(place int) bool {
		alive := w.alive(place)
		if !alive {
			_, err := w.consumer(1).Take()
			testkit.OK(t, err)
		}
		return alive
	})
	if sum.Lost != 1 || sum.Blocker != 1 {
		t.Errorf("%+v, want one loss and blocker 1", sum)
	}
}

func TestLengthBeyondTheSlot(t *testing.T) {
	w := newWorld(2, 0)
	p, c := w.producer(0), w.consumer(1)
	testkit.OK(t, send(p, "spoilt"))
	testkit.OK(t, send(p, "sound"))
	w.slot(0).length.Set(uint64(w.slots.Size) + 1)
	_, err := c.Take()
	is(t, err, flow.ErrCorrupt)
	expect(t, c, "sound")
	if testkit.OK(t, send(p, "again")); c.Counts.Faults.Get() != 1 {
		t.Error("the fault was not counted")
	}
}

func TestNoAllocation(t *testing.T) {
	w := newWorld(1, 0)
	p, c := w.producer(0), w.consumer(1)
	watches := make([]shm.Watch, 0, 1)
	if n := testing.AllocsPerRun(1000, func() {
		c.Arm(watches)
		testkit.OK(t, send(p, "x"))
		is(t, send(p, "y"), flow.ErrFull)
		_, err := c.Take()
		testkit.OK(t, err)
		is(t, send(p, "y"), flow.ErrBusy)
		testkit.OK(t, c.Release())
		_, err = c.Take()
		is(t, err, flow.ErrEmpty)
	}); n != 0 {
		t.Errorf("%v allocations a round", n)
	}
}
