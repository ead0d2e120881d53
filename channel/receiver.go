package channel

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// Receiver is the half of an end that receives. One goroutine at a time calls it.
type Receiver struct {
	sleeper
	end *End

	slots []byte // of the ring being read; nil between rings
	shape flow.Slots
	next  uint64 // the index of the next message in that ring
	index int    // next modulo its capacity
	taken uint64 // header.taken
	tag   Tag    // of the message last looked at
	err   error  // why the lane is over
	// labels are the last few seen, so that those in use cost no allocation.
	labels [8]string
	// unsent is the acknowledgement that the socket had no room for.
	unsent *record

	// mu guards changes to lane and memory, for Close on another goroutine.
	mu     sync.Mutex
	lane   record // the ring and the socket being read
	memory *shm.Mapping
	socket *watched
	shut   bool
}

// watched is a lane's socket, and what its goroutine has seen there.
type watched struct {
	*shm.Socket
	mail, hungUp atomic.Bool
}

// follow makes r the lane's continuation, and takes over its descriptors.
func (in *Receiver) follow(r *record) error {
	defer r.close()
	if r.Over != "" {
		return errorOf(r.Over)
	}
	if r.Socket {
		s, err := r.socket.Socket()
		if err != nil {
			return fmt.Errorf("%w: %w", flow.ErrCorrupt, err)
		}
		in.lane.socket.Close()
		w := &watched{Socket: s}
		w.mail.Store(true)
		in.socket, in.lane.Socket, in.lane.socket, r.socket = w, true, r.socket, nil
		go s.Watch(func() {
			w.hungUp.Store(s.HungUp())
			w.mail.Store(true)
			in.end.notify()
		})
	}
	if r.Ring == nil {
		return nil
	}
	memory, err := r.Ring.open(r.ring, false)
	if err != nil {
		return err
	}
	in.memory, in.lane.Ring, in.lane.ring, r.ring = memory, r.Ring, r.ring, nil
	in.slots, in.shape = memory.Bytes()[headerSize:], r.Ring.slots()
	in.next, in.index = r.Ring.Next, int(r.Ring.Next%uint64(r.Ring.Capacity))
	in.face(&shm.At[header](memory.Bytes(), 0).sending)
	// A waiter may have armed for the last ring. The socket's goroutine will not
	// tell it: the poller drops the event of a record that has been read.
	in.end.notify()
	in.end.head.reading.Set(r.Ring.ID)
	in.end.head.received.Position.Set(in.next)
	if in.theirs.over.Load() != 0 {
		return nil // nobody is left to acknowledge to
	}
	own := in.end.own
	in.unsent = &record{Ring: own.ref(0), ring: own.File, Ack: &ack{Of: r.Ring.ID, Base: in.taken - in.next}}
	in.acknowledge()
	return memory.Populate()
}

// acknowledge shows the sender where this end counts what it has taken.
func (in *Receiver) acknowledge() {
	if err := in.unsent.send(in.socket.Socket); !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.ETOOMANYREFS) {
		in.unsent = nil
	}
}

func (in *Receiver) leaveRing() {
	in.memory.Retire()
	in.lane.ring.Close()
	in.memory, in.lane.Ring, in.lane.ring, in.slots, in.unsent = nil, nil, nil, nil, nil
	in.face(nil)
}

// front returns the slot of the next message in the current ring, or nil.
func (in *Receiver) front() []byte {
	if in.slots != nil {
		if mem := in.shape.At(in.slots, in.index); shm.At[slot](mem, 0).number.Load() == in.next+1 { // [number]
			return mem
		}
	}
	return nil
}

// find returns the slot of the next message, following the lane as needed.
// Between rings, it asks the socket only once that has mail, or if sure is set.
func (in *Receiver) find(sure bool) ([]byte, error) {
	for budget := 1024; budget > 0; budget-- {
		if mem := in.front(); mem != nil {
			return mem, nil
		}
		if in.err != nil {
			return nil, in.err
		}
		// Each of these is final, and is loaded before the last look at the ring.
		broken := in.end.Sender.failure.Load()
		over := in.slots == nil || in.theirs.over.Load() != 0 || in.socket.hungUp.Load() // [over]
		switch {
		case !over && broken == nil:
			if in.unsent != nil {
				in.acknowledge()
			}
			return nil, flow.ErrEmpty
		case in.front() != nil:
		case !over:
			// Nobody reads our lane and yet the ring that we read goes on: a
			// linker died having joined one lane only.
			in.fail(*broken)
		case in.slots == nil && !in.socket.mail.Swap(false) && !sure:
			return nil, flow.ErrEmpty
		default:
			if err := in.turn(); errors.Is(err, syscall.EAGAIN) {
				return nil, flow.ErrEmpty
			} else if errors.Is(err, syscall.EMFILE) { // the record is still there
				in.socket.mail.Store(true)
				return nil, err
			} else if err != nil {
				in.fail(err)
			}
			budget -= len(in.slots) >> 20 // a large ring takes long to map
		}
	}
	return nil, flow.ErrBusy
}

