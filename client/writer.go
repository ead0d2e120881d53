package client

import (
	"context"

	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Spec is a mailbox's shape. A field that is 0 gets what the policy declares,
// else its default.
type Spec struct {
	// Size is the most bytes in a value: up to 1 GiB, 4,096 by default.
	Size int
	// Readers is the most readers at a time: up to 1,024. The default is 8, or
	// as many as are waiting. The mailbox takes Readers+2 times Size of memory.
	Readers int
}

// Writer publishes a mailbox's values. It never waits for a reader.
type Writer struct {
	h       *handle
	core    *mailbox.Writer
	size    int
	writing bool
	scratch []byte
}

// OpenWriter makes this process the writer of a mailbox, which it creates if need
// be. Readers that are open follow the new writer by themselves.
func (c *Client) OpenWriter(ctx context.Context, name string, spec Spec) (*Writer, error) {
	return c.openWriter(ctx, name, spec, nil)
}

func (c *Client) openWriter(ctx context.Context, name string, spec Spec, t *pb.Type) (*Writer, error) {
	asked := &pb.Spec{Size: int64(spec.Size), Readers: int64(spec.Readers), Type: t}
	r, err := open(ctx, c, pb.Role_ROLE_WRITER, name, asked, newRoster)
	if err != nil {
		return nil, err
	}
	return &Writer{h: r.h, core: r.core, size: r.geometry.Size}, nil
}

// Size returns the most bytes that a value can have.
func (w *Writer) Size() int { return w.size }

// StartWrite returns Size bytes of shared memory to fill, aligned to 64. They
// hold an older value or zeros, and are the caller's until FinishWrite or
// AbortWrite; a second call returns the same bytes. On a closed handle they are
// private, and FinishWrite fails.
func (w *Writer) StartWrite() []byte {
	w.writing = true
	if w.h.failure.Load() != nil {
		return w.private()
	}
	return w.core.Buffer()
}

// private stands in for a buffer: a writer whose pages are gone no longer knows
// which buffers its readers hold.
func (w *Writer) private() []byte {
	if w.scratch == nil {
		w.scratch = shm.Aligned(w.size)
	}
	return w.scratch
}

// StartUpdate is StartWrite with a copy of this writer's last value at the start
// of the buffer. It returns that value's length too, which is 0 before the first.
func (w *Writer) StartUpdate() (buf []byte, n int) {
	buf = w.StartWrite()
	return buf, copy(buf, w.core.Latest())
}

// FinishWrite publishes the first n bytes of the buffer. After ErrLength the
// write is still open.
func (w *Writer) FinishWrite(n int) error {
	if !w.writing || uint(n) > uint(w.size) || w.h.failure.Load() != nil {
		return w.refuse(n)
	}
	w.writing = false
	w.core.Knock()
	w.core.Publish(n, shm.Now())
	return w.h.err() // a Close meanwhile may have taken the memory first
}

func (w *Writer) refuse(n int) error {
	if !w.writing {
		return w.h.blame(errNoWrite)
	}
	return w.h.blame(errLength(n, w.size))
}

// AbortWrite abandons the open write, if there is one. Readers see none of it.
func (w *Writer) AbortWrite() { w.writing = false }

// Publish copies a value into the mailbox.
func (w *Writer) Publish(value []byte) error {
	if len(value) > w.size {
		return errLength(len(value), w.size)
	}
	return w.FinishWrite(copy(w.StartWrite(), value))
}

// Close gives up the mailbox. Readers keep the last value.
func (w *Writer) Close() error {
	w.h.close(ErrClosed)
	return nil
}
