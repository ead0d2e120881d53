package chaos

import (
	"cmp"
	"time"

	"github.com/mailboxd/mailboxd/client"
)

// broke links the two endpoints that each caller sends.
func broke(a *actor[channelBoard]) error {
	return serve(a, brokerName, func(e *client.Endpoint) error {
		var ends [2]*client.Endpoint
		for i := range ends {
			var err error
			if ends[i], err = e.ReceiveEndpoint(a.ctx); err != nil {
				return err
			}
			defer ends[i].Cancel()
		}
		return ends[0].Link(ends[1])
	})
}

// linker holds an endpoint towards each talker.
type linker struct {
	*actor[channelBoard]
	ends  [2]*client.Endpoint
	calls int // the links and delegations that it will start before the fatal one
}

// link takes a few random steps that keep the talkers' messages in order, and
// then joins the talkers.
func link(a *actor[channelBoard]) (err error) {
	call := a.board.calls.Add(1)
	a.board.present[a.lane].Store(call)
	c, l := &a.board.conversations[call], &linker{actor: a, calls: a.IntN(4)}
	for side, name := range talkerNames {
		if l.ends[side], err = a.Dial(a.ctx, name, channelSpec); err != nil {
			return err
		}
		if err := sendSample(a.ctx, l.ends[side], serialOf(call, side)); err != nil {
			return err
		}
		c.sides[side].greeted.Store(true)
	}
	for range a.IntN(5) {
		a.enter(running)
		if err := [...]func(side int) error{l.forward, l.lengthen, l.handOver}[a.IntN(3)](a.IntN(2)); err != nil {
			return err
		}
	}
	a.enter(running)
	if err := [...]func() error{l.join, l.leaveToBroker, l.linkBesideBroker}[a.IntN(3)](); err != nil {
		return err
	}
	c.joined.Store(true)
	a.enter(done)
	a.dieWithin(time.Microsecond, time.Millisecond)
	<-a.ctx.Done()
	return a.ctx.Err()
}

// risk makes a call, which may be the one that the kill is aimed at.
func (l *linker) risk(s stage, call func() error) error {
	l.enter(s)
	if l.calls--; l.calls < 0 {
		l.dieWithin(5*time.Microsecond, 500*time.Microsecond)
	}
	defer l.enter(running)
	return call()
}

// forward passes a few messages on by hand.
func (l *linker) forward(from int) error {
	for range l.IntN(channelSpec.Capacity) {
		m, err := l.ends[from].Receive(l.ctx)
		if err == nil {
			err = l.ends[1-from].Send(l.ctx, m.Data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lengthen links one side to a new channel, and goes on from its other end.
func (l *linker) lengthen(side int) error {
	near, far, err := l.Pair(l.ctx, channelSpec)
	if err != nil {
		return err
	}
	old := l.ends[side]
	l.ends[side] = far
	return l.risk(linking, func() error { return old.Link(near) })
}

// handOver sends one side's endpoint to this same process.
func (l *linker) handOver(side int) error {
	giver, taker, err := l.Pair(l.ctx, channelSpec)
	if err != nil {
		return err
	}
	if err := l.risk(delegating, func() error { return giver.SendEndpoint(l.ctx, l.ends[side]) }); err != nil {
		return err
	}
	err = l.risk(adopting, func() (err error) {
		l.ends[side], err = taker.ReceiveEndpoint(l.ctx)
		return err
	})
	return cmp.Or(err, giver.Close(), taker.Close())
}

func (l *linker) join() error {
	return l.risk(linking, func() error { return l.ends[0].Link(l.ends[1]) })
}

func (l *linker) leaveToBroker() error { return l.give(l.ends[:]...) }

func (l *linker) give(ends ...*client.Endpoint) error {
	broker, err := l.Dial(l.ctx, brokerName, channelSpec)
	for _, e := range ends {
		if err == nil {
			err = l.risk(delegating, func() error { return broker.SendEndpoint(l.ctx, e) })
		}
	}
	return err
}

// linkBesideBroker links one end of a channel while the broker links the other.
func (l *linker) linkBesideBroker() error {
	near, far, err := l.Pair(l.ctx, channelSpec)
	if err != nil {
		return err
	}
	if err := l.give(far, l.ends[1]); err != nil {
		return err
	}
	l.ends[1] = near
	return l.join()
}
