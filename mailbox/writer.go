package mailbox

import (
	"github.com/mailboxd/mailboxd/shm"
)

// none stands for no buffer.
const none = -1

// Seat is the writer's side of one reader's location page.
type Seat struct {
	page *shm.Mapping
	at   *location

	// The rest belongs to the goroutine that writes.
	taken  int // the buffer that the reader may hold
	roster *[]*Seat
}

// NewSeat returns the seat whose word is on the given line of page.
func NewSeat(page *shm.Mapping, line uint) *Seat {
	at, _ := locate(page.Bytes(), line)
	return &Seat{page: page, at: at, taken: none}
}

// Evict tells the reader that what it holds is about to be reused. It must
// come before the roster that leaves the seat out. [evicted]
func (s *Seat) Evict() { s.at.evicted.Store(1) }

// Writer publishes. One goroutine at a time calls its methods, except Seat.
// It reads nothing from shared memory but the results of its own swaps.
type Writer struct {
	mapping *shm.Mapping
	head    *header
	buffers [][]byte

	pending shm.Handoff[[]*Seat]
	seats   []*Seat
	pins    []int16 // for each buffer: readers that hold it, plus one if latest
	free    []int16 // buffers without a pin, but for next
	next    int     // the buffer to write
	latest  int
	length  int // of latest
	seq     uint64
}

// NewWriter starts a generation in zeroed memory of g.Bytes().
func NewWriter(m *shm.Mapping, g Geometry) *Writer {
	mem := m.Bytes()
	Format().Put(mem)
	w := &Writer{mapping: m, head: shm.At[header](mem, 0), pins: make([]int16, g.buffers()), latest: none}
	for i := range g.buffers() {
		w.buffers = append(w.buffers, g.buffer(mem, i))
		w.free = append(w.free, int16(g.buffers()-1-i))
	}
	w.takeFree()
	return w
}

// Seat replaces the roster of readers, from any goroutine. It has at most
// Geometry.Readers seats, and a seat that has left never returns. The writer
// keeps the slice. Every Publish that returns later has delivered to them, or
// had stored its value in the header before this call. [roster]
func (w *Writer) Seat(roster []*Seat) { w.pending.Swap(&roster) }

// Buffer returns the bytes that the next Publish will publish.
func (w *Writer) Buffer() []byte { return w.buffers[w.next][shm.Line:] }

// Latest returns the last value published, or nothing.
func (w *Writer) Latest() []byte {
	if w.latest == none {
		return nil
	}
	return w.buffers[w.latest][shm.Line:][:w.length]
}

// Knock starts to take back the lines that Publish needs first, so that they
// travel while the caller reads the clock. It uses stores: reading the clock
// waits for a prefetch, and a spinning reader then has its line back before the
// swap. For the same reason it knocks for one reader only.
func (w *Writer) Knock() {
	labelOf(w.buffers[w.next]).length.Set(0)
	if len(w.seats) > 0 && w.pending.Load() == nil { // else the page may be gone
		w.seats[0].at.knock.Set(0)
	}
}

// Publish makes Buffer()[:n] the latest value.
func (w *Writer) Publish(n int, stamp int64) {
	id, previous := w.next, w.latest
	w.seq++
	l := labelOf(w.buffers[id])
	l.seq.Set(w.seq)
	l.length.Set(uint64(n))
	l.stamp.Set(uint64(stamp))
	w.head.counts.Position.Set(w.seq)

	if w.pending.Load() != nil {
		w.reseat(id)
	} else {
		w.deliver(w.seats, id, previous)
	}
	// After the swaps, so that seated readers do not wait for it. Both come
	// before previous is reused, which is what a late reader goes by. [latest]
	w.head.latest.Store(w.seq<<bufferBits | uint64(id))
	w.latest, w.length = id, n
	// A reader seated since the check above may have looked at the header
	// before that store, and may be asleep by now. [roster]
	// On arm64 this load also keeps the caller's next plain stores behind that one.
	if w.pending.Load() != nil {
		w.reseat(id)
	}

	w.head.counts.Count(n, stamp)
	w.pins[id]++
	w.unpin(previous)
	w.takeFree()
}

// deliver swaps id into the words of seats that were last given previous.
// Whatever else a word held, the reader is taken to have claimed previous, so
// garbage there can cost its reader one buffer and nobody else anything.
func (w *Writer) deliver(seats []*Seat, id, previous int) {
	for _, s := range seats {
		old := s.at.word.Swap(uint32(delivery + id)) // [word]
		if old == uint32(delivery+previous) && previous != none {
			continue
		}
		if old == sleeping {
			s.at.word.WakeFew()
		}
		if previous != none {
			w.pins[previous]++
			w.unpin(s.taken)
			s.taken = previous
		}
	}
}

// reseat adopts the pending roster, and delivers id to all on it who lack it.
func (w *Writer) reseat(id int) {
	roster := w.pending.Swap(nil)
	for i, s := range *roster {
		switch {
		case s.roster == nil:
			w.deliver((*roster)[i:i+1], id, none)
		case id != w.latest:
			w.deliver((*roster)[i:i+1], id, w.latest)
		}
		s.roster = roster
	}
	for _, s := range w.seats {
		if s.roster != roster {
			w.unpin(s.taken)
		}
	}
	w.seats = *roster
	// Before ARMv8.1 a plain store can pass an earlier swap, though no atomic
	// load can. A late reader must see its delivery before its buffer changes.
	w.head.latest.Load()
}

func (w *Writer) unpin(id int) {
	if id == none {
		return
	}
	if w.pins[id]--; w.pins[id] == 0 {
		w.free = append(w.free, int16(id))
	}
}

// takeFree picks the most recently freed buffer, and starts to take its lines
// back from the reader that had them, ahead of the next write.
func (w *Writer) takeFree() {
	last := len(w.free) - 1
	w.next, w.free = int(w.free[last]), w.free[:last]
	shm.PrefetchWrite(&w.buffers[w.next][0])
}
