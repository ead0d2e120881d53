package channel

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// ending is a way to leave a conversation, and what the peer makes of it.
type ending struct {
	do   func(*holder)
	want error
}

var endings = []ending{
	{func(h *holder) { h.close(false) }, ErrEnded},
	{func(h *holder) { h.close(true) }, ErrCancelled},
	{(*holder).die, ErrDied},
}

func eachEnding(t *testing.T, test func(*testing.T, ending)) {
	for _, e := range endings {
		t.Run(causeOf(e.want), func(t *testing.T) { test(t, e) })
	}
}

func TestCapacityIsExact(t *testing.T) {
	for _, capacity := range []int{1, 2, 7} {
		a, b := pairWith(t, capacity, "")
		for i := range capacity {
			a.say(strconv.Itoa(i))
		}
		for i := range 3 * capacity {
			is(t, a.trySend("", "one too many"), flow.ErrFull)
			b.expect(strconv.Itoa(i))
			a.say(strconv.Itoa(i + capacity))
		}
		_, err := a.tryReceive()
		is(t, err, flow.ErrEmpty)
	}
}

func TestPeerGetsWhatWasSentAndThenTheCause(t *testing.T) {
	eachEnding(t, func(t *testing.T, e ending) {
		a, b := pair(t)
		b.say("unread")
		a.say("1", "", "3")
		e.do(a)
		b.expect("1", "", "3")
		b.expectOver(e.want)
	})
}

func TestPeerMayBeGoneBeforeOpen(t *testing.T) {
	eachEnding(t, func(t *testing.T, e ending) {
		pa, pb := parcels(t, 2, "")
		a := open(t, pa)
		a.say("early")
		e.do(a)
		b := open(t, pb)
		b.expect("early")
		b.expectOver(e.want)
	})
}

func TestUnreceived(t *testing.T) {
	eachEnding(t, func(t *testing.T, e ending) {
		a, b := pairWith(t, 4, "")
		a.say("1", "2", "3")
		b.expect("1", "2")
		a.say("4", "5", "6")
		b = b.moved()
		b.expect("3")
		_, err := b.Receiver.Take() // and never finished with
		testkit.OK(t, err)
		e.do(b)
		a.expectOver(e.want)
		if got, want := a.unreceived(), []string{"4", "5", "6"}; !slices.Equal(got, want) {
			t.Fatalf("unreceived: %q, want %q", got, want)
		}
	})
}

func TestCommitAfterCloseFails(t *testing.T) {
	a, _ := pair(t)
	_, err := a.Sender.Reserve()
	testkit.OK(t, err)
	a.close(false)
	is(t, a.Sender.Commit(1, 0), os.ErrClosed)
}

// Close comes while both halves are busy or asleep, and the peer gets every
// message whose send succeeded.
func TestCloseFromAnotherGoroutine(t *testing.T) {
	for round := range 60 {
		t.Run("", func(t *testing.T) {
			noLeaks(t)
			a, b := pairWith(t, 1+round%3, "")
			var sent int
			var running sync.WaitGroup
			defer running.Wait()
			until := func(want error, step func(i int) error) {
				running.Go(func() {
					var err error
					for i := 0; err == nil; i++ {
						err = step(i)
					}
					if err != want { //nolint:errorlint // the very one
						t.Errorf("stopped with %v, want %v", err, want)
					}
				})
			}
			until(os.ErrClosed, func(i int) error { sent = i; return a.send(strconv.Itoa(i)) })
			until(os.ErrClosed, func(int) error { _, err := a.receive(); return err })
			until(ErrCancelled, func(int) error { return b.send("x") })
			got := 0
			for ; ; got++ {
				if got == round {
					running.Go(func() { a.close(true) })
					running.Go(func() { a.Close(true) })
				}
				text, err := b.receive()
				if err != nil {
					is(t, err, ErrCancelled)
					break
				}
				if text != strconv.Itoa(got) {
					t.Errorf("message %d is %q", got, text)
				}
			}
			if running.Wait(); got != sent && got != sent+1 {
				t.Fatalf("%d sends succeeded, and %d messages arrived", sent, got)
			}
		})
	}
}

func TestNoAllocation(t *testing.T) {
	for name, c := range map[string]struct{ protocol, ask, other, answer string }{
		"plain":    {},
		"labels":   {"", "ask", "other", "answer"},
		"protocol": {"rec X. !{ask.?answer.X, other.?answer.X}", "ask", "other", ""},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := pairWith(t, 4, c.protocol)
			take := func(h *holder) {
				_, err := h.Receiver.Take()
				testkit.OK(t, err)
				testkit.OK(t, h.Receiver.Release())
			}
			round := func() {
				testkit.OK(t, a.trySend(c.ask, "1"))
				testkit.OK(t, a.trySend(c.other, "2")) // ahead of the answer
				for range 2 {
					take(b)
					testkit.OK(t, b.trySend(c.answer, "3"))
					take(a)
				}
				if b.Receiver.Ready() || !a.Sender.Ready() {
					t.Fatal("not idle")
				}
			}
			for range 4 {
				round()
			}
			if n := testing.AllocsPerRun(1000, round); n != 0 {
				t.Fatalf("%v allocations a round", n)
			}
		})
	}
}

func TestInspect(t *testing.T) {
	a, b := pairWith(t, 4, "!x.!y.?z.end")
	a.say("x", "y")
	b.expect("x")
	sa, sb := Inspect(a.own.Memory.Bytes()), Inspect(b.own.Memory.Bytes())
	got := fmt.Sprint(sa.Sent.Position.Get(), sb.Received.Position.Get(), sb.Reading == a.own.ID, ", ",
		a.session.Describe(sa.Step), ", ", b.session.Describe(sb.Step))
	if want := "2 1 true, receive z, receive y"; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}
