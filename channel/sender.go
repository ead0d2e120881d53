package channel

import (
	"bytes"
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

// Sender is the half of an end that sends. One goroutine at a time calls it.
type Sender struct {
	sleeper
	end *End

	slots []byte
	sent  uint64
	index int    // sent modulo the capacity
	acked uint64 // never more than sent, and never less than it was
	tag   Tag    // for the next Commit

	file    *shm.File
	socket  *shm.Socket
	failure atomic.Pointer[error]
	starved atomic.Pointer[error]
	// arrived is the latest receiver to have made itself known. [receiver]
	arrived shm.Handoff[receiver]

	mu       sync.Mutex // orders the socket's readers, and guards changes to receiver
	receiver *receiver
	parcels  []parcelSent
	retry    *time.Timer
}

// receiver is where the process that reads our ring counts what it has taken.
type receiver struct {
	memory *shm.Mapping
	head   *header
	base   uint64
}

func (r *receiver) retire() {
	if r != nil {
		r.memory.Retire()
	}
}

// fail records the first reason why nothing more can be sent. Either half may
// be asleep, and the socket's goroutine misses what another has read first.
func (out *Sender) fail(err error) {
	if out.failure.CompareAndSwap(nil, &err) {
		out.end.notify()
	}
}

// listen acts on what receivers have sent back. It is safe on any goroutine. It
// goes on after a failure, since Unreceived needs the last acknowledgement.
func (out *Sender) listen() {
	// More than a socket holds, so whatever is left has raised a new event.
	for range 1024 {
		if out.hear() != nil {
			return
		}
	}
}

func (out *Sender) hear() error {
	out.mu.Lock()
	defer out.mu.Unlock()
	if out.file == nil {
		return os.ErrClosed // what comes now is for the next holder
	}
	r, err := receive(out.socket, false)
	if errors.Is(err, syscall.EMFILE) {
		out.starve(err)
		return err
	}
	out.starved.Store(nil)
	if err == nil {
		defer r.close()
		err = out.heed(r)
	}
	if err != nil && !errors.Is(err, syscall.EAGAIN) {
		out.fail(err) // under the lock, or the hang-up behind it could come first
	}
	return err
}

// starve arranges another try at a record that this process has no descriptors
// for. Until then a sender whose ring is full gets err.
func (out *Sender) starve(err error) {
	if out.starved.Swap(&err) == nil {
		out.end.notify()
	}
	if out.retry == nil {
		out.retry = time.AfterFunc(20*time.Millisecond, out.listen)
	} else {
		out.retry.Reset(20 * time.Millisecond)
	}
}

func (out *Sender) heed(r *record) error {
	if r.Over != "" {
		return errorOf(r.Over)
	}
	if r.Ack == nil || r.Ring == nil || r.Ack.Of != out.end.own.ID {
		return nil // for an earlier holder of this end
	}
	memory, err := r.Ring.open(r.ring, true)
	if err != nil {
		return err
	}
	out.arrived.Swap(&receiver{memory, shm.At[header](memory.Bytes(), 0), r.Ack.Base}).retire()
	// It may have gone to sleep while Commit could not see it ask. [receiver]
	out.mine.ring()
	out.end.notify() // and we may be asleep on the last receiver's word
	return nil
}

// meet turns to the receiver that has arrived, if one has.
func (out *Sender) meet() {
	if out.arrived.Load() != nil {
		out.mu.Lock()
		if r := out.arrived.Swap(nil); r != nil {
			out.receiver.retire()
			out.receiver = r
			out.face(&r.head.receiving)
		}
		out.mu.Unlock()
	}
}

// refresh learns how much the receiver has taken, believing only what can be.
func (out *Sender) refresh() {
	out.meet()
	if r := out.receiver; r != nil {
		if n := r.head.taken.Load() - r.base; n-out.acked <= out.sent-out.acked { // [taken]
			out.acked = n
		}
	}
}

// room reports why no message can be sent now, if none can.
func (out *Sender) room() error {
	if out.theirs != nil && out.theirs.over.Load() != 0 {
		out.catchUp()
	}
	if err := out.failure.Load(); err != nil {
		return *err
	}
	capacity := uint64(out.end.own.Slots.Capacity)
	if out.sent-out.acked < capacity {
		return nil
	}
	if out.theirs == nil {
		out.catchUp()
	}
	if out.refresh(); out.sent-out.acked < capacity {
		return nil
	}
	if err := out.starved.Load(); err != nil {
		return *err
	}
	return flow.ErrFull
}

// catchUp learns who reads the ring now, sooner than the socket's goroutine would.
func (out *Sender) catchUp() {
	if out.failure.Load() == nil {
		out.listen()
		out.meet()
	}
}

// Ready reports whether Reserve has room or an error to return.
func (out *Sender) Ready() bool { return !flow.Transient(out.room()) }

// Arm asks for a wake, and adds the word to sleep on. The caller then checks
// Ready, sleeps, and calls Disarm.
func (out *Sender) Arm(watches []shm.Watch) (_ []shm.Watch, limit time.Duration) {
	out.meet()
	return out.arm(watches), 0
}

// Reserve returns the next payload to fill. It changes nothing until Commit.
func (out *Sender) Reserve() ([]byte, error) {
	out.meet()
	if err := out.room(); err != nil {
		return nil, err
	}
	return out.end.own.Slots.At(out.slots, out.index)[shm.Line:], nil
}

// Abort gives up what Reserve returned.
func (out *Sender) Abort() { out.tag = Tag{} }

// SetTag sets the tag for the next Commit only.
func (out *Sender) SetTag(tag Tag) { out.tag = tag }

// Commit sends the first n bytes of what Reserve returned, if the protocol allows.
// Where Close overtakes it, it fails, and the message may or may not arrive.
func (out *Sender) Commit(n int, stamp int64) error {
	tag, err := out.step(out.tag)
	out.tag = Tag{}
	if err != nil {
		return err
	}
	return out.commit(tag, n, stamp)
}

// step takes the protocol's step for a message, and returns its final tag.
func (out *Sender) step(tag Tag) (_ Tag, err error) {
	if len(tag.Label) > MaxLabel {
		return tag, fmt.Errorf("%w: the label %q is longer than %d bytes", ErrProtocol, tag.Label, MaxLabel)
	}
	if session := out.end.session; session != nil {
		tag.Label, err = session.send(tag)
	}
	return tag, err
}

func (out *Sender) commit(tag Tag, n int, stamp int64) error {
	shape := out.end.own.Slots
	s := shm.At[slot](shape.At(out.slots, out.index), 0)
	s.length.Set(uint64(n))
	s.stamp.Set(uint64(stamp))
	s.kind.Set(tag.Kind)
	s.label[0] = byte(copy(s.label[1:], tag.Label))
	out.sent++
	s.number.Store(out.sent) // [number]
	out.meet()               // [receiver]
	out.nudge()

	if out.index++; out.index == shape.Capacity {
		out.index = 0
	}
	out.end.head.sent.Position.Set(out.sent)
	out.end.head.sent.Count(n, stamp)
	// Close fails this half before it ends the ring, so nil means in time. [over]
	if out.failure.Load() != nil && out.closed() {
		return os.ErrClosed
	}
	return nil
}

// closed reports whether the end has been given up.
func (out *Sender) closed() bool {
	out.mu.Lock()
	defer out.mu.Unlock()
	return out.file == nil
}

// Unreceived copies out the messages that no receiver has finished with. It
// knows only until Close, Link or SendEnd. A delegated end is an empty message.
func (out *Sender) Unreceived() (items []flow.Item) {
	out.listen()
	out.refresh()
	shape := out.end.own.Slots
	for i := out.acked; i != out.sent; i++ {
		mem := shape.At(out.slots, int(i%uint64(shape.Capacity)))
		s := shm.At[slot](mem, 0)
		data, _ := flow.Payload(mem, s.length.Get())
		items = append(items, flow.Item{Data: bytes.Clone(data), Stamp: int64(s.stamp.Get())})
	}
	return items
}

// Sent returns how many messages this holder has sent.
func (out *Sender) Sent() uint64 { return out.sent }

// surrender stops reading the socket, and returns it once, with the failure that
// came before, if any. It is safe on any goroutine.
func (out *Sender) surrender() (file *shm.File, failure error) {
	out.mu.Lock()
	defer out.mu.Unlock()
	if err := out.failure.Load(); err != nil {
		failure = *err
	}
	out.fail(os.ErrClosed)
	out.arrived.Swap(nil).retire()
	out.receiver.retire()
	file, out.file = out.file, nil
	return file, failure
}
