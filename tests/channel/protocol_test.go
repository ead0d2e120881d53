package channel_test

import "testing"

const (
	adding = "rec X. !{add. X, stop. ?sum. end}"
	adder  = "rec X. ?{add. X, stop. !sum. end}"
)

func TestWrongStepIsRefusedAndChangesNothing(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(4, adding)
	p.fails("send-as e sum", "protocol", "send add or stop")
	p.fails("send e unlabelled", "protocol", "send add or stop")
	p.fails("receive e", "protocol", "send add or stop")
	q.fails("send-as e add", "protocol", "receive add or stop")
	p.do("pair x y")
	p.fails("give e x", "protocol", "send add or stop")
	p.do("send x kept", "send-as e add", "send-as e stop")
	q.receives("e", "add", "stop")
	q.fails("receive e", "protocol", "send sum")
	q.do("send e 42")
	p.receives("e", "42")
	p.fails("send-as e add", "protocol", "end")
}

// The library stops a wrong step before it is sent. The exception is a send
// ahead that the peer's choice then rules out, so that is what a receiver sees.
func TestWrongStepIsAnErrorOnBothSides(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(4, "?{hot. !cool. end, cold. !heat. end}")
	p.do("send-as e cool")
	q.do("send-as e cold")
	q.fails("receive e", "protocol", "cool", "receive heat")
	p.fails("receive e", "protocol", "cool", "send heat")
}

func TestSendingAhead(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(4, "rec X. !{ask. ?answer. X, bye. end}")
	q.Stop()
	p.do("send-as e ask", "send-as e ask", "send-as e ask", "send-as e bye")
	q.Continue()
	for _, answer := range []string{"1", "2", "3"} {
		q.receives("e", "ask")
		q.do("send e " + answer)
	}
	q.receives("e", "bye")
	p.fails("send-as e ask", "protocol", "receive answer")
	p.receives("e", "1", "2", "3")
	p.fails("receive e", "protocol+ended")
}

func TestClosingInMidProtocolCancels(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(4, adding)
	p.do("send-as e add", "close e")
	q.receives("e", "add")
	q.fails("receive e", "cancelled")
}

func TestDualityAtDial(t *testing.T) {
	w := newWorld(t)
	p, q := w.puppet(), w.puppet()
	q.do("listen sum 4 " + adder)
	p.fails("dial sum e "+adder, "protocol", "not dual")
	p.fails("dial sum e rec X. !{add. X, stop. end}", "protocol", "not dual", "send sum")
	p.fails("dial sum e !add end", "protocol", "line 1, column 6")
	p.do("dial sum e !{stop. ?sum. end, add. "+adding+"}", "send-as e stop") // the same, unrolled
	q.do("accept sum e")
	q.receives("e", "stop")
}

func TestDualityAtLink(t *testing.T) {
	w := newWorld(t)
	left, middle, right := w.puppet(), w.puppet(), w.puppet()
	w.connect(left, "e", middle, "l", 4, adding)
	w.connect(middle, "r", right, "e", 4, "!hello. "+adding)
	middle.do("pair x y")
	middle.fails("link l x", "protocol", "has none")
	middle.fails("link l r", "protocol", "not dual", "receive add or stop", "send hello")

	middle.do("send-as r hello", "link l r") // what is left is dual
	middle.exit()
	left.do("send-as e stop")
	right.receives("e", "hello", "stop")
	right.do("send e 0")
	left.receives("e", "0")
}

func TestDelegationKeepsTheStep(t *testing.T) {
	w := newWorld(t)
	old, next := w.couple(1, "!chan. end")
	peer := w.puppet()
	w.connect(old, "x", peer, "x", 4, "!a. ?b. !c. !d. end")
	old.fails("send e bytes", "protocol", "endpoint")
	old.do("send-as x a", "send-as x c", "give e x") // c is ahead of b
	old.exit()
	next.do("take e x")
	next.gets("step x", "ok receive b")
	next.fails("send-as x c", "protocol", "receive b")
	peer.receives("x", "a")
	peer.do("send-as x b")
	next.receives("x", "b")
	next.do("send-as x d")
	peer.receives("x", "c", "d")
}
