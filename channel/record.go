package channel

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// Why a conversation is over.
var (
	ErrEnded     = fmt.Errorf("the peer ended the conversation: %w", io.EOF)
	ErrCancelled = errors.New("the peer cancelled the conversation")
	ErrDied      = errors.New("the peer died")
)

// The same, as records name them.
const (
	causeEnded     = "ended"
	causeCancelled = "cancelled"
	causeDied      = "died"
)

func errorOf(cause string) error {
	switch cause {
	case causeEnded:
		return ErrEnded
	case causeDied:
		return ErrDied
	}
	return ErrCancelled
}

func causeOf(err error) string {
	switch {
	case errors.Is(err, ErrEnded):
		return causeEnded
	case errors.Is(err, ErrDied):
		return causeDied
	}
	return causeCancelled
}

// record is one packet on a lane's socket, in JSON. Its descriptors come in the
// order of its fields. Fields that a reader does not know are ignored.
type record struct {
	// Forwards: where the lane goes on once the current ring is over. With
	// Terms, it is instead the inbound lane of an end that is being delegated.
	Ring   *ringRef `json:"ring,omitempty"`
	Socket bool     `json:"socket,omitempty"`
	Terms  *Terms   `json:"terms,omitempty"` // with the end's outbound socket
	// With Terms: the last holder has heard that nobody reads that socket, and why.
	Unheard string `json:"unheard,omitempty"`
	// Either way: the conversation is over.
	Over string `json:"over,omitempty"`
	// Backwards: Ring is the receiver's own segment, and this says what it reads.
	Ack *ack `json:"ack,omitempty"`

	ring, socket, outbound *shm.File
}

// ack says that a receiver has taken header.taken-Base messages of ring Of.
type ack struct {
	Of   uint64 `json:"of"`
	Base uint64 `json:"base"`
}

// files lists where the record's descriptors are, or belong.
func (r *record) files() (places []**shm.File) {
	if r.Ring != nil {
		places = append(places, &r.ring)
	}
	if r.Socket {
		places = append(places, &r.socket)
	}
	if r.Terms != nil {
		places = append(places, &r.outbound)
	}
	return places
}

func (r *record) close() { shm.CloseAll([]*shm.File{r.ring, r.socket, r.outbound}) }

func (r *record) encode() []byte {
	packet, _ := json.Marshal(r) // strings and numbers always encode
	return packet
}

func (r *record) send(s *shm.Socket) error {
	var files []*shm.File
	for _, place := range r.files() {
		files = append(files, *place)
	}
	return s.Send(r.encode(), files...)
}

// packets have room for the longest protocol and the most sends ahead of it.
var packets = sync.Pool{New: func() any { return new([64 << 10]byte) }}

func decode(packet []byte) (*record, error) {
	r := new(record)
	if err := json.Unmarshal(packet, r); err != nil {
		return nil, fmt.Errorf("%w: %w", flow.ErrCorrupt, err)
	}
	return r, nil
}

// receive takes the next record without waiting. With peek it leaves the record
// in the socket, and returns it without its descriptors.
func receive(s *shm.Socket, peek bool) (*record, error) {
	buf, _ := packets.Get().(*[64 << 10]byte)
	defer packets.Put(buf)
	if peek {
		n, err := s.Peek(buf[:])
		if err != nil {
			return nil, err
		}
		return decode(buf[:n])
	}
	n, files, err := s.TryReceiveWhole(buf[:])
	if errors.Is(err, io.EOF) {
		return nil, ErrDied
	} else if err != nil {
		return nil, err
	}
	r, err := decode(buf[:n])
	if err == nil && len(files) != len(r.files()) {
		err = fmt.Errorf("%w: a record with %d descriptors", flow.ErrCorrupt, len(files))
	}
	if err != nil {
		shm.CloseAll(files)
		return nil, err
	}
	for i, place := range r.files() {
		*place = files[i]
	}
	return r, nil
}

// discard closes a record, and tells everyone whom it leads to that the
// conversation is over: the senders along its lane for the given cause, and the
// peers of ends that were on their way that those are cancelled.
func discard(r *record, cause string) {
	budget := maxDiscards
	r.discard(cause, maxNesting, &budget)
}

// A hostile peer can make a chain endless, and each end inside another holds a
// descriptor open. Past these bounds, the rest take the hang-up for a death.
const (
	maxDiscards = 10000
	maxNesting  = 128
)

func (r *record) discard(cause string, nesting int, budget *int) {
	if r.Terms != nil {
		cause = causeCancelled
		sayOver(r.outbound, cause)
	}
	for r != nil {
		r.ring.Close()
		r.outbound.Close()
		var onward *record // a link, which is the last record in its socket
		if s := sayOver(r.socket, cause); s != nil {
			s.Refuse() // from here on, a sender keeps what it fails to send
			for onward == nil && nesting > 0 && *budget > 0 {
				*budget--
				next, err := receive(s, false)
				if err != nil {
					break
				}
				if next.Socket && next.Terms == nil {
					onward = next
				} else {
					next.discard(cause, nesting-1, budget)
				}
			}
		}
		r.socket.Close()
		r = onward
	}
}

func sayOver(f *shm.File, cause string) *shm.Socket {
	if f == nil {
		return nil
	}
	s, err := f.Socket()
	if err != nil {
		return nil
	}
	_ = (&record{Over: cause}).send(s) // nobody may be left to tell
	return s
}
