package client

import (
	"context"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/layout"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// StartSendValue is StartSend for a T, which is filled in place and sent by
// FinishSendValue. Each message of a channel may have its own type; see
// TypedMessage for those that work.
func StartSendValue[T any](ctx context.Context, e *Endpoint) (*T, error) {
	return startValue[T](e, func() ([]byte, error) { return e.StartSend(ctx) })
}

// TryStartSendValue is StartSendValue that returns ErrFull rather than wait.
func TryStartSendValue[T any](e *Endpoint) (*T, error) { return startValue[T](e, e.TryStartSend) }

func startValue[T any](e *Endpoint, start func() ([]byte, error)) (*T, error) {
	p, err := payloadOf[T]()
	if err != nil {
		return nil, err
	}
	if p.size > e.size {
		return nil, errLength(p.size, e.size)
	}
	slot, err := at[T](start())
	if err == nil {
		e.value = p
	}
	return slot, err
}

// FinishSendValue sends the value of StartSendValue, under a label as for
// FinishSendAs. The label may be empty.
func (e *Endpoint) FinishSendValue(label string) error {
	if e.value == nil {
		return e.holder.h.blame(errNoSend)
	}
	return e.finishTagged(channel.Tag{Label: label, Kind: e.value.hash}, e.value.size)
}

// SendValue waits for room, and sends a copy of value. The label may be empty.
func SendValue[T any](ctx context.Context, e *Endpoint, label string, value T) error {
	slot, err := StartSendValue[T](ctx, e)
	if err != nil {
		return err
	}
	defer e.AbortSend()
	*slot = value
	return e.FinishSendValue(label)
}

// StartReceiveValue is StartReceive for a T, which is viewed in place until
// FinishReceive. A message of another type gives ErrMismatch, and stays.
func StartReceiveValue[T any](ctx context.Context, e *Endpoint) (TypedMessage[T], error) {
	return receiveValue[T](e, func() (channel.Tag, error) { return e.peek(ctx) })
}

// TryStartReceiveValue is StartReceiveValue that returns ErrEmpty rather than wait.
func TryStartReceiveValue[T any](e *Endpoint) (TypedMessage[T], error) {
	return receiveValue[T](e, e.tryPeek)
}

func receiveValue[T any](e *Endpoint, peek func() (channel.Tag, error)) (TypedMessage[T], error) {
	p, err := payloadOf[T]()
	if err != nil {
		return TypedMessage[T]{}, err
	}
	tag, err := peek()
	if err == nil && tag.Kind != p.hash {
		err = wire.Errorf(pb.Reason_REASON_MISMATCH, "the next message (label %q) was not sent as %s; use the same type on both sides",
			tag.Label, layout.String(p.Type))
	}
	if err != nil {
		return TypedMessage[T]{}, err
	}
	m, err := e.TryStartReceive()
	return start[T](&e.receiver, p.size, m, err)
}

// ReceiveValue waits for the next message, and returns a copy of its value.
func ReceiveValue[T any](ctx context.Context, e *Endpoint) (T, error) {
	m, err := StartReceiveValue[T](ctx, e)
	return finish(&e.receiver, m, err)
}
