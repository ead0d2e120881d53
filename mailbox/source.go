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
	got, ok := s.geometry.value(s.mem, id)
	if !ok || got.Seq < s.seq {
		s.counts.Faults.Add(1)
		return false
	}
	s.counts.Holding.Set(uint64(id + 1))
	return s.accept(v, got)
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
	return s.accept(v, got)
}

// accept numbers got so that it follows v, and makes it the reader's value.
func (s *Source) accept(v *Value, got Value) bool {
	if got.Seq <= s.seq {
		return false
	}
	if s.seq == 0 {
		s.base = max(s.base, v.Seq)
	}
	s.seq = got.Seq
	got.Seq += s.base
	got.Skipped = skipped(v.Seq, got.Seq)
	*v = got
	s.counts.Position.Set(s.seq)
	s.counts.Skipped.Add(got.Skipped)
	if s.delivered {
		s.counts.Receive(len(got.Data), got.Stamp)
	} else { // its age is no delay of the reader's
		s.counts.Count(len(got.Data), got.Stamp)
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

// value reads buffer id. Each field is loaded once and then checked.
func (g Geometry) value(mem []byte, id int) (Value, bool) {
	if id < 0 || id >= g.buffers() {
		return Value{}, false
	}
	buffer := g.buffer(mem, id)
	l := labelOf(buffer)
	seq, n := l.seq.Get(), l.length.Get()
	if n > uint64(g.Size) || seq == 0 || seq>>(64-bufferBits) != 0 {
		return Value{}, false
	}
	return Value{Data: buffer[shm.Line:][:n:n], Seq: seq, Stamp: int64(l.stamp.Get())}, true
}

// copyOf copies at most limit bytes of the value that latest names. The writer
// may be reusing the buffer: the caller finds out, and then drops the copy.
func (g Geometry) copyOf(mem []byte, latest uint64, limit int) (Value, bool) {
	seq, id := splitLatest(latest)
	v, ok := g.value(mem, id)
	v.Data = shm.Snapshot(v.Data[:min(len(v.Data), limit)])
	return v, ok && v.Seq == seq
}
