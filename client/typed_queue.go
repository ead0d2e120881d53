package client

import (
	"context"
	"iter"

	"github.com/mailboxd/mailboxd/shm"
)

// TypedProducer is a Producer whose messages are a T, filled in place.
type TypedProducer[T any] struct{ p *Producer }

// OpenTypedProducer is OpenProducer for messages of type T. See TypedMessage for
// the types that work.
func OpenTypedProducer[T any](ctx context.Context, c *Client, name string, spec QueueSpec) (*TypedProducer[T], error) {
	t, err := sized[T](&spec.Size)
	if err != nil {
		return nil, err
	}
	p, err := c.openProducer(ctx, name, spec.with(t.Type))
	if err != nil {
		return nil, err
	}
	return &TypedProducer[T]{p}, nil
}

func at[T any](buf []byte, err error) (*T, error) {
	if err != nil {
		return nil, err
	}
	return shm.At[T](buf, 0), nil
}

// StartSend waits for room, and returns a T in shared memory to fill.
func (p *TypedProducer[T]) StartSend(ctx context.Context) (*T, error) {
	return at[T](p.p.StartSend(ctx))
}

// TryStartSend is StartSend that returns ErrFull or ErrBusy rather than wait.
func (p *TypedProducer[T]) TryStartSend() (*T, error) { return at[T](p.p.TryStartSend()) }

// FinishSend sends the T.
func (p *TypedProducer[T]) FinishSend() error { return p.p.FinishSend(p.p.size) }

// AbortSend is Producer.AbortSend.
func (p *TypedProducer[T]) AbortSend() { p.p.AbortSend() }

// Send waits for room, and sends a copy of value.
func (p *TypedProducer[T]) Send(ctx context.Context, value T) error {
	slot, err := p.StartSend(ctx)
	return p.fill(slot, &value, err)
}

// TrySend is Send that returns ErrFull or ErrBusy rather than wait.
func (p *TypedProducer[T]) TrySend(value T) error {
	slot, err := p.TryStartSend()
	return p.fill(slot, &value, err)
}

func (p *TypedProducer[T]) fill(slot, value *T, err error) error {
	if err != nil {
		return err
	}
	*slot = *value
	return p.FinishSend()
}

func (p *TypedProducer[T]) waiter() *waiter { return p.p.waiter() }

// Close is Producer.Close.
func (p *TypedProducer[T]) Close() error { return p.p.Close() }

// TypedConsumer is a Consumer whose messages are a T, viewed in place.
type TypedConsumer[T any] struct {
	c    *Consumer
	size int
}

// OpenTypedConsumer is OpenConsumer for messages of type T. Where the queue's
// type differs, it fails with an ErrMismatch that shows both.
func OpenTypedConsumer[T any](ctx context.Context, c *Client, name string, spec QueueSpec) (*TypedConsumer[T], error) {
	t, err := sized[T](&spec.Size)
	if err != nil {
		return nil, err
	}
	consumer, err := c.openConsumer(ctx, name, spec.with(t.Type))
	if err != nil {
		return nil, err
	}
	return &TypedConsumer[T]{consumer, t.size}, nil
}

// StartReceive is Consumer.StartReceive.
func (c *TypedConsumer[T]) StartReceive(ctx context.Context) (TypedMessage[T], error) {
	m, err := c.c.StartReceive(ctx)
	return start[T](&c.c.receiver, c.size, m, err)
}

// TryStartReceive is Consumer.TryStartReceive.
func (c *TypedConsumer[T]) TryStartReceive() (TypedMessage[T], error) {
	m, err := c.c.TryStartReceive()
	return start[T](&c.c.receiver, c.size, m, err)
}

// FinishReceive is Consumer.FinishReceive.
func (c *TypedConsumer[T]) FinishReceive() error { return c.c.FinishReceive() }

// Receive waits for the next message, and returns a copy of its value.
func (c *TypedConsumer[T]) Receive(ctx context.Context) (T, error) {
	m, err := c.StartReceive(ctx)
	return finish(&c.c.receiver, m, err)
}

// TryReceive is Receive that returns ErrEmpty or ErrBusy rather than wait.
func (c *TypedConsumer[T]) TryReceive() (T, error) {
	m, err := c.TryStartReceive()
	return finish(&c.c.receiver, m, err)
}

// Messages is Consumer.Messages.
func (c *TypedConsumer[T]) Messages(ctx context.Context) iter.Seq2[TypedMessage[T], error] {
	return messages(ctx, c.StartReceive, c.FinishReceive)
}

func (c *TypedConsumer[T]) waiter() *waiter { return c.c.waiter() }

// Close is Consumer.Close.
func (c *TypedConsumer[T]) Close() error { return c.c.Close() }
