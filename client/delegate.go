package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

var (
	errLinked = fmt.Errorf("%w: it was linked", ErrClosed)
	errSent   = fmt.Errorf("%w: it was sent to another holder", ErrClosed)
)

// maxDelegatedRing is the most memory that the sender of an endpoint can make
// its receiver spend on capacity.
const maxDelegatedRing = 64 << 20

// idle makes sure that the endpoint is open, and has no send or receive under way.
func (e *Endpoint) idle() error {
	switch {
	case e.sender.open:
		return e.holder.h.blame(errInSend)
	case e.receiver.open:
		return e.holder.h.blame(errInReceive)
	}
	return e.holder.h.err()
}

// Link joins the peers of e and other, and closes both handles. The peers then
// talk directly, after each has received what was on its way, and this process
// may exit. After ErrProtocol, which says that what is left of the two
// protocols is not dual, both endpoints are as they were.
func (e *Endpoint) Link(other *Endpoint) error {
	if e == other {
		return errInvalid("an endpoint cannot be linked to itself; link two")
	}
	if err := cmp.Or(e.idle(), other.idle()); err != nil {
		return err
	}
	err := channel.Link(e.end, other.end)
	if !errors.Is(err, ErrProtocol) {
		e.holder.h.close(errLinked)
		other.holder.h.close(errLinked)
	}
	return err
}

// SendEndpoint waits for room, and hands other over to e's peer, with the
// messages that wait on it and its place in its protocol. That closes the handle
// other. If the call fails, other is as it was, unless e's peer left at that
// moment: then it is cancelled.
func (e *Endpoint) SendEndpoint(ctx context.Context, other *Endpoint) error {
	if e == other {
		return errInvalid("an endpoint cannot be sent over itself; send another")
	}
	if err := other.idle(); err != nil {
		return err
	}
	if err := e.awaitParcelRoom(ctx); err != nil {
		return err
	}
	err := e.end.Sender.SendEnd(other.end, shm.Now())
	if !errors.Is(err, ErrProtocol) {
		other.holder.h.close(errSent)
	}
	return e.holder.h.blame(err)
}

// parcelRoom is the source of a sender that waits for room for an endpoint.
type parcelRoom struct {
	*sender
	out *channel.Sender
}

func (p parcelRoom) poll() (bool, error) { return !flow.Transient(p.out.ParcelRoom()), p.h.err() }

func (e *Endpoint) awaitParcelRoom(ctx context.Context) error {
	if e.sender.open {
		return e.holder.h.blame(errInSend)
	}
	e.sender.wait.source = parcelRoom{&e.sender, &e.end.Sender}
	defer func() { e.sender.wait.source = &e.sender }()
	if err := e.sender.wait.wait(ctx); err != nil {
		return err
	}
	return e.holder.h.blame(e.end.Sender.ParcelRoom())
}

// ReceiveEndpoint waits for the next message, which must be an endpoint, and
// returns it. It needs the registrar, for memory of the new holder's own. Where
// that fails, the message stays.
func (e *Endpoint) ReceiveEndpoint(ctx context.Context) (*Endpoint, error) {
	if tag, err := e.peek(ctx); err != nil {
		return nil, err
	} else if tag.Kind != channel.KindEnd {
		return nil, wire.Errorf(pb.Reason_REASON_MISMATCH, "the next message (label %q) is not an endpoint; take it with Receive", tag.Label)
	}
	terms, err := e.end.Receiver.PeekEnd()
	if err != nil {
		return nil, e.holder.h.blame(err)
	}
	if wire.CheckName(terms.Name) != nil {
		terms.Name = wire.PairName
	}
	spec := ChannelSpec{terms.Size, min(terms.Capacity, max(maxDelegatedRing/max(terms.Size, 1), 1)), terms.Protocol}.proto()
	var holder *ringHolder
	malformed := wire.CheckSpec(spec)
	if malformed == nil {
		if holder, err = open(ctx, e.holder.h.client, pb.Role_ROLE_ENDPOINT, terms.Name, spec, newRingHolder); err != nil {
			return nil, err
		}
	}
	parcel, err := e.end.Receiver.TakeEnd()
	switch {
	case err != nil:
		if holder != nil {
			holder.h.close(errAbandoned)
		}
		return nil, e.holder.h.blame(err)
	case malformed != nil:
		parcel.Cancel()
		return nil, fmt.Errorf("%w: the endpoint that came: %w", ErrCorrupt, malformed)
	}
	e.received++
	return holder.begin(parcel, nil)
}
