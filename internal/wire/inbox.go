package wire

import (
	"encoding/binary"
	"sync"
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

// MaxEnclosures is the most segments in flight on one gRPC connection: a
// reader's data segment and its page.
const MaxEnclosures = 2

// Tag returns what marks the enclosure that stands for a ticket.
func Tag(ticket [TicketSize]byte) int64 { return int64(binary.LittleEndian.Uint64(ticket[:]) >> 1) }

// inboxLife is the least time that an enclosure is kept, and half the most.
const inboxLife = 50 * time.Millisecond

// inbox holds the segments that the registrar has enclosed on the gRPC
// connection, until their handles come for them. It only saves trips to the
// desk, where every ticket stays good. So it can drop what a handle that has
// closed leaves behind, without knowing of handles.
type inbox struct {
	mu         sync.Mutex
	young, old map[int64]*shm.File
	sweeper    *time.Timer // nil while there is nothing to sweep
	closed     bool
}

func (in *inbox) put(tag int64, segment *shm.File) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.closed || in.young[tag] != nil {
		segment.Close()
		return
	}
	if in.young == nil {
		in.young = map[int64]*shm.File{}
	}
	if in.young[tag] = segment; in.sweeper == nil {
		in.sweeper = time.AfterFunc(inboxLife, in.sweep)
	}
}

// take returns the segment that a ticket stands for, or nil if it is not here.
func (in *inbox) take(ticket []byte) *shm.File {
	if len(ticket) != TicketSize {
		return nil
	}
	tag := Tag([TicketSize]byte(ticket))
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, segments := range []map[int64]*shm.File{in.young, in.old} {
		if segment := segments[tag]; segment != nil {
			delete(segments, tag)
			return segment
		}
	}
	return nil
}

func (in *inbox) sweep() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.age(); len(in.old) > 0 {
		in.sweeper.Reset(inboxLife)
	} else {
		in.sweeper = nil
	}
}

func (in *inbox) age() {
	for _, segment := range in.old {
		segment.Close()
	}
	in.old, in.young = in.young, nil
}

// close drops what is here, and all that comes later.
func (in *inbox) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.closed = true
	in.age()
	in.age()
	if in.sweeper != nil {
		in.sweeper.Stop()
	}
}
