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
	// While quiet and stirred are both 0, last is the latest value.
	quiet   *shm.Word64
	stirred shm.Word64
	last    Message // as a second read of it gives it
	reading bool
	misused bool // the last StartRead came during a read

	h    *handle
	core mailbox.Reader

	follower *follower
	wait     waiter
}

// OpenReader opens a mailbox for reading. It succeeds before any writer exists.
func (c *Client) OpenReader(ctx context.Context, name string) (*Reader, error) {
	return c.openReader(ctx, name, nil)
}

func (c *Client) openReader(ctx context.Context, name string, t *pb.Type) (*Reader, error) {
	f, err := open(ctx, c, pb.Role_ROLE_READER, name, &pb.Spec{Type: t}, func(h *handle) *follower {
		r := &Reader{h: h, quiet: unquiet}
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
func (r *Reader) StartRead() (Message, bool) { return r.startRead((*Reader).look) }

// startRead is the whole of a read that finds nothing new. It has to be inlined,
// or returning a Message costs several times more than the rest. The compiler's
// budget allows that only if the call to look comes through a parameter.
func (r *Reader) startRead(look func(*Reader) (Message, bool)) (Message, bool) {
	if r.reading || r.quiet.Load()|r.stirred.Load() != 0 {
		return look(r)
	}
	r.reading = true
	return r.last, true
}

// unquiet is Reader.quiet where the next read must look.
var unquiet = func() *shm.Word64 {
	w := new(shm.Word64)
	w.Store(1)
	return w
}()

// stir follows an offer, and comes before the handle's memory goes. It is safe anywhere.
func (r *Reader) stir() { r.stirred.Store(1) }

func (r *Reader) look() (Message, bool) {
	r.quiet = unquiet
	if r.misused = r.reading; r.reading {
		return Message{}, false
	}
	if r.stirred.Load() != 0 {
		r.stirred.Store(0) // before the look at what it announces
	}
	r.core.Take()
	v := &r.core.Value
	if v.Seq == 0 || r.core.Evicted() || r.h.failure.Load() != nil {
		return Message{}, false
	}
	seen, skipped := r.last.Seq, uint64(0)
	if seen != 0 && seen != v.Seq {
		skipped = v.Seq - seen - 1
	}
	r.last.Data, r.last.Seq, r.last.stamp = v.Data, v.Seq, v.Stamp
	if quiet := r.core.Quiet(); quiet != nil {
		r.quiet = quiet
	}
	r.reading = true
	return Message{Data: v.Data, Seq: v.Seq, Fresh: v.Seq != seen, Skipped: skipped, stamp: v.Stamp}, true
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
		r.quiet = unquiet // Ready sees an offer before its stir
		news = r.core.Ready()
	case r.core.Idle():
	case r.core.Delivered(): // left to StartRead, so that the metrics time the read
		news = true
	default:
		r.quiet = unquiet
		r.core.Take()
	}
	if (news || r.core.Value.Seq != r.last.Seq) && !r.core.Evicted() {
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
	if r.core.Evicted() {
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
