// Package flow is the vocabulary that queues and channels share, so that the
// client has one way to send and one way to receive.
package flow

import (
	"errors"

	"github.com/mailboxd/mailboxd/shm"
)

// Why a call that does not wait could not proceed.
var (
	ErrEmpty = errors.New("no message is waiting")
	ErrFull  = errors.New("no room for a message until a receiver takes one")
	ErrBusy  = errors.New("a peer is in the middle of a step; try again")
)

// ErrCorrupt is for shared memory that no honest peer could have written.
var ErrCorrupt = errors.New("a peer wrote something malformed into shared memory")

// Transient reports whether waiting can cure err. The errors that it can cure
// are never wrapped on their way here, and this runs in spin loops.
func Transient(err error) bool {
	return err == ErrEmpty || err == ErrFull || err == ErrBusy //nolint:errorlint // see above
}

// Item is a message in its slot.
type Item struct {
	Data  []byte
	Stamp int64
}

// MaxCapacity is the most slots that a queue or a ring has.
const MaxCapacity = 1 << 16

// Slots is the shape of a run of slots. Each is one cache line of bookkeeping
// and then a payload of up to Size bytes.
type Slots struct{ Size, Capacity int }

func (s Slots) stride() int { return shm.Line + shm.Lines(s.Size) }

// Bytes returns the room that the slots take.
func (s Slots) Bytes() int { return s.Capacity * s.stride() }

// At returns slot i, with its bookkeeping line in front.
func (s Slots) At(mem []byte, i int) []byte {
	at := i * s.stride()
	return mem[at : at+shm.Line+s.Size : at+shm.Line+s.Size]
}

// Payload returns a slot's first n bytes, where n came from a peer.
func Payload(slot []byte, n uint64) ([]byte, bool) {
	if n > uint64(len(slot)-shm.Line) {
		return nil, false
	}
	return slot[shm.Line:][:n:n], true
}
