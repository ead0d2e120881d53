package client

import (
	"cmp"
	"context"
	"iter"

	"github.com/mailboxd/mailboxd/shm"
)

// TypedWriter is a Writer whose values are a T, filled in place.
type TypedWriter[T any] struct{ w *Writer }

// OpenTypedWriter is OpenWriter for values of type T. See TypedMessage for the
// types that work.
func OpenTypedWriter[T any](ctx context.Context, c *Client, name string, spec Spec) (*TypedWriter[T], error) {
	p, err := sized[T](&spec.Size)
	if err != nil {
		return nil, err
	}
	w, err := c.openWriter(ctx, name, spec, p.Type)
	if err != nil {
		return nil, err
	}
	return &TypedWriter[T]{w}, nil
}

// StartWrite returns a T in shared memory. It holds an older value or zeros.
func (w *TypedWriter[T]) StartWrite() *T { return shm.At[T](w.w.StartWrite(), 0) }

// StartUpdate returns a T in shared memory that is a copy of this writer's last
// value, or zeros before the first.
func (w *TypedWriter[T]) StartUpdate() *T {
	buf, n := w.w.StartUpdate()
	clear(buf[n:])
	return shm.At[T](buf, 0)
}

// FinishWrite publishes the T.
func (w *TypedWriter[T]) FinishWrite() error { return w.w.FinishWrite(w.w.size) }

// AbortWrite is Writer.AbortWrite.
func (w *TypedWriter[T]) AbortWrite() { w.w.AbortWrite() }

// Publish copies a value into the mailbox.
func (w *TypedWriter[T]) Publish(value T) error {
	*w.StartWrite() = value
	return w.FinishWrite()
}

// Close is Writer.Close.
func (w *TypedWriter[T]) Close() error { return w.w.Close() }

// TypedReader is a Reader whose values are a T, viewed in place.
type TypedReader[T any] struct {
	r       *Reader
	size    int
	corrupt bool // the last value was not a T
}

// OpenTypedReader is OpenReader for values of type T. Where the writer's type
// differs, it fails with an ErrMismatch that shows both; if that writer comes
// later, Wait and Err give the same error.
func OpenTypedReader[T any](ctx context.Context, c *Client, name string) (*TypedReader[T], error) {
	p, err := payloadOf[T]()
	if err != nil {
		return nil, err
	}
	r, err := c.openReader(ctx, name, p.Type)
	if err != nil {
		return nil, err
	}
	return &TypedReader[T]{r: r, size: p.size}, nil
}

// StartRead is Reader.StartRead.
func (r *TypedReader[T]) StartRead() (m TypedMessage[T], ok bool) {
	raw, ok := r.r.StartRead()
	if !ok {
		return m, false
	}
	return r.view(raw)
}

func (r *TypedReader[T]) view(raw Message) (TypedMessage[T], bool) {
	m, ok := view[T](raw, r.size)
	if r.corrupt = !ok; !ok {
		r.FinishRead()
	}
	return m, ok
}

// FinishRead is Reader.FinishRead.
func (r *TypedReader[T]) FinishRead() { r.r.FinishRead() }

// Err is Reader.Err.
func (r *TypedReader[T]) Err() error {
	if r.corrupt {
		return cmp.Or(r.r.Err(), errWrongSize)
	}
	return r.r.Err()
}

// Wait is Reader.Wait.
func (r *TypedReader[T]) Wait(ctx context.Context) error { return r.r.Wait(ctx) }

func (r *TypedReader[T]) waiter() *waiter { return r.r.waiter() }

func (r *TypedReader[T]) next(ctx context.Context) (m TypedMessage[T], err error) {
	raw, err := r.r.next(ctx)
	if err != nil {
		return m, err
	}
	if m, ok := r.view(raw); ok {
		return m, nil
	}
	return m, errWrongSize
}

// Messages is Reader.Messages.
func (r *TypedReader[T]) Messages(ctx context.Context) iter.Seq2[TypedMessage[T], error] {
	return messages(ctx, r.next, func() error { r.FinishRead(); return nil })
}

// Latest returns a copy of the latest value, or ErrEmpty where there is none yet.
func (r *TypedReader[T]) Latest() (T, error) {
	m, ok := r.StartRead()
	if !ok {
		return r.own(m, cmp.Or(r.Err(), ErrEmpty))
	}
	return r.own(m, nil)
}

// Next waits for a value that r has not seen, and returns a copy of it.
func (r *TypedReader[T]) Next(ctx context.Context) (T, error) { return r.own(r.next(ctx)) }

func (r *TypedReader[T]) own(m TypedMessage[T], err error) (T, error) {
	if err == nil {
		value := *m.Value
		if err = r.r.finishCopy(); err == nil {
			return value, nil
		}
	}
	return *new(T), err
}

// WriterAlive is Reader.WriterAlive.
func (r *TypedReader[T]) WriterAlive() bool { return r.r.WriterAlive() }

// Close is Reader.Close.
func (r *TypedReader[T]) Close() error { return r.r.Close() }
