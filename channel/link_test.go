package channel

import (
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestLinkKeepsOrder(t *testing.T) {
	left, a := pair(t)
	b, right := pair(t)
	left.say("taken", "l1")
	a.expect("taken")
	right.say("r1")
	a.say("from a")
	b.say("from b")
	testkit.OK(t, link(a, b))
	left.say("l2")
	right.say("r2")
	left.expect("from a", "r1", "r2")
	right.expect("from b", "l1", "l2")
}

func TestChainEndsUpDirect(t *testing.T) {
	for name, order := range map[string]func(i int) int{
		"forwards":  func(i int) int { return i },
		"backwards": func(i int) int { return 99 - i },
		"scattered": func(i int) int { return i * 37 % 100 },
	} {
		t.Run(name, func(t *testing.T) {
			noLeaks(t)
			before := len(testkit.Descriptors(os.Getpid()))
			mapped := testkit.Segments(os.Getpid())
			left, middles, right := chain(t, 100, 2)
			left.say("early")
			for i := range middles {
				testkit.OK(t, link(middles[order(i)][0], middles[order(i)][1]))
			}
			right.expect("early")
			for range 5 {
				right.say("there")
				left.expect("there")
				left.say("back")
				right.expect("back")
			}
			if left.head.reading.Get() != right.own.ID || right.head.reading.Get() != left.own.ID {
				t.Error("the ends do not read each other's rings")
			}
			// Each end has two sockets and two rings, and maps the peer's twice.
			testkit.Eventually(t, "the chain costs what one channel does", func() bool {
				return len(testkit.Descriptors(os.Getpid())) <= before+8 && testkit.Segments(os.Getpid()) <= mapped+6 &&
					left.Sender.Ready() && right.Sender.Ready()
			})
		})
	}
}

// chain returns n+1 channels in a row: the outer ends, and the ends that meet.
func chain(t *testing.T, n, capacity int) (left *holder, middles [][2]*holder, right *holder) {
	left, right = pairWith(t, capacity, "")
	for range n {
		a, b := pairWith(t, capacity, "")
		middles, right = append(middles, [2]*holder{right, a}), b
	}
	return left, middles, right
}

func TestLinkPassesOnTheCause(t *testing.T) {
	eachEnding(t, func(t *testing.T, e ending) {
		for _, when := range []string{"before", "before, and seen", "after"} {
			left, middles, right := chain(t, 1, 4)
			a, b := middles[0][0], middles[0][1]
			left.say("last")
			if when != "after" {
				e.do(left)
			}
			if when == "before, and seen" {
				a.expect("last")
				a.expectOver(e.want)
				b.say("last")
			}
			testkit.OK(t, link(a, b))
			if when == "after" {
				e.do(left)
			}
			right.expect("last")
			right.expectOver(e.want)
		}
	})
}

// The linker dies with one lane joined. The side that can still read must not
// wait for ever, nor take what follows for an orderly end.
func TestLinkerDiesHalfWay(t *testing.T) {
	for _, rightLeaves := range []bool{false, true} {
		left, middles, right := chain(t, 1, 4)
		a, b := middles[0][0], middles[0][1]
		right.say("r")
		left.say("never arrives")
		a.head.sending.stop()
		b.head.sending.stop()
		toLeft := b.Receiver.rest()
		testkit.OK(t, a.Sender.append(toLeft))
		toLeft.close()
		a.die()
		b.die()
		if rightLeaves {
			right.expectOver(ErrDied)
			right.close(false)
		}
		left.expect("r")
		left.expectOver(ErrDied)
	}
}

func TestMisuseIsRefused(t *testing.T) {
	a, b := pair(t)
	is(t, link(a, a), ErrProtocol)
	is(t, a.delegate(a), ErrProtocol)
	is(t, a.delegate(b), ErrProtocol) // nobody could ever receive it
	a.say("unharmed")
	b.expect("unharmed")

	closed, _ := pair(t)
	closed.close(true)
	from, to := pairWith(t, 2, "!chan.end")
	is(t, from.delegate(closed), os.ErrClosed)
	testkit.OK(t, from.delegate(b))
	is(t, link(to.accept(), closed), os.ErrClosed)
	a.expectOver(ErrCancelled)
}

func TestDelegation(t *testing.T) {
	a, b := pair(t)
	from, to := pair(t)
	a.say("1", "2")
	b.expect("1")
	b.say("old holder")
	from.say("before")
	testkit.OK(t, from.delegate(b))
	from.say("after")
	is(t, b.trySend("", "x"), os.ErrClosed)
	_, err := b.tryReceive()
	is(t, err, os.ErrClosed)

	_, err = to.Receiver.TakeEnd()
	is(t, err, ErrKind)
	to.expect("before")
	_, err = to.tryReceive()
	is(t, err, ErrKind)
	if terms, err := to.Receiver.PeekEnd(); err != nil || terms.Name != "test" || terms.Size != 64 || terms.Capacity != 8 {
		t.Fatalf("terms: %+v, %v", terms, err)
	}
	b = to.accept()
	to.expect("after")
	b.say("new holder")
	b.expect("2")
	a.expect("old holder", "new holder")
}

func TestNewHolderHearsWhatTheOldOneHeard(t *testing.T) {
	eachEnding(t, func(t *testing.T, e ending) {
		a, b := pair(t)
		a.say("last")
		e.do(a)
		b.Sender.listen()
		b = b.moved()
		is(t, b.trySend("", "x"), e.want)
		b.expect("last")
		b.expectOver(e.want)
	})
}

func TestEndsInUnreceivedMessagesAreCancelled(t *testing.T) {
	eachEnding(t, func(t *testing.T, e ending) {
		// Each end is inside a message to the next, some behind a link.
		var peers []*holder
		var inner *holder
		for i := range 20 {
			from, middles, to := chain(t, i%2, 2)
			if inner != nil {
				testkit.OK(t, from.delegate(inner))
			}
			for _, m := range middles {
				testkit.OK(t, link(m[0], m[1]))
			}
			peers, inner = append(peers, from), to
		}
		e.do(inner)
		want := e.want
		for i := range peers {
			peers[len(peers)-1-i].expectOver(want)
			if want == ErrEnded { //nolint:errorlint // the very one
				want = ErrCancelled
			}
		}
	})
}

func TestEndWhoseMessageNeverCameIsCancelled(t *testing.T) {
	from, to := pair(t)
	a, b := pair(t)
	testkit.OK(t, from.Sender.post(b.End))
	from.die()
	to.expectOver(ErrDied)
	a.expectOver(ErrCancelled)
}

func TestEndSentToNobodyIsCancelled(t *testing.T) {
	from, to := pair(t)
	a, b := pair(t)
	testkit.OK(t, from.Sender.ParcelRoom())
	to.close(false)
	is(t, from.Sender.SendEnd(b.End, 0), ErrEnded)
	a.expectOver(ErrCancelled)
}

func TestCloseOvertakesSendEnd(t *testing.T) {
	from, to := pair(t)
	a, b := pair(t)
	sayOver(from.Sender.file, causeCancelled)
	testkit.OK(t, from.delegate(b))
	_, err := to.Receiver.TakeEnd()
	is(t, err, ErrCancelled)
	a.expectOver(ErrCancelled)
}

// However large the ends that wait in a socket, the cause still fits behind them.
func TestEndsPushBack(t *testing.T) {
	for _, protocol := range []string{"", "rec X.?a.!" + strings.Repeat("b", MaxLabel) + ".X" + strings.Repeat("\n", 4000)} {
		from, to := pairWith(t, 1000, "")
		n := 0
		for ; from.Sender.ParcelRoom() == nil; n++ {
			e, _ := pairWith(t, maxAhead, protocol)
			for protocol != "" && e.trySend("", "") == nil { //nolint:revive // until it is full
			}
			testkit.OK(t, from.delegate(e))
		}
		is(t, from.Sender.ParcelRoom(), flow.ErrFull)
		to.accept()
		testkit.OK(t, from.Sender.ParcelRoom())
		from.close(false)
		for range n - 1 {
			to.accept()
		}
		to.expectOver(ErrEnded)
	}
}

// Each change of holder waits in the socket until the peer receives.
func TestEndlessMovesFailClearly(t *testing.T) {
	a, b := pair(t)
	var err error
	sent := 0
	for ; err == nil; sent++ {
		b.say(strconv.Itoa(sent))
		from, to := pair(t)
		testkit.OK(t, from.delegate(b))
		p, taken := to.Receiver.TakeEnd()
		testkit.OK(t, taken)
		from.close(false)
		to.close(false)
		b, err = tryOpen(t, p)
	}
	if is(t, err, syscall.EAGAIN); sent < 100 || !strings.Contains(err.Error(), "must receive first") {
		t.Fatalf("after %d moves: %v", sent, err)
	}
	for i := range sent {
		a.expect(strconv.Itoa(i))
	}
	_, err = a.receive()
	is(t, err, ErrDied) // not even the cause fits
}
