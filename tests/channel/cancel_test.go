package channel_test

import "testing"

func TestCauseFollowsWhatWasSent(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		p, q := w.couple(4, "")
		q.do("send e 1", "send e 2", "send e 3")
		end.leave(q)
		p.receives("e", "1", "2", "3")
		p.fails("receive e", end.kind)
		p.fails("try-receive e", end.kind)
		p.fails("send e late", end.kind)
	})
}

func TestNobodyWaitsForAPeerThatLeft(t *testing.T) {
	for _, wait := range []string{"receive e", "take e x", "send e 2", "give e x"} {
		t.Run(wait, func(t *testing.T) {
			forEachEnding(t, func(w *world, end ending) {
				p, q := w.couple(1, "")
				p.do("pair x y", "send e 1")
				p.Say(wait)
				q.fails("briefly dial nobody x", "timeout") // time for p to fall asleep
				end.leave(q)
				if got := p.Line(); kindOf(got) != end.kind {
					w.Fatalf("got %q, want %s", got, end.kind)
				}
			})
		})
	}
}

func TestUnreceived(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		p, q := w.couple(3, "")
		p.do("send e a", "send e b", "send e c")
		q.receives("e", "a", "b")
		p.do("send e d", "send e e") // around the ring
		q.gets("start-receive e", "ok c")
		end.leave(q)
		p.fails("receive e", end.kind)
		p.gets("unreceived e", "ok 3=c 4=d 5=e")
	})
}

// One endpoint waits unreceived on e, and another waits on that one.
func TestUnreceivedEndpointsAreCancelledInTurn(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		p, q := w.couple(4, "")
		outer, inner := w.puppet(), w.puppet()
		w.connect(p, "x", outer, "x", 4, "")
		w.connect(outer, "y", inner, "y", 4, "")
		outer.do("send y goodbye", "give x y")
		p.do("give e x")
		p.exit() // so that it cannot be the sender who cancels them
		outer.fails("try-receive x", "empty")

		end.leave(q)
		want := "cancelled"
		if end.kind == "died" {
			want = "died"
		}
		inner.receives("y", "goodbye")
		inner.fails("receive y", want)
		outer.fails("receive x", want)
		outer.gets("unreceived x", "ok 1=chan")
	})
}

func TestCallsThatNobodyAcceptedAreCancelled(t *testing.T) {
	w := newWorld(t)
	listener, caller := w.puppet(), w.puppet()
	listener.do("listen a 2", "listen b 2")
	caller.do("dial a a", "dial b b", "send a hello", "send b hello")
	listener.do("unlisten a")
	caller.fails("receive a", "cancelled")
	caller.gets("unreceived a", "ok 1=hello")
	listener.Kill()
	caller.fails("receive b", "died")
	caller.gets("unreceived b", "ok 1=hello")
}

func TestCallOutlivesItsCaller(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		listener, caller := w.puppet(), w.puppet()
		listener.do("listen a 2")
		caller.do("dial a e", "send e hello")
		end.leave(caller)
		listener.do("accept a e")
		listener.receives("e", "hello")
		listener.fails("receive e", end.kind)
	})
}

func TestExitWithoutCloseIsNoOrderlyEnd(t *testing.T) {
	w := newWorld(t)
	p, q := w.couple(1, "")
	q.exit() // which closes its client
	p.fails("receive e", "cancelled")
}
