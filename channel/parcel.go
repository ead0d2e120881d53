package channel

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// EndLabel is the label of a delegated end in a protocol.
const EndLabel = "chan"

// Terms is what a new holder needs to know of an end.
type Terms struct {
	Name     string   `json:"name"`
	Size     int      `json:"size"`
	Capacity int      `json:"capacity"`
	Protocol string   `json:"protocol,omitempty"`
	State    int      `json:"state,omitempty"`
	Ahead    []string `json:"ahead,omitempty"`
}

// Parcel is an end that nobody holds yet. Open or Cancel uses it up.
type Parcel struct{ record }

// NewParcel makes a parcel of two fresh sockets, one for each lane.
func NewParcel(inbound, outbound *shm.File, terms Terms) *Parcel {
	return &Parcel{record{Socket: true, socket: inbound, Terms: &terms, outbound: outbound}}
}

// Cancel cancels the conversation.
func (p *Parcel) Cancel() { discard(&p.record, causeCancelled) }

// parcelBudget is how much of a socket's buffer delegated ends may take, so that
// the record that ends the lane always fits. The kernel charges a packet about
// twice its length and 1 KiB.
const parcelBudget = 64 << 10

type parcelSent struct {
	index uint64
	cost  int
}

// ParcelRoom reports why no end can be sent now, if none can. It may say
// flow.ErrFull while Ready is true, so a waiter asks it instead of Ready.
func (out *Sender) ParcelRoom() error {
	if err := out.room(); err != nil {
		return err
	}
	out.refresh()
	out.parcels = slices.DeleteFunc(out.parcels, func(p parcelSent) bool { return p.index < out.acked })
	spent := 0
	for _, p := range out.parcels {
		spent += p.cost
	}
	if spent >= parcelBudget {
		return flow.ErrFull
	}
	return nil
}

// SendEnd delegates e, after ParcelRoom has found room. It uses e up unless it
// fails with ErrProtocol. An end that could not be sent is cancelled.
func (out *Sender) SendEnd(e *End, stamp int64) error {
	if e == out.end || e.Receiver.reads(out.end) {
		return fmt.Errorf("%w: an endpoint cannot be sent over its own channel", ErrProtocol)
	}
	if e.Sender.closed() {
		return os.ErrClosed
	}
	tag, err := out.step(Tag{EndLabel, KindEnd})
	if err != nil {
		return err
	}
	if err := out.post(e); err != nil {
		if out.end.session != nil {
			// The protocol has taken a step that the peer will not see.
			out.fail(errors.New("an endpoint that the protocol calls for was lost: " + err.Error()))
		}
		return err
	}
	return out.commit(tag, 0, stamp)
}

// reads reports whether e is known to be the peer.
func (in *Receiver) reads(e *End) bool {
	_, _ = in.find(true)
	return in.slots != nil && in.lane.Ring.ID == e.own.ID
}

// post puts e into the socket, ahead of the message that stands for it.
func (out *Sender) post(e *End) error {
	// Before the parcel goes: were we to die in between, the socket would live
	// on in it, and the peer would wait on our ring for ever.
	e.head.sending.stop()
	p := e.Receiver.rest()
	p.Terms = &Terms{Name: e.name, Size: e.own.Slots.Size, Capacity: e.own.Slots.Capacity}
	e.session.save(p.Terms)
	var failure error
	if p.outbound, failure = e.Sender.surrender(); p.outbound == nil {
		discard(p, causeCancelled)
		return os.ErrClosed
	}
	if failure != nil {
		p.Unheard = causeOf(failure)
	}
	if err := out.append(p); err != nil {
		discard(p, causeCancelled)
		return err
	}
	p.close()
	out.parcels = append(out.parcels, parcelSent{out.sent, 2*len(p.encode()) + 1024})
	return nil
}

// nextParcel finds the record of the end that the next message carries.
func (in *Receiver) nextParcel(peek bool) (mem []byte, r *record, err error) {
	if mem, err = in.peek(); err != nil {
		return nil, nil, err
	}
	if in.tag.Kind != KindEnd {
		return nil, nil, ErrKind
	}
	in.mu.Lock()
	r, err = receive(in.socket.Socket, peek)
	in.mu.Unlock()
	switch {
	case err == nil && r.Terms != nil:
		return mem, r, nil
	case err == nil && r.Over != "": // Close overtook SendEnd
		r.close()
		err = errorOf(r.Over)
	case err == nil:
		r.close()
		err = errNoParcel
	case errors.Is(err, syscall.EAGAIN):
		err = errNoParcel
	case errors.Is(err, syscall.EMFILE): // the record is still there
		return nil, nil, err
	}
	in.fail(err)
	return nil, nil, in.err
}

var errNoParcel = fmt.Errorf("%w: a delegated endpoint without its record", flow.ErrCorrupt)

// PeekEnd returns the terms of the end that is next, and leaves it there.
func (in *Receiver) PeekEnd() (Terms, error) {
	_, r, err := in.nextParcel(true)
	if err != nil {
		return Terms{}, err
	}
	return *r.Terms, nil
}

// TakeEnd receives the end that is next.
func (in *Receiver) TakeEnd() (*Parcel, error) {
	mem, r, err := in.nextParcel(false)
	if err != nil {
		return nil, err
	}
	p := &Parcel{*r}
	if _, err := in.take(mem); err != nil {
		p.Cancel()
		return nil, err
	}
	return p, in.Release()
}
