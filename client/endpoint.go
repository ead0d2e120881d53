package client

import (
	"cmp"
	"context"
	"fmt"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// ChannelSpec is one end's terms. A dialer gets the listener's where it leaves
// a field 0.
type ChannelSpec struct {
	// Size is the most bytes in a message that this end sends: up to 1 GiB,
	// 4,096 by default.
	Size int
	// Capacity is how many messages this end can send before it waits for the
	// peer: up to 65,536. The default is what fits 16 MiB, from 2 to 64.
	Capacity int
	// Protocol is this end's session type, such as
	//
	//	rec X. !{add. X, stop. ?sum. end}
	//
	// where ! sends, ? receives, braces offer a choice and rec repeats. An end
	// that has none follows the dual of its peer's.
	Protocol string
}

func (s ChannelSpec) proto() *pb.Spec {
	return &pb.Spec{Size: int64(s.Size), Capacity: int64(s.Capacity), Protocol: s.Protocol}
}

// Endpoint is one end of a channel. One goroutine may send on it while another
// receives. Once the peer is gone, receiving gives what it had sent and then
// ErrEnded, ErrCancelled or ErrPeerDied.
type Endpoint struct {
	sender
	receiver
	holder *ringHolder
	end    *channel.End
}

// Dial starts a conversation with the listener of a name, and waits for one to
// be there for as long as ctx allows.
func (c *Client) Dial(ctx context.Context, name string, spec ChannelSpec) (*Endpoint, error) {
	holder, err := open(ctx, c, pb.Role_ROLE_DIALER, name, spec.proto(), newRingHolder)
	if err != nil {
		return nil, err
	}
	return holder.begin(nil, nil)
}

// Pair returns the two ends of a new channel with no name. The first follows
// spec.Protocol, and the second its dual.
func (c *Client) Pair(ctx context.Context, spec ChannelSpec) (a, b *Endpoint, err error) {
	var ends [2]*ringHolder
	defer func() {
		for _, end := range ends {
			if err != nil && end != nil {
				end.h.close(errAbandoned)
			}
		}
	}()
	for i := range ends {
		if ends[i], err = open(ctx, c, pb.Role_ROLE_ENDPOINT, wire.PairName, spec.proto(), newRingHolder); err != nil {
			return nil, nil, err
		}
		spec.Protocol = channel.Dual(spec.Protocol)
	}
	for i, end := range ends {
		out, in, err := shm.SocketPair()
		if err == nil {
			err = cmp.Or(end.h.locked(func() { end.out = out }), ends[1-i].h.locked(func() { ends[1-i].in = in }))
		}
		if err != nil {
			shm.CloseAll([]*shm.File{out, in})
			return nil, nil, err
		}
	}
	if a, err = ends[0].begin(nil, nil); err == nil {
		b, err = ends[1].begin(nil, nil)
	}
	if err != nil {
		return nil, nil, err
	}
	return a, b, nil
}

func (e *Endpoint) waiter() *waiter { return &e.receiver.wait }

// FinishSendAs is FinishSend with a label: the message's name in the protocol,
// or any tag of up to 31 bytes where there is none. FinishSend and Send pick the
// label themselves where the protocol allows only one.
func (e *Endpoint) FinishSendAs(label string, n int) error {
	return e.finishTagged(channel.Tag{Label: label}, n)
}

var errEndLabel = fmt.Errorf("%w: the label %s is for endpoints; use SendEndpoint, or another label", ErrProtocol, channel.EndLabel)

func (e *Endpoint) finishTagged(tag channel.Tag, n int) error {
	if tag.Label == channel.EndLabel {
		return errEndLabel
	}
	e.end.Sender.SetTag(tag)
	err := e.FinishSend(n)
	if err != nil {
		e.end.Sender.SetTag(channel.Tag{})
	}
	return err
}

// SendAs is Send with a label.
func (e *Endpoint) SendAs(ctx context.Context, label string, data []byte) error {
	if len(data) > e.size {
		return errLength(len(data), e.size)
	}
	buf, err := e.StartSend(ctx)
	if err != nil {
		return err
	}
	defer e.AbortSend()
	return e.FinishSendAs(label, copy(buf, data))
}

// Call sends a request, and returns a copy of the next message. If ctx ends in
// between, the answer is still to come: receive it, or cancel the endpoint.
func (e *Endpoint) Call(ctx context.Context, request []byte) ([]byte, error) {
	if err := e.Send(ctx, request); err != nil {
		return nil, err
	}
	m, err := e.Receive(ctx)
	return m.Data, err
}

// Peek waits for the next message, and returns its label without receiving it.
// The label of an endpoint is "chan".
func (e *Endpoint) Peek(ctx context.Context) (label string, err error) {
	tag, err := e.peek(ctx)
	return tag.Label, err
}

func (e *Endpoint) peek(ctx context.Context) (channel.Tag, error) {
	for err := ctx.Err(); ; err = e.receiver.wait.wait(ctx) {
		if err != nil {
			return channel.Tag{}, err
		}
		if tag, err := e.tryPeek(); !flow.Transient(err) {
			return tag, err
		}
	}
}

func (e *Endpoint) tryPeek() (channel.Tag, error) {
	if e.receiver.open || e.holder.h.failure.Load() != nil {
		return channel.Tag{}, e.holder.h.blame(errInReceive)
	}
	tag, err := e.end.Receiver.Peek()
	if err != nil {
		return channel.Tag{}, e.holder.h.blame(err)
	}
	return tag, nil
}

// Label returns the label of the message last received or peeked at.
func (e *Endpoint) Label() string { return e.end.Receiver.Tag().Label }

// Step says what the protocol expects next, such as "send add or stop" or "end".
// It is empty where there is no protocol.
func (e *Endpoint) Step() string { return e.end.Step() }

// Unreceived is a copy of a message that no peer has finished receiving.
type Unreceived struct {
	// Seq counts the handle's sends from 1.
	Seq uint64
	// Label is "chan" for an endpoint, which has no Data. Its conversation ends
	// in turn: its peer gets ErrCancelled, or ErrPeerDied if ours died.
	Label string
	Data  []byte
}

// Unreceived returns the messages sent here that are still unreceived, oldest
// first. Once a call has said that the peer is gone, they always will be. Ask
// before Close.
func (e *Endpoint) Unreceived() (messages []Unreceived) {
	out := &e.end.Sender
	items := out.Unreceived()
	for i, item := range items {
		index := out.Sent() - uint64(len(items)-i)
		messages = append(messages, Unreceived{index + 1, out.Label(index), item.Data})
	}
	if e.holder.h.failure.Load() != nil {
		return nil
	}
	return messages
}

// Close ends the conversation. The peer gets what was sent and then ErrEnded, or
// ErrCancelled if the protocol is unfinished.
func (e *Endpoint) Close() error {
	e.holder.h.close(ErrClosed)
	return nil
}

// Cancel is Close after which the peer gets ErrCancelled in any case.
func (e *Endpoint) Cancel() { e.holder.h.close(errCancelledHere) }

var errCancelledHere = fmt.Errorf("%w: it was cancelled", ErrClosed)
