package client

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mailboxd/mailboxd/channel"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Listener takes the calls to a name.
type Listener struct {
	h       *handle
	waiting atomic.Bool // backlog is not empty
	wait    waiter

	// These are under h.mu.
	halves  map[uint64]*share // inbound sockets whose outbound ones are to come
	backlog []call
}

// call is a conversation that has not been accepted.
type call struct {
	id     uint64
	spec   *pb.Spec
	parcel *channel.Parcel
}

// Listen makes this process the one listener of a name. spec is for the
// endpoints that Accept returns.
func (c *Client) Listen(ctx context.Context, name string, spec ChannelSpec) (*Listener, error) {
	return open(ctx, c, pb.Role_ROLE_LISTENER, name, spec.proto(), func(h *handle) *Listener {
		l := &Listener{h: h, halves: map[uint64]*share{}}
		l.wait.init(h, l)
		return l
	})
}

// Accept waits for a call, and returns its endpoint, which outlives the listener.
// Where that fails for lack of memory or quota, the call stays for the next Accept.
func (l *Listener) Accept(ctx context.Context) (*Endpoint, error) {
	if err := l.wait.wait(ctx); err != nil {
		return nil, err
	}
	var next call
	if err := l.h.locked(func() { next = l.backlog[0] }); err != nil {
		return nil, err
	}
	holder, err := open(ctx, l.h.client, pb.Role_ROLE_ENDPOINT, l.h.request.GetName(), next.spec, newRingHolder)
	if err != nil {
		return nil, err
	}
	if err := l.h.locked(func() {
		l.backlog = slices.Delete(l.backlog, 0, 1)
		l.waiting.Store(len(l.backlog) > 0)
	}); err != nil {
		holder.h.close(errAbandoned)
		return nil, err
	}
	return holder.begin(next.parcel, func() { l.h.report(&pb.Report{Released: []uint64{next.id}}) })
}

// Close stops listening, and cancels the calls that were not accepted.
func (l *Listener) Close() error {
	l.h.close(ErrClosed)
	return nil
}

func (l *Listener) take(s *share) error {
	switch in := l.halves[s.deed.GetParent()]; {
	case s.deed.GetUse() == pb.Use_USE_INBOUND:
		l.halves[s.id()] = s
	case s.deed.GetUse() == pb.Use_USE_OUTBOUND && in != nil:
		delete(l.halves, in.id())
		spec := in.deed.GetSpec()
		l.backlog = append(l.backlog, call{in.id(), spec, channel.NewParcel(in.file, s.file, termsOf(l.h.request.GetName(), spec))})
		l.waiting.Store(true)
	default:
		return s.unexpected()
	}
	return nil
}

func (*Listener) drop(uint64) {}

// settle closes the sockets whose other halves could not be taken.
func (l *Listener) settle(*pb.Status) {
	for _, s := range l.halves {
		s.close()
	}
	clear(l.halves)
}

func (l *Listener) release(error) {
	l.settle(nil)
	for _, c := range l.backlog {
		c.parcel.Cancel()
	}
	l.backlog = nil
}

func (l *Listener) waiter() *waiter                                    { return &l.wait }
func (l *Listener) poll() (bool, error)                                { return l.waiting.Load(), l.h.err() }
func (*Listener) arm(watches []shm.Watch) ([]shm.Watch, time.Duration) { return watches, 0 }
func (*Listener) disarm()                                              {}
