package client

import (
	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// ringHolder is an endpoint's holder.
type ringHolder struct {
	h        *handle
	endpoint *Endpoint
	ring     *share
	in, out  *shm.File // until the conversation begins
	finished func()
}

func newRingHolder(h *handle) *ringHolder {
	r := &ringHolder{h: h, endpoint: &Endpoint{sender: sender{h: h}, receiver: receiver{h: h}}}
	e := r.endpoint
	e.holder = r
	e.sender.wait.init(h, &e.sender)
	e.receiver.wait.init(h, &e.receiver)
	return r
}

func (r *ringHolder) take(s *share) error {
	switch use := s.deed.GetUse(); {
	case use == pb.Use_USE_INBOUND && r.in == nil:
		r.in = s.file
	case use == pb.Use_USE_OUTBOUND && r.out == nil:
		r.out = s.file
	case use == pb.Use_USE_RING && r.ring == nil:
		if err := s.mapToWrite(); err != nil {
			return err
		}
		r.ring = s
		return s.file.Seal(shm.Closed)
	default:
		return s.unexpected()
	}
	return nil
}

// parcel makes an end of the holder's own sockets.
func (r *ringHolder) parcel() *channel.Parcel {
	p := channel.NewParcel(r.in, r.out, termsOf(r.h.request.GetName(), r.ring.deed.GetSpec()))
	r.in, r.out = nil, nil
	return p
}

func termsOf(name string, spec *pb.Spec) channel.Terms {
	return channel.Terms{Name: name, Size: int(spec.GetSize()), Capacity: int(spec.GetCapacity()), Protocol: spec.GetProtocol()}
}

// begin starts the conversation of a parcel, which it uses up, or else that of
// the holder's own sockets. finished, if set, runs when the handle is done with it.
func (r *ringHolder) begin(p *channel.Parcel, finished func()) (*Endpoint, error) {
	e := r.endpoint
	var err error
	if closed := r.h.locked(func() {
		if r.finished = finished; p == nil {
			p = r.parcel()
		}
		own := channel.Ring{ID: r.ring.id(), Slots: wire.Slots(r.ring.deed.GetSpec()), File: r.ring.file, Memory: r.ring.memory}
		if e.end, err = channel.Open(p, own, r.h.notify); err == nil {
			e.out, e.in, e.size = &e.end.Sender, &e.end.Receiver, own.Slots.Size
		}
	}); closed != nil {
		if err = closed; p != nil {
			p.Cancel()
		}
		if finished != nil {
			finished()
		}
	}
	if err != nil {
		r.h.close(errAbandoned)
		return nil, err
	}
	return e, nil
}

func (*ringHolder) drop(uint64)       {}
func (*ringHolder) settle(*pb.Status) {}

func (r *ringHolder) release(cause error) {
	switch {
	case r.endpoint.end != nil:
		r.endpoint.end.Close(cause != ErrClosed) //nolint:errorlint // any other cause, wrapping it or not, cancels
	case r.in != nil && r.out != nil:
		channel.NewParcel(r.in, r.out, channel.Terms{}).Cancel()
	default:
		r.in.Close()
		r.out.Close()
	}
	if r.finished != nil {
		r.finished()
	}
}
