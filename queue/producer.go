package queue

import (
	"runtime"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// Producer is a member that sends.
type Producer struct{ member }

// NewProducer joins a queue.
func NewProducer(seat Seat) *Producer {
	p, head := new(Producer), shm.At[header](seat.Memory.Bytes(), 0)
	p.join(seat, &head.push, &head.pop)
	return p
}

// find returns the free slot of the next ticket, and its turn.
func (p *Producer) find() ([]byte, uint64, error) {
	for range p.tries() {
		mem := p.locate()
		s := shm.At[slot](mem, 0)
		turn := s.turn.Load() // [turn]
		ahead, phase := int64(lapOf(turn)-lapOf(p.ticket)), phaseOf(turn)
		switch {
		case ahead == 0 && phase == free:
			return mem, turn, nil
		case ahead > 0 && phase == free:
			p.pass(lapOf(turn) - oneLap)
		case ahead >= 0:
			p.pass(lapOf(turn))
		case phase == void:
			p.skip(s, turn)
		case !owned(turn):
			return nil, 0, flow.ErrFull
		case !p.rescue(s, turn):
			return nil, 0, flow.ErrBusy
		}
	}
	return nil, 0, flow.ErrBusy
}

// Ready reports whether Reserve would find room.
func (p *Producer) Ready() bool {
	_, _, err := p.find()
	return err == nil
}

// Reserve draws a ticket, which fixes the message's place in the order, and
// returns its payload to fill. Commit or Abort must follow.
func (p *Producer) Reserve() ([]byte, error) {
	for range races {
		mem, turn, err := p.find()
		if err != nil {
			return nil, err
		}
		if p.draw(mem, turn, writing) {
			return mem[shm.Line:], nil
		}
	}
	return nil, flow.ErrBusy
}

// Commit sends the first n bytes of what Reserve returned.
func (p *Producer) Commit(n int, stamp int64) error {
	s := shm.At[slot](p.hand, 0)
	s.length.Set(uint64(n))
	s.stamp.Set(uint64(stamp))
	if err := p.release(lapOf(p.turn) | full); err != nil {
		return err
	}
	p.Counts.Count(n, stamp)
	return nil
}

// Abort gives up what Reserve returned. Consumers pass over it.
func (p *Producer) Abort() {
	_ = p.release(lapOf(p.turn) | void) // a slot taken from us is given up too
	p.mine.wake()
	runtime.KeepAlive(p) // this may be the last use of a closed member
}
