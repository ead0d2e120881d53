//go:build interleave

package channel

import (
	"errors"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// Sockets cannot be rewound, so these tests do not search every order. Instead
// the peer does all of its part between two steps of a waiter, for each step.

func quietPair(t *testing.T) (a, b *holder) {
	pa, pb := lateParcels(t, 1)
	unwatched(t, pb.socket, pb.outbound)
	a, b = open(t, pa), open(t, pb)
	_, _ = a.Receiver.Peek()
	a.Sender.listen()
	b.Sender.listen()
	return a, b
}

// waiter is one round of a wait, and the socket whose goroutine may wake it.
type waiter struct {
	bell   *shm.Bell
	half   half
	try    func() error
	socket func() *shm.Socket
}

// interrupt runs peer before the waiter's nth step, or else once it sleeps. It
// returns the call's outcome, and whether there was an nth step.
func (w waiter) interrupt(t *testing.T, n int, peer func()) (reached bool, err error) {
	shm.Step = func() {
		if n--; n < 0 {
			shm.Step, reached = nil, true
			peer()
		}
	}
	defer func() { shm.Step = nil }()
	rings := w.bell.Rings()
	err = w.try()
	if !flow.Transient(err) {
		return reached, err
	}
	watches, _ := w.half.Arm(nil)
	ready := w.half.Ready()
	if shm.Step = nil; !reached {
		peer()
	}
	_, mail := w.socket().Peek(make([]byte, 1))
	if !ready && !woken(w.bell, rings, watches) && errors.Is(mail, syscall.EAGAIN) {
		t.Fatal("a wake is lost")
	}
	return reached, w.try()
}

func TestInterleavePeerAtEachStep(t *testing.T) {
	// Each change of peer returns the new one.
	for name, change := range map[string]func(t *testing.T, b *holder) *holder{
		"same peer": func(_ *testing.T, b *holder) *holder { return b },
		"new holder": func(t *testing.T, b *holder) *holder {
			from, to := quietPair(t)
			testkit.OK(t, from.delegate(b))
			p, err := to.Receiver.TakeEnd()
			testkit.OK(t, err)
			unwatched(t, p.socket, p.outbound)
			return open(t, p)
		},
		"link": func(t *testing.T, b *holder) *holder {
			c, far := quietPair(t)
			testkit.OK(t, link(b, c))
			_, _ = far.Receiver.Peek()
			far.Sender.listen()
			return far
		},
	} {
		each := func(what string, test func(t *testing.T, n int, a, b *holder) bool) {
			t.Run(name+" "+what, func(t *testing.T) {
				n := 0
				for more := true; more; n++ {
					a, b := quietPair(t)
					more = test(t, n, a, b)
				}
				t.Log(n, "schedules")
			})
		}
		for what, leaves := range map[string]bool{"sends": false, "sends and ends": true} {
			each(what, func(t *testing.T, n int, a, b *holder) bool {
				var got string
				try := func() (err error) { got, err = a.tryReceive(); return err }
				reached, err := waiter{&a.receiving, &a.Receiver, try, func() *shm.Socket { return a.Receiver.socket.Socket }}.interrupt(t, n, func() {
					b = change(t, b)
					if b.say("x"); leaves {
						b.close(false)
					}
				})
				if got != "x" {
					t.Fatalf("at step %d: received %q, %v", n, got, err)
				}
				return reached
			})
		}
		each("receives", func(t *testing.T, n int, a, b *holder) bool {
			a.say("x")
			try := func() error { return a.trySend("", "y") }
			reached, err := waiter{&a.sending, &a.Sender, try, func() *shm.Socket { return a.Sender.socket }}.interrupt(t, n, func() {
				change(t, b).expect("x")
			})
			testkit.OK(t, err)
			return reached
		})
	}
}
