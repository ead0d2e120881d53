package mailbox

import (
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/shm"
)

// WriterCounts returns the writer's counters in a data segment.
func WriterCounts(data []byte) *stats.Block { return &shm.At[header](data, 0).counts }

// ReaderCounts returns a reader's counters in its page.
func ReaderCounts(page []byte, line uint) *stats.Block {
	_, counts := locate(page, line)
	return counts
}

// Unseated reports whether a page says that its writer has evicted the reader.
func Unseated(page []byte, line uint) bool {
	at, _ := locate(page, line)
	return at.evicted.Load() != 0
}

// Latest returns the sequence number and the buffer of the last complete
// publication in a data segment. The number is 0 before the first.
func Latest(data []byte) (seq uint64, buffer int) {
	return splitLatest(shm.At[header](data, 0).latest.Load())
}

// Peek copies at most limit bytes of the latest value without a seat, and
// returns its whole length too. It gives up on a writer that is always faster.
func Peek(data []byte, g Geometry, limit int) (v Value, length int, ok bool) {
	head := shm.At[header](data, 0)
	for range 1000 {
		latest := head.latest.Load()
		if latest == 0 {
			break
		}
		_, id := splitLatest(latest)
		whole, _ := g.value(data, id)
		if v, ok = g.copyOf(data, latest, limit); head.latest.Load() == latest {
			return v, len(whole.Data), ok
		}
	}
	return Value{}, 0, false
}
