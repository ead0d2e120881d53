package mailbox

import (
	"math"

	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/shm"
)

// Value is one publication.
type Value struct {
	Data    []byte
	Seq     uint64
	Skipped uint64 // publications between the reader's previous value and this
	Stamp   int64
}

// Source is a reader's share of one generation: the data segment and its page.
type Source struct {
	data, page *shm.Mapping
	mem        []byte
	geometry   Geometry
	head       *header
	at         *location
	both       *shm.Word64 // at's two words as one
	counts     *stats.Block

	seated shm.Word32 // the writer's roster has this page
	done   shm.Word32 // the reader will not look at this source again

	// The rest belongs to the goroutine that reads.
	base      uint64 // what the reader adds to the writer's sequence numbers
	seq       uint64 // the writer's number for the last value taken
	seen      uint64 // the last header.latest that was dealt with
	delivered bool   // the word has worked, so the header is of no more use
}

// NewSource joins a generation whose first value is number base+1. A base that
// no honest writer reaches is ignored, so that numbers do not wrap round to 0.
func NewSource(data *shm.Mapping, g Geometry, page *shm.Mapping, line uint, base uint64) *Source {
	if base > math.MaxInt64 {
		base = 0
	}
	s := &Source{data: data, page: page, mem: data.Bytes(), geometry: g, base: base}
	s.head = shm.At[header](s.mem, 0)
	s.at, s.counts = locate(page.Bytes(), line)
	s.both = shm.At[shm.Word64](page.Bytes(), offsetOf(line))
	return s
}

// Seated records, from any goroutine, that Writer.Seat has returned with this
// source's page on the roster.
func (s *Source) Seated() { s.seated.Store(1) }

// Done reports, to any goroutine, that the source's memory may be released.
func (s *Source) Done() bool { return s.done.Load() != 0 }

// hasValue reports whether the generation has published. It is safe anywhere.
func (s *Source) hasValue() bool { return s.head.latest.Load() != 0 || s.at.word.Load() >= delivery }

// ready reports whether take would find something. A nil Source has nothing.
func (s *Source) ready() bool {
	if s == nil {
		return false
	}
	word := s.at.word.Load()
	return word >= delivery && !s.repeats(word) || !s.delivered && s.head.latest.Load() != s.seen
}

// repeats reports whether word delivers what the reader has already copied by
// way of the header. A reader seated during a publication can get it both ways.
func (s *Source) repeats(word uint32) bool {
	if s.delivered || word < delivery {
		return false
	}
	v, ok := s.geometry.value(s.mem, int(word-delivery))
	return ok && v.Seq == s.seq
}

// take puts the generation's latest value in v, if that is new to the reader.
func (s *Source) take(v *Value) bool {
	word := s.at.word.Load() // a swap would move the line on every idle poll
	if word < delivery {
		return !s.delivered && s.takeLate(v)
	}
	// The swap has to wait for the word's line. Fetch the buffer meanwhile.
	if id := int(word - delivery); id < s.geometry.buffers() {
		buffer := s.geometry.buffer(s.mem, id)
		shm.Prefetch(&buffer[0])
		shm.Prefetch(&buffer[shm.Line])
	}
	return s.exchange(v)
}

func (s *Source) exchange(v *Value) bool {
	id := int(s.at.word.Swap(empty) - delivery) // [word]
	s.delivered = true
	data, seq, stamp := s.geometry.read(s.mem, id)
	if seq == 0 || seq < s.seq {
		s.counts.Faults.Add(1)
		return false
	}
	s.counts.Holding.Set(uint64(id + 1))
	return s.accept(v, data, seq, stamp)
}

// takeLate copies the value that was published before the reader had a seat.
// Nothing pins that buffer, but the writer reuses it only after it has finished
// a later publication. For a seated reader that means a delivery, so one of the
// two always gives a value and there is no retry. A reader whose writer has not
// seated it yet has only the header to go by, and tries again on its next call.
func (s *Source) takeLate(v *Value) bool {
	seated := s.seated.Load() != 0
	latest := s.head.latest.Load() // [latest]
	if latest == s.seen {
		return false
	}
	if s.at.word.Load() >= delivery {
		return s.exchange(v)
	}
	got, ok := s.geometry.copyOf(s.mem, latest, s.geometry.Size)
	switch {
	case s.at.word.Load() >= delivery:
		return s.exchange(v)
	case !seated && s.head.latest.Load() != latest:
		return false
	}
	s.seen = latest
	if !ok {
		s.counts.Faults.Add(1)
		return false
	}
	return s.accept(v, got.Data, got.Seq, got.Stamp)
}

// accept numbers a publication so that it follows v, and makes it the reader's
// value. It comes in pieces, since a Value would be copied through memory.
func (s *Source) accept(v *Value, data []byte, seq uint64, stamp int64) bool {
	if seq <= s.seq {
		return false
	}
	if s.seq == 0 {
		s.base = max(s.base, v.Seq)
	}
	s.seq = seq
	v.Data, v.Seq, v.Skipped, v.Stamp = data, seq+s.base, skipped(v.Seq, seq+s.base), stamp
	s.counts.Position.Set(seq)
	s.counts.Skipped.Add(v.Skipped)
	if s.delivered {
		s.counts.Receive(len(data), stamp)
	} else { // its age is no delay of the reader's
		s.counts.Count(len(data), stamp)
	}
	return true
}

// skipped counts the values between two. A reader's first has none before it.
func skipped(from, to uint64) uint64 {
	if from == 0 {
		return 0
	}
	return to - from - 1
}

// read reads buffer id. Each field is loaded once and then checked, and seq is 0
// where one is wrong.
func (g Geometry) read(mem []byte, id int) (data []byte, seq uint64, stamp int64) {
	if id < 0 || id >= g.buffers() {
		return nil, 0, 0
	}
	buffer := g.buffer(mem, id)
	l := labelOf(buffer)
	seq, n := l.seq.Get(), l.length.Get()
	if n > uint64(g.Size) || seq == 0 || seq>>(64-bufferBits) != 0 {
		return nil, 0, 0
	}
	return buffer[shm.Line:][:n:n], seq, int64(l.stamp.Get())
}

func (g Geometry) value(mem []byte, id int) (Value, bool) {
	data, seq, stamp := g.read(mem, id)
	return Value{Data: data, Seq: seq, Stamp: stamp}, seq != 0
}

// copyOf copies at most limit bytes of the value that latest names. The writer
// may be reusing the buffer: the caller finds out, and then drops the copy.
func (g Geometry) copyOf(mem []byte, latest uint64, limit int) (Value, bool) {
	seq, id := splitLatest(latest)
	v, ok := g.value(mem, id)
	v.Data = shm.Snapshot(v.Data[:min(len(v.Data), limit)])
	return v, ok && v.Seq == seq
}
