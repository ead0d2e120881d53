// Package mailbox is the wait-free latest-value protocol over plain memory.
// Applications use package client instead.
//
// A writer and N readers share N+2 buffers. Each reader has an exchange word.
// The writer publishes by swapping a buffer's number into each word, and a
// reader takes it by swapping "empty" back. From what its own swap returns, the
// writer knows which buffer each reader holds. So N buffers at most are held,
// one is the latest, and one is always free to write.
//
// Labels in brackets pair each publishing store with the load that it is for.
// model/mailbox.pml has the same steps.
package mailbox

import (
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/shm"
)

// Format marks a data segment.
func Format() shm.Format { return shm.Format{Magic: 0x584f424d, Version: 1} } // "MBOX"

// The places (see shm.File.Hold) in a data segment and in a location page.
const (
	WriterPlace = 0
	ReaderPlace = 1
)

// PageSize is the size of a location page.
const PageSize = 4096

// header starts the data segment. Only the writer can write the segment.
type header struct {
	_ [2 * shm.Line]byte // the format
	// latest is sequence<<bufferBits | buffer, or 0 before the first value.
	latest shm.Word64
	_      [shm.Line - 8]byte
	// counts.Position is the last sequence number whose publication began.
	counts stats.Block
}

const (
	headerSize = 16 * shm.Line
	bufferBits = 11 // enough for 1,024 readers and 2
)

// label fills the cache line before each buffer, and changes only with it.
type label struct {
	seq, length, stamp shm.Cell
}

// location is a reader's line in its page. Both sides can write it, and
// neither believes it.
type location struct {
	// word goes to a delivery by the writer's swap, to empty by the reader's
	// swap, and between empty and sleeping by the reader's compare-and-swap.
	word shm.Word32
	// evicted is set by the writer before it frees what the reader holds.
	evicted shm.Word32
	// knock means nothing. The writer stores to it to fetch the line early.
	knock shm.Cell
}

// Values of location.word.
const (
	empty    = 0
	sleeping = 1 // empty, and the reader asks for one wake
	delivery = 2 // plus the buffer's number
)

// locate finds the word and the reader's counters in a page. Words on the same
// line of their pages would all compete for one cache set, so each page has its
// word on a line of its own choice, and the counters in the other half.
func locate(page []byte, line uint) (*location, *stats.Block) {
	at := offsetOf(line)
	counts := (at+PageSize/2)%PageSize&^(PageSize/2-1) + at%(PageSize/4)
	return shm.At[location](page, at), shm.At[stats.Block](page, counts)
}

func offsetOf(line uint) int { return int(line % (PageSize / shm.Line) * shm.Line) }

// Geometry is a mailbox's shape. It comes from the registrar, not the segment.
type Geometry struct{ Size, Readers int }

func (g Geometry) buffers() int { return g.Readers + 2 }
func (g Geometry) stride() int  { return shm.Line + shm.Lines(g.Size) }

// Bytes returns the size of the data segment.
func (g Geometry) Bytes() int { return headerSize + g.buffers()*g.stride() }

// buffer returns buffer i with its label in front.
func (g Geometry) buffer(mem []byte, i int) []byte {
	at := headerSize + i*g.stride()
	return mem[at : at+shm.Line+g.Size : at+shm.Line+g.Size]
}

func labelOf(buffer []byte) *label { return shm.At[label](buffer, 0) }

func splitLatest(latest uint64) (seq uint64, buffer int) {
	return latest >> bufferBits, int(latest & (1<<bufferBits - 1))
}
