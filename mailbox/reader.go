package mailbox

import (
	"cmp"
	"runtime"
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

// poll is how often a reader looks again while it cannot count on a wake, as
// when its writer does not know of it yet.
const poll = 50 * time.Millisecond

// offer is what the reader has yet to hear of: the newest generation, and the
// last one before it that has a value.
type offer struct{ older, newest *Source }

// Reader follows a mailbox from one generation to the next. It keeps the old
// generation's value until a newer one has published. One goroutine at a time
// calls its methods, except Offer. The zero Reader has no generation yet.
type Reader struct {
	// steady is current's location while that word alone tells of news.
	steady  *location
	offered shm.Handoff[offer]
	current *Source // has published
	next    *Source // is newer, and has not
	armed   *Source // from Arm to Disarm, which keeps its word mapped

	// Value is the last one taken. Its Seq is 0 before the first.
	Value Value
}

// Offer hands over a newer generation, from one goroutine at a time. The older
// ones must have stopped publishing. Even if the reader makes no call, all but
// four at most become Done.
func (r *Reader) Offer(s *Source) {
	old := r.offered.Load()
	if old != nil {
		keep, drop := old.older, old.newest
		if drop.hasValue() {
			keep, drop = drop, keep
		}
		if r.offered.CompareAndSwap(old, &offer{keep, s}) {
			drop.finish()
			return
		}
	}
	r.offered.Swap(&offer{newest: s})
}

func (s *Source) finish() {
	if s != nil {
		s.done.Store(1)
	}
}

// Idle reports that Value is still the latest. Where it says no, call Take.
func (r *Reader) Idle() bool {
	at := r.steady
	return at != nil && at.word.Load()>>1|at.evicted.Load() == 0 && r.offered.Load() == nil
}

// Quiet returns a word that is 0 while Value is still the latest and whole, unless
// there has been an Offer. It is good until the next Take, and may be nil.
func (r *Reader) Quiet() *shm.Word64 {
	if r.steady == nil {
		return nil
	}
	return r.current.both
}

// Delivered reports that Take will find a new value, unless the writer is
// hostile. A no says nothing.
func (r *Reader) Delivered() bool { return r.steady != nil && r.steady.word.Load() >= delivery }

// Take brings Value up to date, and reports whether it changed. It ends the
// reader's hold on the previous value's bytes.
func (r *Reader) Take() bool {
	if r.steady != nil && r.offered.Load() == nil {
		return r.current.take(&r.Value)
	}
	return r.takeAcross()
}

// takeAcross is Take for a reader that is new, or between generations.
func (r *Reader) takeAcross() bool {
	r.steady = nil
	before := r.Value.Seq
	// The offer first: it proves that next has published all it ever will.
	o := r.offered.Swap(nil)
	fresh := r.advance()
	if o != nil {
		for _, s := range [...]*Source{o.older, o.newest} {
			if s != nil {
				r.next.finish()
				r.next = s
				fresh = r.advance() || fresh
			}
		}
	}
	if r.next == nil && r.current != nil && r.current.delivered {
		r.steady = r.current.at
	}
	if fresh { // the caller never sees the values that were passed on the way
		r.Value.Skipped = skipped(before, r.Value.Seq)
	}
	return fresh
}

// advance takes from the next generation if it can, else from the current one.
func (r *Reader) advance() bool {
	if r.next != nil && r.next.take(&r.Value) {
		r.current.finish()
		r.current, r.next = r.next, nil
		return true
	}
	return r.current != nil && r.current.take(&r.Value)
}

// Evicted reports whether the writer has stopped keeping Value for the reader.
// Bytes that were read before it says no were whole. [evicted]
func (r *Reader) Evicted() bool {
	shm.LoadFence() // or arm64 could read those bytes after the flag
	return r.current != nil && r.current.at.evicted.Load() != 0
}

// Ready reports whether Take would find a new value. It takes nothing, so Value
// stays whole. A yes can be in vain if the writer is hostile, or if it overtakes
// the copy of a reader that it has not seated yet.
func (r *Reader) Ready() bool {
	o := r.offered.Load()
	ready := o != nil && (o.older.ready() || o.newest.ready())
	runtime.KeepAlive(o) // Offer may have dropped them, and their memory with them
	return ready || r.next.ready() || r.current.ready()
}

// Arm asks the writer for one wake, and adds the word to sleep on. The caller
// then checks Ready, sleeps at most for limit unless that is 0, and calls Disarm.
func (r *Reader) Arm(watches []shm.Watch) (_ []shm.Watch, limit time.Duration) {
	s := cmp.Or(r.next, r.current) // only the newest generation can still publish
	if o := r.offered.Load(); o != nil {
		s, limit = o.newest, poll
	}
	if r.armed = s; s == nil {
		return watches, 0
	}
	watch := shm.Watch{Word: &s.at.word, Value: sleeping}
	if !s.at.word.CompareAndSwap(empty, sleeping) {
		// Only Take can clear a repeat, and the caller may have a read open.
		if word := s.at.word.Load(); s.repeats(word) {
			watch.Value, limit = word, poll
		}
	}
	if !s.delivered && s.seated.Load() == 0 {
		limit = poll
	}
	return append(watches, watch), limit
}

// Disarm withdraws the request, so that the writer makes no needless call.
func (r *Reader) Disarm() {
	if s := r.armed; s != nil && s.at.word.Load() == sleeping {
		s.at.word.CompareAndSwap(sleeping, empty)
	}
	r.armed = nil
}
