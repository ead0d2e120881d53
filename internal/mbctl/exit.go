package mbctl

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// Exit statuses. Scripts rely on them, so they never change.
const (
	statusFailed      = 1
	statusUsage       = 2
	statusNoRegistrar = 3
	statusDenied      = 4
	statusNotFound    = 5
	statusConflict    = 6
	statusSignal      = 128
)

const statusHelp = `Exit status:

  0      done, or the output's reader has gone
  1      failed: bad input, a failed check, or --count not reached
  2      a wrong command line
  3      no mailboxd answers
  4      denied by the policy or a quota
  5      no such name or member
  6      in use, no free slot, another kind or shape, or evicted
  128+N  signal N came before the work was done`

var errNotFound = wire.Sentinel(pb.Reason_REASON_NOT_FOUND, "not found")

type usageError struct{ error }

// signalled is the cause of a context that a signal has ended.
type signalled struct{ syscall.Signal }

func (s signalled) Error() string { return s.String() }

// statusOf returns the exit status, and whether there is nothing to say.
func statusOf(err error) (status int, quiet bool) {
	if s, ok := errors.AsType[signalled](err); ok {
		return statusSignal + int(s.Signal), true
	}
	_, misused := errors.AsType[usageError](err)
	switch {
	case err == nil, closedPipe(err):
		return 0, true
	case misused, errors.Is(err, client.ErrInvalid):
		return statusUsage, false
	case errors.Is(err, client.ErrNoRegistrar):
		return statusNoRegistrar, false
	case errors.Is(err, client.ErrDenied), errors.Is(err, client.ErrQuota):
		return statusDenied, false
	case errors.Is(err, errNotFound):
		return statusNotFound, false
	case errors.Is(err, client.ErrInUse), errors.Is(err, client.ErrNoSlot),
		errors.Is(err, client.ErrMismatch), errors.Is(err, client.ErrEvicted):
		return statusConflict, false
	}
	return statusFailed, false
}

// closedPipe reports whether the reader of our own output has gone. A broken
// pipe to anyone else is a failure.
func closedPipe(err error) bool {
	e, ok := errors.AsType[*os.PathError](err)
	return ok && e.Path == os.Stdout.Name() && errors.Is(e, syscall.EPIPE)
}

// catchSignals returns a context that the first signal ends. A second one ends
// the process.
func catchSignals() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // the write fails instead, and we tidy up
	go func() {
		sig, _ := (<-signals).(syscall.Signal)
		signal.Stop(signals)
		cancel(signalled{sig})
	}()
	return ctx
}

// abandonable runs work, which may be stuck in a read or a write that no context
// ends. Once ctx is over it waits only briefly, and the process must then exit.
func abandonable(ctx context.Context, work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(100 * time.Millisecond):
		return ctx.Err()
	}
}
