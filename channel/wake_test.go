package channel

import (
	"os"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// lateWatchers keeps the sockets' goroutines from running until the test blocks,
// as a busy process would. The tests hold either way, but prove more so.
func lateWatchers(t *testing.T) {
	before := runtime.GOMAXPROCS(1)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
}

// settle lets those goroutines deal with all that has happened so far.
func settle() { time.Sleep(5 * time.Millisecond) }

// sleepsThrough plays a waiter. The world changes before its last look, in a
// way that leaves it waiting, and after it, in a way that must wake it.
func sleepsThrough(t *testing.T, bell *shm.Bell, h half, before, after func()) {
	t.Helper()
	settle()
	rings := bell.Rings()
	watches, _ := h.Arm(nil)
	if before(); h.Ready() {
		t.Fatal("ready too soon")
	}
	after()
	start := time.Now()
	if bell.Sleep(rings, watches, patience); time.Since(start) >= patience {
		t.Fatal(errLostWake)
	}
	h.Disarm()
	testkit.Eventually(t, "the half is ready", h.Ready)
}

func TestWakeFromANewRing(t *testing.T) {
	lateWatchers(t)
	pa, pb := parcels(t, 1, "")
	a := open(t, pa)
	var b *holder
	sleepsThrough(t, &a.receiving, &a.Receiver, func() {
		b = open(t, pb)
		_, _ = a.Receiver.Peek()
	}, func() { b.say("first") })
	a.expect("first")
	sleepsThrough(t, &a.receiving, &a.Receiver, func() { b = b.moved() }, func() { b.say("second") })
	a.expect("second")
}

func TestWakeFromANewReceiver(t *testing.T) {
	lateWatchers(t)
	pa, pb := parcels(t, 1, "")
	a := open(t, pa)
	a.say("1")
	var b *holder
	sleepsThrough(t, &a.sending, &a.Sender, func() { b = open(t, pb) }, func() { b.expect("1") })
	a.say("2")
	sleepsThrough(t, &a.sending, &a.Sender, func() { b = b.moved() }, func() { b.expect("2") })
}

func TestWakeWhenTheOtherHalfFails(t *testing.T) {
	pa, pb := parcels(t, 1, "")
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
	pa, _ := parcels(t, 1, "")
	a := open(t, pa)
	sleepsThrough(t, &a.receiving, &a.Receiver, func() {}, func() { a.close(true) })
	_, err := a.tryReceive()
	is(t, err, os.ErrClosed)
}

// A call that does not wait sees all that was done before it.
func TestTryingDoesNotLag(t *testing.T) {
	lateWatchers(t)
	pa, pb := parcels(t, 1, "")
	a := open(t, pa)
	settle()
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
	lateWatchers(t)
	pa, pb := parcels(t, 4, "")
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
