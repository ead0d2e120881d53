package client

import (
	"context"
	"errors"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// port is what a queue's member or half a channel offers to a waiter.
type port interface {
	Ready() bool
	Arm(watches []shm.Watch) ([]shm.Watch, time.Duration)
	Disarm()
}

// outlet is a queue's producer, or the sending half of a channel's end.
type outlet interface {
	port
	Reserve() ([]byte, error)
	Commit(n int, stamp int64) error
	Abort()
}

// sender is the one way to send, for Producer and Endpoint.
type sender struct {
	h     *handle
	out   outlet
	size  int
	open  bool
	value *payload // the type of the open send, if an endpoint gave it one
	wait  waiter
}

// Size returns the most bytes that a message sent here can have.
func (s *sender) Size() int { return s.size }

// TryStartSend is StartSend that returns ErrFull or ErrBusy rather than wait.
func (s *sender) TryStartSend() ([]byte, error) {
	if s.open || s.h.failure.Load() != nil {
		return nil, s.h.blame(errInSend)
	}
	buf, err := s.out.Reserve()
	if err != nil {
		return nil, s.h.blame(err)
	}
	s.open, s.value = true, nil
	return buf, nil
}

// StartSend waits for room, and returns Size bytes of shared memory to fill,
// aligned to 64. They are the caller's until FinishSend or AbortSend. In a queue,
// later messages wait behind this one, so fill it without delay.
func (s *sender) StartSend(ctx context.Context) ([]byte, error) {
	for err := ctx.Err(); ; err = s.wait.wait(ctx) {
		if err != nil {
			return nil, err
		}
		if buf, err := s.TryStartSend(); !flow.Transient(err) {
			return buf, err
		}
	}
}

// FinishSend sends the first n bytes of the buffer. After ErrLength or
// ErrProtocol nothing was sent, and the send is still open.
func (s *sender) FinishSend(n int) error {
	switch {
	case !s.open || s.h.failure.Load() != nil:
		return s.h.blame(errNoSend)
	case uint(n) > uint(s.size):
		return errLength(n, s.size)
	}
	err := s.out.Commit(n, shm.Now())
	s.open = err != nil && errors.Is(err, ErrProtocol)
	return s.h.blame(err) // a Close meanwhile may have taken the memory first
}

// AbortSend abandons the open send, if there is one. Nobody sees any of it.
func (s *sender) AbortSend() {
	if s.open {
		s.open = false
		s.out.Abort()
	}
}

// Send waits for room, and sends a copy of data.
func (s *sender) Send(ctx context.Context, data []byte) error {
	if len(data) > s.size {
		return errLength(len(data), s.size)
	}
	buf, err := s.StartSend(ctx)
	if err != nil {
		return err
	}
	return s.finishOrAbort(copy(buf, data))
}

// TrySend is Send that returns ErrFull or ErrBusy rather than wait.
func (s *sender) TrySend(data []byte) error {
	if len(data) > s.size {
		return errLength(len(data), s.size)
	}
	buf, err := s.TryStartSend()
	if err != nil {
		return err
	}
	return s.finishOrAbort(copy(buf, data))
}

func (s *sender) finishOrAbort(n int) error {
	err := s.FinishSend(n)
	s.AbortSend()
	return err
}

func (s *sender) poll() (bool, error) {
	return s.h.failure.Load() == nil && s.out.Ready(), s.h.err()
}
func (s *sender) arm(watches []shm.Watch) ([]shm.Watch, time.Duration) { return s.out.Arm(watches) }
func (s *sender) disarm()                                              { s.out.Disarm() }
