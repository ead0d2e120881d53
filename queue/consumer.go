package queue

import (
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// Consumer is a member that receives.
type Consumer struct{ member }

// NewConsumer joins a queue.
func NewConsumer(seat Seat) *Consumer {
	c, head := new(Consumer), shm.At[header](seat.Memory.Bytes(), 0)
	c.join(seat, &head.pop, &head.push)
	return c
}

// find returns the full slot of the next ticket, and its turn.
func (c *Consumer) find() ([]byte, uint64, error) {
	for range c.tries() {
		mem := c.locate()
		s := shm.At[slot](mem, 0)
		turn := s.turn.Load() // [turn]
		ahead, phase := int64(lapOf(turn)-lapOf(c.ticket)), phaseOf(turn)
		switch {
		case ahead == 0 && phase == full:
			return mem, turn, nil
		case ahead >= 0 && phase == reading:
			c.pass(lapOf(turn))
		case ahead > 0:
			c.pass(lapOf(turn) - oneLap)
		case ahead == 0 && phase == void:
			c.skip(s, turn)
		case ahead < 0 || phase != writing:
			// Tickets are drawn in order, so no later one has been.
			return nil, 0, flow.ErrEmpty
		case !c.rescue(s, turn):
			return nil, 0, flow.ErrBusy
		}
	}
	return nil, 0, flow.ErrBusy
}

// Ready reports whether Take would find a message.
func (c *Consumer) Ready() bool {
	_, _, err := c.find()
	return err == nil
}

// Take claims the oldest message. Release must follow.
func (c *Consumer) Take() (flow.Item, error) {
	for range races {
		mem, turn, err := c.find()
		if err != nil {
			return flow.Item{}, err
		}
		shm.Prefetch(&mem[shm.Line])
		if !c.draw(mem, turn, reading) {
			continue
		}
		s := shm.At[slot](mem, 0)
		data, ok := flow.Payload(mem, s.length.Get())
		if !ok {
			c.Counts.Faults.Add(1)
			_ = c.Release() // it could only fail with the same error
			return flow.Item{}, flow.ErrCorrupt
		}
		stamp := int64(s.stamp.Get())
		c.Counts.Receive(len(data), stamp)
		return flow.Item{Data: data, Stamp: stamp}, nil
	}
	return flow.Item{}, flow.ErrBusy
}

// Release gives the slot of the message taken back to the producers.
func (c *Consumer) Release() error { return c.release(lapOf(c.turn) + oneLap) }
