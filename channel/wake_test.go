package channel

import (
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// unwatched keeps an end's goroutines from ever seeing these sockets, which is
// as late as they can be in a busy process. Only one Watch runs at a time.
func unwatched(t testing.TB, files ...*shm.File) {
	for _, file := range files {
		socket, err := file.Socket()
		testkit.OK(t, err)
		started := make(chan struct{})
		go socket.Watch(sync.OnceFunc(func() { close(started) }))
		<-started
	}
}

// lateParcels are parcels whose first end has no help from its goroutines.
func lateParcels(t testing.TB, capacity int) (a, b *Parcel) {
	a, b = parcels(t, capacity, "")
	unwatched(t, a.socket, a.outbound)
	return a, b
}

// sleepsThrough plays a waiter. The world changes before its last look, in a
// way that leaves it waiting, and after it, in a way that must wake it.
func sleepsThrough(t *testing.T, bell *shm.Bell, h half, before, after func()) {
	t.Helper()
	rings := bell.Rings()
	watches, _ := h.Arm(nil)
	if before(); h.Ready() {
		t.Fatal("ready too soon")
	}
	after()
	start := time.Now()
	for !woken(bell, rings, watches) {
		if bell.Sleep(rings, watches, patience); time.Since(start) >= patience {
			t.Fatal(errLostWake)
		}
	}
	h.Disarm()
	testkit.Eventually(t, "the half is ready", h.Ready)
}

func woken(bell *shm.Bell, rings uint32, watches []shm.Watch) bool {
	return bell.Rings() != rings || slices.ContainsFunc(watches, func(w shm.Watch) bool { return w.Word.Load() != w.Value })
}

func TestWakeFromANewRing(t *testing.T) {
	pa, pb := lateParcels(t, 1)
	a := open(t, pa)
	var b *holder
	sleepsThrough(t, &a.receiving, &a.Receiver, func() {
		b = open(t, pb)
		_, _ = a.Receiver.Peek()
	}, func() { b.say("first") })
	a.expect("first")
	sleepsThrough(t, &a.receiving, &a.Receiver, func() {
		b = b.moved()
		_, _ = a.Receiver.Peek()
	}, func() { b.say("second") })
	a.expect("second")
}

func TestWakeFromANewReceiver(t *testing.T) {
	pa, pb := lateParcels(t, 1)
	a := open(t, pa)
	a.say("1")
	var b *holder
	sleepsThrough(t, &a.sending, &a.Sender, func() { b = open(t, pb) }, func() { b.expect("1") })
	a.say("2")
	sleepsThrough(t, &a.sending, &a.Sender, func() { b = b.moved() }, func() { b.expect("2") })
}

func TestWakeBeforeTheSenderKnowsItsReceiver(t *testing.T) {
	pa, pb := lateParcels(t, 2)
	unwatched(t, pb.socket, pb.outbound)
	a := open(t, pa)
	b := open(t, pb)
	sleepsThrough(t, &b.receiving, &b.Receiver, func() {}, func() {
		a.say("unannounced")
		a.Sender.listen()
	})
}

func TestWakeWhenNobodyWillEverReceive(t *testing.T) {
	pa, pb := parcels(t, 1, "")
	unwatched(t, pa.socket)
	a := open(t, pa)
	a.say("x")
	sleepsThrough(t, &a.sending, &a.Sender, func() {}, pb.Cancel)
	is(t, a.trySend("", "y"), ErrCancelled)
}

func TestWakeWhenTheOtherHalfFails(t *testing.T) {
	pa, pb := lateParcels(t, 1)
	pa.Terms.Protocol = "?y.rec X.!x.X"
	a, b := open(t, pa), open(t, pb)
	a.say("x")
	b.say("no label")
	sleepsThrough(t, &a.sending, &a.Sender, func() {}, func() {
		_, err := a.tryReceive()
		is(t, err, ErrProtocol)
	})
}

func TestWakeByCloseBetweenRings(t *testing.T) {
	pa, _ := lateParcels(t, 1)
	a := open(t, pa)
	sleepsThrough(t, &a.receiving, &a.Receiver, func() {}, func() { a.close(true) })
	_, err := a.tryReceive()
	is(t, err, os.ErrClosed)
}

// A call that does not wait sees all that was done before it.
func TestTryingDoesNotLag(t *testing.T) {
	pa, pb := lateParcels(t, 1)
	a := open(t, pa)
	_, err := a.tryReceive()
	is(t, err, flow.ErrEmpty)
	a.say("1")
	b := open(t, pb)
	b.say("hello")
	a.expect("hello")
	b.expect("1")
	a.say("2")
	b = b.moved()
	b.expect("2")
	a.say("3")
}

func TestUnreceivedHearsTheLastAcknowledgement(t *testing.T) {
	pa, pb := lateParcels(t, 4)
	a := open(t, pa)
	a.say("1", "2")
	b := open(t, pb)
	b.expect("1")
	b.close(true)
	_, err := a.tryReceive()
	is(t, err, ErrCancelled)
	if got := a.unreceived(); !slices.Equal(got, []string{"2"}) {
		t.Fatalf("unreceived: %q", got)
	}
}
