package queue

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

func TestMain(m *testing.M) { testkit.Main(m, map[string]testkit.Role{"hold": holdASlot}) }

// world is a queue on the heap, where the race detector can see it.
type world struct {
	memory *shm.Mapping
	slots  flow.Slots
	living [MaxMembers]atomic.Bool
}

// lapsBefore returns the lap that is n short of where a counter wraps.
func lapsBefore(bit uint, n uint64) uint64 { return 1<<bit - n*oneLap }

// firstLaps start a queue afresh, and just short of each kind of wrap: of the
// lap in a slot's lost word, of the sign, and of the word.
var firstLaps = []uint64{0, lapsBefore(lapShift+32, 2), lapsBefore(63, 2), lapsBefore(64, 2)}

func newWorld(capacity int, lap uint64) *world {
	w := &world{slots: flow.Slots{Size: 8, Capacity: capacity}}
	w.memory = shm.Heap(Bytes(w.slots))
	w.header().push.dispenser.Store(lap)
	w.header().pop.dispenser.Store(lap)
	for i := range capacity {
		w.slot(i).turn.Store(lap)
	}
	return w
}

func (w *world) header() *header { return shm.At[header](w.memory.Bytes(), 0) }

func (w *world) slot(i int) *slot {
	return shm.At[slot](w.slots.At(w.memory.Bytes()[headerSize:], i), 0)
}

func (w *world) alive(place int) bool { return w.living[place].Load() }
func (w *world) kill(place int)       { w.living[place].Store(false) }
func (w *world) summary() Summary     { return Summarize(w.memory.Bytes(), w.slots, w.alive) }

// seat takes a place. Like the kernel, Alive says no to a member about itself.
func (w *world) seat(place int) Seat {
	w.living[place].Store(true)
	return Seat{w.memory, w.slots, place, func(p int) bool { return p != place && w.alive(p) }, new(stats.Block)}
}

func (w *world) producer(place int) *Producer { return NewProducer(w.seat(place)) }
func (w *world) consumer(place int) *Consumer { return NewConsumer(w.seat(place)) }

func send(p *Producer, text string) error {
	buf, err := p.Reserve()
	if err != nil {
		return err
	}
	return p.Commit(copy(buf, text), 1)
}

func receive(c *Consumer) (string, error) {
	item, err := c.Take()
	if err != nil {
		return "", err
	}
	text := string(item.Data)
	return text, c.Release()
}

func expect(t testing.TB, c *Consumer, want string) {
	t.Helper()
	if got, err := receive(c); got != want || err != nil {
		t.Fatalf("received %q, %v; want %q", got, err, want)
	}
}

func is(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}
