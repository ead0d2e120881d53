// Package channel is a two-party conversation over plain memory, with
// protocols, cancellation, delegation and linking. Applications use package
// client instead.
//
// A channel is two lanes, one each way. A lane is a chain of single-producer
// single-consumer rings, and a Unix socket that says which ring comes next.
// Each holder of an end writes one segment, sealed against everyone else: its
// ring, and the count of what it has taken from the other lane.
//
// Messages go through rings alone. The socket carries the rest: a new ring when
// an end changes hands, another socket to go on with after a link, an end that
// is being delegated, and why the conversation is over. The kernel keeps those
// records when their sender exits, and hangs up when it dies. So linking needs
// no agreement with anyone: it appends a record to each lane and leaves.
//
// model/channel.pml has the same steps.
package channel

import (
	"fmt"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/shm"
)

// Format marks a ring's segment.
func Format() shm.Format { return shm.Format{Magic: 0x474e4952, Version: 1} } // "RING"

// MaxBytes bounds a ring's slots, and so what a peer can make a process map.
const MaxBytes = 1 << 32

// Bytes returns the size of a ring's segment.
func Bytes(s flow.Slots) int { return headerSize + s.Bytes() }

const headerSize = 32 * shm.Line

// header starts a ring's segment. Only the holder can write it.
type header struct {
	_ [2 * shm.Line]byte // the format

	// These seldom change, so the peer reads them from its own cache.
	sending, receiving signals
	_                  [2*shm.Line - 24]byte

	// taken counts the messages that the holder has finished with, over all
	// the rings that it has read. [taken]
	taken shm.Word64
	_     [2*shm.Line - 8]byte

	sent, received stats.Block // Position counts within the ring
	reading        shm.Cell    // the id of the ring being read
	step           shm.Cell    // the protocol's state
}

// signals is how one half of an end talks to the half that faces it.
type signals struct {
	// sleep is odd while this half sleeps, and new for each sleep. [sleep]
	sleep shm.Word32
	// wake is the word that the facing half sleeps on.
	wake shm.Word32
	// over says that this half has stopped, and that the socket tells what
	// follows. For a ring it is final: no message is added later. [over]
	over shm.Word32
}

// slot is the line before each payload.
type slot struct {
	number        shm.Word64 // the message's index in the ring, plus one [number]
	length, stamp shm.Cell
	kind          shm.Cell           // 0 for bytes, KindEnd, or the hash of a type
	label         [MaxLabel + 1]byte // its length, then its bytes
}

// labelBytes returns the label, cut to fit whatever length a peer wrote.
func (s *slot) labelBytes() []byte { return s.label[1:][:min(s.label[0], MaxLabel)] }

// KindEnd is the Tag.Kind of a message that is an end of another channel.
const KindEnd = 1

// Tag says what a message is.
type Tag struct {
	Label string // its name in a protocol
	Kind  uint64
}

// Ring is a holder's own segment: mapped writable, then sealed.
type Ring struct {
	ID     uint64
	Slots  flow.Slots
	File   *shm.File
	Memory *shm.Mapping
}

// ringRef describes the ring whose descriptor a record carries.
type ringRef struct {
	ID       uint64 `json:"id"`
	Size     int    `json:"size"`
	Capacity int    `json:"capacity"`
	Next     uint64 `json:"next"` // the index of the first message to read
}

func (r *Ring) ref(next uint64) *ringRef {
	return &ringRef{r.ID, r.Slots.Size, r.Slots.Capacity, next}
}

func (r *ringRef) slots() flow.Slots { return flow.Slots{Size: r.Size, Capacity: r.Capacity} }

// open maps a peer's segment, once the kernel has confirmed that it is what
// the peer says, cannot shrink, and has its pages.
func (r *ringRef) open(f *shm.File, headerOnly bool) (*shm.Mapping, error) {
	if r.Size < 1 || r.Size > MaxBytes || r.Capacity < 1 || r.Capacity > flow.MaxCapacity || r.slots().Bytes() > MaxBytes {
		return nil, fmt.Errorf("%w: a ring of %d slots of %d bytes", flow.ErrCorrupt, r.Capacity, r.Size)
	}
	size := Bytes(r.slots())
	if err := f.Check(size, shm.Closed); err != nil {
		return nil, fmt.Errorf("%w: %w", flow.ErrCorrupt, err)
	}
	if headerOnly {
		size = headerSize
	}
	m, err := f.Map(size, false)
	if err != nil {
		return nil, err
	}
	if err := Format().Check(m.Bytes()); err != nil {
		m.Retire()
		return nil, fmt.Errorf("%w: %w", flow.ErrCorrupt, err)
	}
	return m, nil
}

// Status is what a holder's segment says of it.
type Status struct {
	Sent, Received *stats.Block
	Reading        uint64 // the id of the ring that it reads, or 0
	Step           int    // for Protocol.Describe
}

// Inspect reads a holder's segment.
func Inspect(mem []byte) Status {
	h := shm.At[header](mem, 0)
	return Status{&h.sent, &h.received, h.reading.Get(), int(h.step.Get() % maxStates)}
}
