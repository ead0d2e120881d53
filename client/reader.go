package client

import (
	"bytes"
	"context"
	"iter"
	"time"

	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Reader reads a mailbox's latest value. It never waits for the writer unless
// asked to, and follows the mailbox from one writer to the next.
type Reader struct {
	h       *handle
	core    mailbox.Reader
	seen    uint64 // the Seq last returned
	reading bool
	misused bool // the last StartRead came during a read

	follower *follower
	wait     waiter
}

// OpenReader opens a mailbox for reading. It succeeds before any writer exists.
func (c *Client) OpenReader(ctx context.Context, name string) (*Reader, error) {
	return c.openReader(ctx, name, nil)
}

func (c *Client) openReader(ctx context.Context, name string, t *pb.Type) (*Reader, error) {
	f, err := open(ctx, c, pb.Role_ROLE_READER, name, &pb.Spec{Type: t}, func(h *handle) *follower {
		r := &Reader{h: h}
		r.follower = &follower{reader: r}
		r.wait.init(h, r)
		return r.follower
	})
	if err != nil {
		return nil, err
	}
	return f.reader, nil
}

// StartRead returns the latest complete value, whose Data stays as it is until
// FinishRead. ok is false where there is none; Err then says whether that is for
// any reason other than that none has been published.
func (r *Reader) StartRead() (m Message, ok bool) {
	if r.misused = r.reading; r.reading {
		return Message{}, false
	}
	if !r.core.Idle() {
		if r.core.Take(); r.core.Evicted() {
			return Message{}, false
		}
	}
	v := &r.core.Value
	if v.Seq == 0 || r.h.failure.Load() != nil {
		return Message{}, false
	}
	fresh, skipped := v.Seq != r.seen, uint64(0)
	if fresh && r.seen != 0 {
		skipped = v.Seq - r.seen - 1
	}
	r.seen, r.reading = v.Seq, true
	return Message{Data: v.Data, Seq: v.Seq, Fresh: fresh, Skipped: skipped, stamp: v.Stamp}, true
}

// FinishRead ends the open read, if there is one.
func (r *Reader) FinishRead() { r.reading = false }

// Err returns what is wrong with the handle, or nil. ErrClosed and ErrEvicted
// also mean that a read that was open may have seen its bytes change. ErrMismatch
// and ErrNoSlot are about the present writer: the reader keeps the value that it
// had, and goes on by itself when the cause has gone.
func (r *Reader) Err() error {
	if err := r.trouble(); err != nil || !r.misused {
		return err
	}
	return errInRead
}

func (r *Reader) trouble() error {
	switch problem := r.h.problem.Load(); {
	case r.core.Evicted():
		return r.h.blame(errUnseated)
	case problem != nil:
		return r.h.blame(*problem)
	}
	return r.h.err()
}

// Wait sleeps until there is a value that r has not seen. Where there is none and
// Err has an error, it returns that.
func (r *Reader) Wait(ctx context.Context) error { return r.wait.wait(ctx) }

func (r *Reader) waiter() *waiter { return &r.wait }

func (r *Reader) poll() (bool, error) {
	news := false
	switch {
	case r.reading: // taking would give the open read's buffer back
		news = r.core.Ready()
	case r.core.Idle():
	case r.core.Delivered(): // left to StartRead, so that the metrics time the read
		news = true
	default:
		r.core.Take()
	}
	if (news || r.core.Value.Seq != r.seen) && !r.core.Evicted() {
		return true, r.h.err()
	}
	return false, r.trouble()
}

func (r *Reader) arm(watches []shm.Watch) ([]shm.Watch, time.Duration) { return r.core.Arm(watches) }
func (r *Reader) disarm()                                              { r.core.Disarm() }

// next is Wait and StartRead.
func (r *Reader) next(ctx context.Context) (Message, error) {
	if r.reading {
		return Message{}, r.h.blame(errInRead)
	}
	for {
		if err := r.Wait(ctx); err != nil {
			return Message{}, err
		}
		if m, _ := r.StartRead(); m.Fresh {
			return m, nil
		}
		r.FinishRead()
	}
}

// Messages yields each fresh value as it comes, valid for that turn of the loop.
// It ends after it has yielded an error, such as that of ctx.
func (r *Reader) Messages(ctx context.Context) iter.Seq2[Message, error] {
	return messages(ctx, r.next, func() error { r.FinishRead(); return nil })
}

// Latest returns a copy of the latest value, or ErrEmpty where there is none yet.
func (r *Reader) Latest() (Message, error) {
	m, ok := r.StartRead()
	if !ok {
		if err := r.Err(); err != nil {
			return Message{}, err
		}
		return Message{}, ErrEmpty
	}
	return r.own(m)
}

// Next waits for a value that r has not seen, and returns a copy of it.
func (r *Reader) Next(ctx context.Context) (Message, error) {
	m, err := r.next(ctx)
	if err != nil {
		return Message{}, err
	}
	return r.own(m)
}

// own copies the open read's value, and finishes the read.
func (r *Reader) own(m Message) (Message, error) {
	m.Data = bytes.Clone(m.Data)
	if err := r.finishCopy(); err != nil {
		return Message{}, err
	}
	return m, nil
}

// finishCopy finishes a read, and fails if its bytes may have changed meanwhile.
func (r *Reader) finishCopy() error {
	r.FinishRead()
	if shm.LoadFence(); r.core.Evicted() {
		return r.h.blame(errUnseated)
	}
	return r.h.err()
}

// WriterAlive reports whether the mailbox has a writer that has neither closed
// nor died. One that is stopped is alive: Message.Age tells of that. The answer
// comes from the kernel, so it holds with no registrar and costs a system call.
// Any goroutine may ask.
func (r *Reader) WriterAlive() bool { return r.follower.writerAlive() }

// Close gives up the reader's slot.
func (r *Reader) Close() error {
	r.h.close(ErrClosed)
	return nil
}

// messages is the loop over start and finish, for every kind.
func messages[M any](ctx context.Context, start func(context.Context) (M, error), finish func() error) iter.Seq2[M, error] {
	return func(yield func(M, error) bool) {
		var none M
		turn := func(m M) (more bool, err error) {
			defer func() { err = finish() }()
			return yield(m, nil), nil
		}
		for more := true; more; {
			m, err := start(ctx)
			if err == nil {
				more, err = turn(m)
			}
			if err != nil && more {
				yield(none, err)
				return
			}
		}
	}
}
