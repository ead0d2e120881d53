package client

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"time"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// inlet is a queue's consumer, or the receiving half of a channel's end.
type inlet interface {
	port
	Take() (flow.Item, error)
	Release() error
}

// receiver is the one way to receive, for Consumer and Endpoint.
type receiver struct {
	h        *handle
	in       inlet
	received uint64
	open     bool
	wait     waiter
}

// TryStartReceive is StartReceive that returns ErrEmpty or ErrBusy rather than wait.
func (r *receiver) TryStartReceive() (Message, error) {
	if r.open || r.h.failure.Load() != nil {
		return Message{}, r.h.blame(errInReceive)
	}
	item, err := r.in.Take()
	if err = r.h.blame(err); err == channel.ErrKind { //nolint:errorlint // never wrapped, and this runs in spin loops
		return Message{}, errIsEndpoint
	} else if err != nil {
		return Message{}, err
	}
	r.open = true
	r.received++
	return Message{Data: item.Data, Seq: r.received, Fresh: true, stamp: item.Stamp}, nil
}

// StartReceive waits for the next message, whose Data is valid until
// FinishReceive. The end of ctx loses no message.
func (r *receiver) StartReceive(ctx context.Context) (Message, error) {
	for err := ctx.Err(); ; err = r.wait.wait(ctx) {
		if err != nil {
			return Message{}, err
		}
		if m, err := r.TryStartReceive(); !flow.Transient(err) {
			return m, err
		}
	}
}

// FinishReceive gives the message's room back to senders. An error means that
// its bytes may have changed while they were read.
func (r *receiver) FinishReceive() error {
	if !r.open || r.h.failure.Load() != nil {
		return r.h.blame(errNoReceive)
	}
	r.open = false
	return r.h.blame(r.in.Release())
}

// Receive waits for the next message, and returns a copy of it.
func (r *receiver) Receive(ctx context.Context) (Message, error) { return r.own(r.StartReceive(ctx)) }

// TryReceive is Receive that returns ErrEmpty or ErrBusy rather than wait.
func (r *receiver) TryReceive() (Message, error) { return r.own(r.TryStartReceive()) }

func (r *receiver) own(m Message, err error) (Message, error) {
	if err == nil {
		m.Data = bytes.Clone(m.Data)
		err = r.FinishReceive()
	}
	if err != nil {
		return Message{}, err
	}
	return m, nil
}

// Messages yields each message as it comes, valid for that turn of the loop. It
// ends when a channel's peer has closed in good order, or after it has yielded
// an error, such as that of ctx.
func (r *receiver) Messages(ctx context.Context) iter.Seq2[Message, error] {
	return func(yield func(Message, error) bool) {
		for m, err := range messages(ctx, r.StartReceive, r.FinishReceive) {
			if errors.Is(err, ErrEnded) || !yield(m, err) {
				return
			}
		}
	}
}

func (r *receiver) poll() (bool, error) {
	return r.h.failure.Load() == nil && r.in.Ready(), r.h.err()
}
func (r *receiver) arm(watches []shm.Watch) ([]shm.Watch, time.Duration) { return r.in.Arm(watches) }
func (r *receiver) disarm()                                              { r.in.Disarm() }
