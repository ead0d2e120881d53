package channel

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// ErrKind is for a message that is not of the kind that the call receives.
var ErrKind = errors.New("the next message is of another kind; Peek tells its label, and ReceiveEndpoint takes an endpoint")

// End is one party's end of a channel. Its halves may run on two goroutines.
type End struct {
	Sender   Sender
	Receiver Receiver

	own     Ring
	head    *header
	name    string
	session *session // nil without a protocol
	notify  func()
}

// Open takes over a parcel, even where it fails. The caller keeps own, and
// releases it after the End. notify is called, on any goroutine, when a half may
// have become ready in a way that no watched word shows. It must not wait, or
// call the End.
func Open(p *Parcel, own Ring, notify func()) (*End, error) {
	Format().Put(own.Memory.Bytes())
	e := &End{own: own, head: shm.At[header](own.Memory.Bytes(), 0), name: p.Terms.Name, notify: notify}
	var err error
	if e.session, err = p.Terms.session(); err != nil {
		p.Cancel()
		return nil, err
	}
	socket, err := p.outbound.Socket()
	if err != nil || !p.Socket && p.Over == "" {
		p.Cancel()
		return nil, fmt.Errorf("%w: an endpoint without its sockets", flow.ErrCorrupt)
	}
	if e.session != nil {
		e.session.show(&e.head.step)
	}

	out, in := &e.Sender, &e.Receiver
	out.end, out.mine, out.slots = e, &e.head.sending, own.Memory.Bytes()[headerSize:]
	out.file, out.socket, p.outbound = p.outbound, socket, nil
	in.end, in.mine = e, &e.head.receiving
	if p.Unheard != "" {
		out.fail(errorOf(p.Unheard))
	}
	if err := out.append(&record{Ring: own.ref(0), ring: own.File}); err != nil && !errors.Is(err, errUnheard) {
		discard(&p.record, causeCancelled)
		e.Close(true)
		return nil, err
	}
	go socket.Watch(out.listen)
	if err := in.follow(&p.record); err != nil {
		in.fail(err)
	}
	_, _ = in.find(true) // maps the peer's ring now, if it is there
	return e, nil
}

// Close gives up the end, from any goroutine. The peer gets what was sent, and
// then ErrEnded, or ErrCancelled if cancel is set or the protocol is unfinished.
func (e *End) Close(cancel bool) {
	cause := causeEnded
	if cancel || e.session != nil && !e.session.finished() {
		cause = causeCancelled
	}
	file, failure := e.Sender.surrender()
	if file == nil {
		return
	}
	if failure != nil && !errors.Is(failure, ErrEnded) {
		cause = causeOf(failure) // a broken conversation has no orderly end
	}
	// The record first, so that a peer that sees the flag finds the cause.
	sayOver(file, cause)
	e.head.sending.stop()
	file.Close()
	if lane := e.Receiver.surrender(); lane != nil {
		discard(lane, cause)
	}
	e.head.receiving.stop()
}

// Link joins the peers of a and b to each other, and uses up both ends unless it
// fails with ErrProtocol. Each peer reads what its end's holder had sent, then
// what the other peer had sent and was still unread, then the other peer's ring.
func Link(a, b *End) error {
	if a == b {
		return fmt.Errorf("%w: an endpoint cannot be linked to itself", ErrProtocol)
	}
	if err := checkDual(a.session, b.session); err != nil {
		return err
	}
	// Both rings end before either record goes: a peer whose own lane has lost
	// its reader must not take a ring of ours for the end of the story.
	a.head.sending.stop()
	b.head.sending.stop()
	toA, toB := b.Receiver.rest(), a.Receiver.rest()
	errA, errB := a.Sender.append(toA), b.Sender.append(toB)
	return errors.Join(a.Sender.settle(toA, errA), b.Sender.settle(toB, errB))
}

// errUnheard is for a record that nobody is left to read.
var errUnheard = errors.New("nobody reads the lane")

// append sends a record forwards. The caller still owns its descriptors.
func (out *Sender) append(r *record) error {
	err := r.send(out.socket)
	if err == nil {
		return nil
	}
	if out.listen(); out.failure.Load() != nil {
		return fmt.Errorf("%w: %w", errUnheard, *out.failure.Load())
	}
	if errors.Is(err, syscall.EAGAIN) {
		return fmt.Errorf("too many endpoints and changes of holder are waiting for the peer, which must receive first: %w", err)
	}
	return err
}

// settle leaves a lane after the attempt to append its last record. Where the
// peer was gone, the other peer hears why, and the link has done its job.
func (out *Sender) settle(r *record, err error) error {
	file, _ := out.surrender()
	defer file.Close()
	if err == nil {
		r.close()
		return nil
	}
	discard(r, causeOf(err))
	if file == nil {
		return os.ErrClosed
	}
	if errors.Is(err, errUnheard) {
		return nil
	}
	sayOver(file, causeCancelled)
	return err
}