// turn leaves a ring that is over and read, and acts on the next record.
func (in *Receiver) turn() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.shut {
		return os.ErrClosed
	}
	in.leaveRing()
	r, err := receive(in.socket.Socket, false)
	if err != nil {
		return err
	}
	in.socket.mail.Store(true)
	if r.Terms != nil { // its sender died before the message that was to carry it
		discard(r, causeCancelled)
		return nil
	}
	return in.follow(r)
}

// fail ends the conversation in both directions.
func (in *Receiver) fail(err error) {
	lane := in.surrender()
	if lane == nil {
		err = os.ErrClosed // the rest follows from that
	} else if errors.Is(err, ErrEnded) {
		err = in.end.session.peerEnded()
	}
	in.err, in.slots, in.unsent = err, nil, nil
	in.face(nil)
	in.end.Sender.fail(err)
	if lane != nil {
		discard(lane, causeOf(err))
		in.mine.stop()
	}
}

// surrender gives up the lane, once. It is safe on any goroutine.
func (in *Receiver) surrender() *record {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.shut {
		return nil
	}
	in.shut = true
	in.memory.Retire()
	if in.socket != nil {
		in.socket.mail.Store(true) // for a waiter between rings
		in.end.notify()
	}
	lane := in.lane
	return &lane
}

// rest gives up the lane, and returns the record by which another can go on.
func (in *Receiver) rest() *record {
	lane := in.surrender()
	if lane == nil {
		return &record{Over: causeOf(in.err)}
	}
	if lane.Ring != nil {
		lane.Ring.Next = in.next
	}
	in.mine.stop() // so that the sender looks out for the next receiver
	return lane
}

// Ready reports whether Peek has a message or an error to return.
func (in *Receiver) Ready() bool {
	_, err := in.find(false)
	return err != flow.ErrEmpty //nolint:errorlint // never wrapped, and this runs in spin loops
}

// Arm asks for a wake, and adds the word to sleep on. The caller then checks
// Ready, sleeps at most for limit unless that is 0, and calls Disarm.
func (in *Receiver) Arm(watches []shm.Watch) (_ []shm.Watch, limit time.Duration) {
	_, _ = in.find(false) // so that the word belongs to the ring that Ready looks at
	if in.unsent != nil {
		limit = 20 * time.Millisecond
	}
	return in.arm(watches), limit
}

// Peek returns the tag of the next message, and leaves the message there.
func (in *Receiver) Peek() (Tag, error) {
	_, err := in.peek()
	return in.tag, err
}

func (in *Receiver) peek() ([]byte, error) {
	session := in.end.session
	if session != nil && in.err == nil {
		if err := session.mayReceive(); err != nil {
			return nil, err
		}
	}
	mem, err := in.find(true)
	if err != nil {
		return nil, err
	}
	shm.Prefetch(&mem[shm.Line])
	s := shm.At[slot](mem, 0)
	in.tag.Kind = s.kind.Get()
	if label := s.labelBytes(); string(label) != in.tag.Label {
		in.tag.Label = in.intern(label)
	}
	return mem, nil
}

// intern returns a label as a string, without allocating for one that is known.
func (in *Receiver) intern(label []byte) string {
	if known, ok := in.end.session.expects(label); ok {
		return known
	}
	for _, known := range &in.labels {
		if known == string(label) {
			return known
		}
	}
	copy(in.labels[1:], in.labels[:])
	in.labels[0] = string(label)
	return in.labels[0]
}

// Tag returns the tag of the message last taken or peeked at.
func (in *Receiver) Tag() Tag { return in.tag }

// Take returns the next message, which must not be an end. Release must follow.
func (in *Receiver) Take() (flow.Item, error) {
	mem, err := in.peek()
	if err != nil {
		return flow.Item{}, err
	}
	if in.tag.Kind == KindEnd {
		return flow.Item{}, ErrKind
	}
	return in.take(mem)
}

func (in *Receiver) take(mem []byte) (flow.Item, error) {
	s := shm.At[slot](mem, 0)
	data, ok := flow.Payload(mem, s.length.Get())
	var err error
	if !ok {
		err = fmt.Errorf("%w: a message longer than its slot", flow.ErrCorrupt)
	} else if in.end.session != nil {
		err = in.end.session.receive(in.tag)
	}
	if err != nil {
		in.end.head.received.Faults.Add(1)
		in.fail(err)
		return flow.Item{}, in.err
	}
	stamp := int64(s.stamp.Get())
	in.end.head.received.Receive(len(data), stamp)
	return flow.Item{Data: data, Stamp: stamp}, nil
}

// Release gives the slot of the message taken back to the sender.
func (in *Receiver) Release() error {
	in.next++
	in.taken++
	if in.index++; in.index == in.shape.Capacity {
		in.index = 0
	}
	in.end.head.received.Position.Set(in.next)
	in.end.head.taken.Store(in.taken) // [taken]
	in.nudge()
	return nil
}
