package channel_test

import "testing"

func TestBothSidesSendAtOnce(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(2, "")
	p.Say("stream e 5000")
	q.do("stream e 5000")
	p.Expect("ok")
}

func TestSendWaitsOnlyAtCapacity(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(3, "")
	for _, pair := range [][2]puppet{{p, q}, {q, p}} {
		from, to := pair[0], pair[1]
		to.Stop()
		from.do("send e 1", "send e 2", "send e 3")
		from.fails("try-send e lost", "full")
		from.fails("briefly send e lost", "timeout")
		from.Say("send e 4")
		to.Continue()
		to.receives("e", "1")
		from.Expect("ok")
		to.receives("e", "2", "3", "4")
		to.fails("try-receive e", "empty")
	}
}

func TestCancelledWaitLosesNothing(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(1, "")
	q.fails("briefly receive e", "timeout")
	q.fails("briefly take e x", "timeout")
	p.do("pair x y", "send e first")
	p.fails("briefly give e x", "timeout")
	p.do("send x kept")
	p.receives("y", "kept")
	q.receives("e", "first")
}

func TestConversationsNeedNoRegistrar(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		left, middle, right := w.puppet(), w.puppet(), w.puppet()
		w.connect(left, "e", middle, "l", 2, "")
		w.connect(middle, "r", right, "e", 2, "")
		w.daemon.Kill()

		left.Say("stream e 100")
		middle.do("stream l 100")
		left.Expect("ok")
		middle.do("link l r")
		middle.exit()
		left.Say("stream e 100")
		right.do("stream e 100", "send e last")
		left.Expect("ok")
		end.leave(right)
		left.receives("e", "last")
		left.fails("receive e", end.kind)
	})
}

func TestEndpointWaitsForARegistrarToBeReceived(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(2, "")
	p.do("pair x y", "send y hello")
	w.daemon.Kill()
	p.do("give e x")
	q.fails("briefly take e x", "timeout")
	w.daemon.Restart()
	q.do("take e x")
	q.receives("x", "hello")
}
