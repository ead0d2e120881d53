package client

import (
	"errors"
	"fmt"
	"os"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Errors of opening a handle. Match them with errors.Is: what a call returns
// also names the cause and the remedy.
var (
	// ErrNoRegistrar means that no mailboxd answers on the socket.
	ErrNoRegistrar = errors.New("no registrar")
	// ErrInvalid is for a bad name, size or type.
	ErrInvalid = wire.Sentinel(pb.Reason_REASON_INVALID, "invalid argument")
	// ErrDenied means that the policy does not allow it.
	ErrDenied = wire.Sentinel(pb.Reason_REASON_DENIED, "permission denied")
	// ErrQuota means that the user is at one of its limits.
	ErrQuota = wire.Sentinel(pb.Reason_REASON_QUOTA, "over a quota")
	// ErrInUse is for a second writer or listener.
	ErrInUse = wire.Sentinel(pb.Reason_REASON_IN_USE, "in use")
	// ErrNoSlot means that a mailbox or a queue has no room for another member.
	ErrNoSlot = wire.Sentinel(pb.Reason_REASON_NO_SLOT, "no free slot")
	// ErrMismatch is for a kind, type or shape that differs from the other side's.
	ErrMismatch = wire.Sentinel(pb.Reason_REASON_MISMATCH, "mismatch")
	// ErrResources means that some process lacked memory or descriptors.
	ErrResources = shm.ErrResources
	// ErrVersion means that the registrar and this program have no layout in common.
	ErrVersion = wire.Sentinel(pb.Reason_REASON_UNSUPPORTED, "unsupported version")
	// ErrKernel means that the kernel lacks the seals that isolation rests on.
	ErrKernel = shm.ErrKernel
)

// Errors of using a handle.
var (
	// ErrClosed is for a handle that was closed, linked or sent. It wraps os.ErrClosed.
	ErrClosed error = closedError{}
	// ErrEvicted means that an operator or the registrar closed the handle.
	ErrEvicted = wire.Sentinel(pb.Reason_REASON_EVICTED, "evicted")
	// ErrOutOfOrder is for a Finish without its Start, or the other way round.
	ErrOutOfOrder = errors.New("calls out of order")
	// ErrLength is for a length below 0 or past the handle's Size.
	ErrLength = errors.New("bad length")
	// ErrEmpty means that there is nothing to read or receive yet.
	ErrEmpty = flow.ErrEmpty
	// ErrFull means that a message would have to wait for room.
	ErrFull = flow.ErrFull
	// ErrBusy means that a call would have to wait for a queue's member to
	// finish with a slot, so the queue is neither known to be empty nor full.
	ErrBusy = flow.ErrBusy
	// ErrCorrupt is for shared memory that no honest peer could have written.
	ErrCorrupt = flow.ErrCorrupt
)

// Errors of channels.
var (
	// ErrEnded means that the peer closed its endpoint in good order. It wraps io.EOF.
	ErrEnded = channel.ErrEnded
	// ErrCancelled means that the peer cancelled, or left its protocol unfinished.
	ErrCancelled = channel.ErrCancelled
	// ErrPeerDied means that the peer's process ended without closing.
	ErrPeerDied = channel.ErrDied
	// ErrProtocol is for a malformed protocol, two that are not dual, and a step
	// that the protocol does not allow.
	ErrProtocol = channel.ErrProtocol
)

type closedError struct{}

func (closedError) Error() string { return "the handle is closed" }
func (closedError) Unwrap() error { return os.ErrClosed }

// Errors that the data path returns without allocating.
var (
	errNoWrite    = fmt.Errorf("%w: FinishWrite needs a StartWrite first", ErrOutOfOrder)
	errInRead     = fmt.Errorf("%w: a read is open; call FinishRead first", ErrOutOfOrder)
	errNoSend     = fmt.Errorf("%w: FinishSend needs a StartSend first", ErrOutOfOrder)
	errInSend     = fmt.Errorf("%w: a send is open; call FinishSend or AbortSend first", ErrOutOfOrder)
	errNoReceive  = fmt.Errorf("%w: FinishReceive needs a StartReceive first", ErrOutOfOrder)
	errInReceive  = fmt.Errorf("%w: a receive is open; call FinishReceive first", ErrOutOfOrder)
	errIsEndpoint = wire.Sentinel(pb.Reason_REASON_MISMATCH, "the next message is an endpoint; take it with ReceiveEndpoint")
	errUnseated   = wire.Sentinel(pb.Reason_REASON_EVICTED, "evicted: the writer no longer serves this reader; open the mailbox again")
)

func errLength(n, size int) error {
	return fmt.Errorf("%w: %d bytes, where 0 to %d fit; send less, or open with a larger Size", ErrLength, n, size)
}

func errInvalid(format string, args ...any) error {
	return wire.Errorf(pb.Reason_REASON_INVALID, format, args...)
}

// protocolError is the registrar's refusal of a protocol, as an ErrProtocol.
type protocolError struct{ error }

func (protocolError) Unwrap() error { return ErrProtocol }

// public returns a refusal in the form that the exported errors match.
func public(err error) error {
	if reasonOf(err) == pb.Reason_REASON_PROTOCOL {
		return protocolError{err}
	}
	return err
}
