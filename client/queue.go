package client

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/queue"
	"github.com/mailboxd/mailboxd/shm"
)

// QueueSpec is a queue's shape. The first producer sets it, or a consumer that
// comes earlier and fills in a field. Later members leave it 0, or ask for the
// same Capacity and no larger Size.
type QueueSpec struct {
	// Size is the most bytes in a message: up to 1 GiB, 4,096 by default.
	Size int
	// Capacity is the most messages that wait: up to 65,536. The default is
	// what fits 16 MiB, from 2 to 4,096.
	Capacity int
}

func (s QueueSpec) with(t *pb.Type) *pb.Spec {
	return &pb.Spec{Size: int64(s.Size), Capacity: int64(s.Capacity), Type: t}
}

// Producer sends to a queue. A message that is sent stays until one consumer
// takes it, whatever becomes of the producer.
type Producer struct{ sender }

// Consumer receives from a queue, in the order in which sends were started.
type Consumer struct{ receiver }

// OpenProducer opens a queue for sending, and creates it if need be.
func (c *Client) OpenProducer(ctx context.Context, name string, spec QueueSpec) (*Producer, error) {
	return c.openProducer(ctx, name, spec.with(nil))
}

func (c *Client) openProducer(ctx context.Context, name string, spec *pb.Spec) (*Producer, error) {
	var p *Producer
	_, err := open(ctx, c, pb.Role_ROLE_PRODUCER, name, spec, func(h *handle) *place {
		attempt := &Producer{sender{h: h}}
		attempt.wait.init(h, attempt)
		p = attempt
		return &place{join: func(seat queue.Seat) { attempt.out, attempt.size = queue.NewProducer(seat), seat.Slots.Size }}
	})
	if err != nil {
		return nil, err
	}
	return p, nil
}

// OpenConsumer opens a queue for receiving. It succeeds before any producer exists.
func (c *Client) OpenConsumer(ctx context.Context, name string, spec QueueSpec) (*Consumer, error) {
	return c.openConsumer(ctx, name, spec.with(nil))
}

func (c *Client) openConsumer(ctx context.Context, name string, spec *pb.Spec) (*Consumer, error) {
	var consumer *Consumer
	_, err := open(ctx, c, pb.Role_ROLE_CONSUMER, name, spec, func(h *handle) *place {
		consumer = &Consumer{receiver{h: h}}
		awaited := &awaitedQueue{in: &consumer.in}
		consumer.in = awaited
		consumer.wait.init(h, consumer)
		return &place{join: func(seat queue.Seat) { awaited.arrived.Store(queue.NewConsumer(seat)) }}
	})
	if err != nil {
		return nil, err
	}
	return consumer, nil
}

func (p *Producer) waiter() *waiter { return &p.wait }
func (c *Consumer) waiter() *waiter { return &c.wait }

// Close leaves the queue. An open send is abandoned.
func (p *Producer) Close() error {
	p.h.close(ErrClosed)
	return nil
}

// Close leaves the queue. The message of an open receive counts as lost.
func (c *Consumer) Close() error {
	c.h.close(ErrClosed)
	return nil
}

// place is a queue member's holder.
type place struct {
	join func(queue.Seat)
	seat *queue.Seat
	page *shm.Mapping // which seat.Counts points into
}

func (p *place) take(s *share) error {
	switch {
	case s.deed.GetUse() == pb.Use_USE_QUEUE && p.seat == nil:
		return p.enter(s)
	case s.deed.GetUse() == pb.Use_USE_PAGE && p.seat != nil && p.seat.Counts == nil:
		if err := s.mapToWrite(); err != nil {
			return err
		}
		p.seat.Counts = mailbox.ReaderCounts(s.memory.Bytes(), s.line())
		p.page = s.memory
		p.join(*p.seat)
		return nil
	}
	return s.unexpected()
}

func (p *place) enter(s *share) error {
	if err := s.mapToWrite(); err != nil {
		return err
	}
	if err := queue.Format().Check(s.memory.Bytes()); err != nil {
		return fmt.Errorf("%w: %w; remove the queue with mbctl rm --force", ErrCorrupt, err)
	}
	for i := range queue.MaxMembers {
		if free, err := s.file.Hold(i); err != nil {
			return err
		} else if free {
			alive := func(place int) bool { return s.file.Held(place, 1) }
			p.seat = &queue.Seat{Memory: s.memory, Slots: wire.Slots(s.deed.GetSpec()), Place: i, Alive: alive}
			return nil
		}
	}
	return wire.Errorf(pb.Reason_REASON_NO_SLOT, "all %d places in the queue are taken; close a member", queue.MaxMembers)
}

func (*place) drop(uint64)       {}
func (*place) settle(*pb.Status) {}
func (*place) release(error)     {}

// awaitedQueue is the inlet of a consumer whose queue may not exist yet. It
// steps aside once it does.
type awaitedQueue struct {
	in      *inlet
	arrived atomic.Pointer[queue.Consumer]
}

func (a *awaitedQueue) handOver() bool {
	c := a.arrived.Load()
	if c != nil {
		*a.in = c
	}
	return c != nil
}

func (a *awaitedQueue) Ready() bool { return a.handOver() && (*a.in).Ready() }

func (a *awaitedQueue) Arm(watches []shm.Watch) ([]shm.Watch, time.Duration) {
	if a.handOver() {
		return (*a.in).Arm(watches)
	}
	return watches, 0
}

func (a *awaitedQueue) Take() (flow.Item, error) {
	if a.handOver() {
		return (*a.in).Take()
	}
	return flow.Item{}, ErrEmpty
}

func (*awaitedQueue) Disarm()        {}
func (*awaitedQueue) Release() error { return errNoReceive }
