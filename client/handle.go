package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// holder is what differs between roles: what they do with their shares. Its
// methods run off the data path, one at a time, under handle.mu.
type holder interface {
	// take starts to use a share, and drop stops. drop may name one never taken.
	take(s *share) error
	drop(id uint64)
	// settle follows each batch of those.
	settle(status *pb.Status)
	// release lets go of what is not a share. No other call follows it.
	release(cause error)
}

// handle is the part that all roles share: one membership, kept by a goroutine.
type handle struct {
	// failure is why the handle is closed. It is set before any memory goes, and
	// is all that the data path reads here.
	failure atomic.Pointer[error]
	// problem is why the registrar cannot serve the handle for now.
	problem atomic.Pointer[error]

	reached atomic.Bool // a registrar has been there

	client  *Client
	request *pb.Open
	holder  holder
	waiters []*waiter

	mu     sync.Mutex
	shares map[uint64]*share
	ready  bool  // the registrar has said that the open is complete
	spoilt error // why the last share could not be taken

	ctx    context.Context // ends with the membership
	cancel context.CancelFunc
	opened chan error
	done   chan struct{}

	sending sync.Mutex
	stream  pb.Registrar_AttachClient // nil between registrars
}

const (
	// registrarPatience is how long an open waits for a registrar that has gone.
	registrarPatience = 5 * time.Second
	// leaverPatience is how long an open waits for a name or a slot to come free:
	// its holder may be dead, and the registrar about to notice.
	leaverPatience = 50 * time.Millisecond
	// closePatience is how long Close waits for the registrar to take note.
	closePatience = 250 * time.Millisecond
)

// open is the one way in, for every role. Each attempt gets a new holder.
func open[H holder](ctx context.Context, c *Client, role pb.Role, name string, spec *pb.Spec, build func(*handle) H) (H, error) {
	var none H
	if role != pb.Role_ROLE_ENDPOINT {
		if err := wire.CheckName(name); err != nil {
			return none, err
		}
	}
	if err := wire.CheckSpec(spec); err != nil {
		return none, public(err)
	}
	request := &pb.Open{Name: name, Role: role, Label: c.name, Spec: spec, Layout: wire.Layout, Enclose: true}
	var lost, refused time.Time // when there was first no registrar, and first no room
	for {
		h := &handle{client: c, request: request, shares: map[uint64]*share{}, opened: make(chan error, 1), done: make(chan struct{})}
		holder := build(h)
		h.holder = holder
		err := h.start(ctx)
		if err == nil {
			return holder, nil
		}
		if lost.IsZero() || h.reached.Load() {
			lost = time.Now()
		}
		crowded := errors.Is(err, ErrInUse) || errors.Is(err, ErrNoSlot)
		if crowded && refused.IsZero() {
			refused = time.Now()
		}
		var wait time.Duration
		switch {
		case errors.Is(err, ErrNoRegistrar) && (c.patient || time.Since(lost) < registrarPatience):
			wait = wire.Retry / 2
		case crowded && time.Since(refused) < leaverPatience:
			wait = leaverPatience / 5
		case reasonOf(err) == pb.Reason_REASON_NOT_FOUND && ctx.Err() == nil: // a listener left in mid-call
			wait = time.Millisecond
		default:
			return none, err
		}
		if !pause(ctx, wait) {
			return none, fmt.Errorf("%w: %w", ctx.Err(), err)
		}
	}
}

func reasonOf(err error) pb.Reason {
	if e, ok := errors.AsType[*wire.Error](err); ok {
		return e.GetReason()
	}
	return pb.Reason_REASON_UNSPECIFIED
}

// start returns when the handle is open, or has failed and is closed.
func (h *handle) start(ctx context.Context) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	if !h.client.remember(h) {
		h.cancel()
		return ErrClosed
	}
	go h.run()
	select {
	case err = <-h.opened:
	case <-ctx.Done():
		err = fmt.Errorf("open %q: %w", h.request.GetName(), ctx.Err())
		if problem := h.problem.Load(); problem != nil {
			err = fmt.Errorf("%w: %w", ctx.Err(), *problem)
		}
		h.abandon()
		return err
	}
	if err != nil {
		h.close(errAbandoned)
	}
	return err
}

// abandon closes a handle that may be in a call that a peer is holding up.
func (h *handle) abandon() {
	closed := make(chan struct{})
	go func() {
		h.close(errAbandoned)
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(wire.Retry):
	}
}

// errAbandoned closes a handle that its user never got.
var errAbandoned = fmt.Errorf("%w: it was never opened", ErrClosed)

// err returns why the handle is closed, or nil.
func (h *handle) err() error {
	if failure := h.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// blame prefers the handle's failure to an error that it may have caused.
func (h *handle) blame(err error) error {
	if failure := h.failure.Load(); failure != nil {
		return *failure
	}
	return err
}

// notify makes the handle's waiting goroutines look again.
func (h *handle) notify() {
	for _, w := range h.waiters {
		w.notify()
	}
}

// end marks the handle, wakes its waiters and releases its memory, in that
// order. A goroutine that is still inside a call finds zeros, then the mark.
func (h *handle) end(cause error) {
	first := h.failure.CompareAndSwap(nil, &cause)
	for _, w := range h.waiters {
		w.close()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if !first {
		return
	}
	h.holder.release(cause)
	for _, s := range h.shares {
		s.close()
	}
	clear(h.shares)
}

// close is end, and then waits briefly for the registrar to free the handle's
// name or slot, so that the caller can open it again at once.
func (h *handle) close(cause error) {
	h.end(cause)
	defer time.AfterFunc(closePatience, h.cancel).Stop()
	h.sending.Lock()
	if h.stream == nil || h.stream.CloseSend() != nil {
		h.cancel()
	}
	h.stream = nil
	h.sending.Unlock()
	select {
	case <-h.done:
	case <-h.ctx.Done():
	}
}
