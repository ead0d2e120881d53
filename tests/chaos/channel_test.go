package chaos

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/testkit/sample"
)

// A victim dials two talkers, which survive, and sets about joining them. Each
// talker sends the same number of messages, and expects the other's.
var talkerNames = [...]string{"left", "right"}

const (
	brokerName = "broker"
	talkLength = 100
)

var channelSpec = client.ChannelSpec{Size: 256, Capacity: 8}

type channelBoard struct {
	calls atomic.Uint64 // numbers the conversations
	open  atomic.Int64  // the calls that survivors are busy with
	// present is the number of each lane's conversation, or 0.
	present       [maxLanes]atomic.Uint64
	conversations [1 << 20]conversation
}

type conversation struct {
	joined atomic.Bool // the victim has done all that it takes
	sides  [len(talkerNames)]struct {
		greeted, over atomic.Bool
		received      atomic.Uint64
	}
}

func TestChannels(t *testing.T) {
	r, b := newRun[channelBoard](t, 20)
	r.survive("talker", talkerNames[0])
	r.survive("talker", talkerNames[1])
	r.survive("broker")
	var whole, cut atomic.Uint64
	for range 3 {
		lane := r.doom("linker")
		r.lanes[lane].buried = func(ctx context.Context, at stage) error {
			c := &b.conversations[b.present[lane].Swap(0)]
			if err := c.await(ctx); err != nil {
				return fmt.Errorf("after a kill %v: %w", at, err)
			}
			switch left, right := c.sides[0].received.Load(), c.sides[1].received.Load(); {
			case left == talkLength && right == talkLength:
				whole.Add(1)
			case c.joined.Load():
				return fmt.Errorf("the talkers were joined, but got %d and %d of %d messages", left, right, talkLength)
			case c.sides[0].greeted.Load():
				cut.Add(1)
			}
			return nil
		}
	}
	died := r.kills["linker"]
	r.aim(300, died[linking].Load)
	r.aim(300, func() uint64 { return died[delegating].Load() + died[adopting].Load() })

	// A listener opens its descriptor socket for its first call.
	c, err := client.Connect(testkit.Context(t), client.WithSocket(r.daemon.Socket))
	testkit.OK(t, err)
	for _, name := range append(talkerNames[:], brokerName) {
		e, err := c.Dial(testkit.Context(t), name, channelSpec)
		testkit.OK(t, err)
		e.Cancel()
	}
	testkit.OK(t, c.Close())
	r.rest = func() {
		for _, name := range append(talkerNames[:], brokerName) {
			r.await("every call to "+name+" is over", func() bool { return b.open.Load() == 0 && len(r.inspect(name).GetMembers()) == 1 })
		}
	}
	r.play()
	t.Logf("conversations: %d whole, and %d cut to a prefix and an error; nobody was left waiting", whole.Load(), cut.Load())
}

// await returns once the talkers that were greeted are done.
func (c *conversation) await(ctx context.Context) error {
	began := time.Now()
	for i := range c.sides {
		for side := &c.sides[i]; side.greeted.Load() && !side.over.Load() && ctx.Err() == nil; time.Sleep(time.Millisecond) {
			if time.Since(began) > testkit.Patience/2 {
				return fmt.Errorf("%s is left waiting, after %d messages", talkerNames[i], side.received.Load())
			}
		}
	}
	return ctx.Err()
}

// serve handles each call to a name on a goroutine.
func serve(a *actor[channelBoard], name string, handle func(*client.Endpoint) error) error {
	l, err := a.Listen(a.ctx, name, channelSpec)
	for a.enter(running); err == nil; {
		var e *client.Endpoint
		if e, err = l.Accept(a.ctx); err != nil {
			break
		}
		a.board.open.Add(1)
		go func() {
			if err := handle(e); !gone(err) && err != nil {
				fmt.Fprintln(os.Stderr, name, err)
				os.Exit(1)
			}
			e.Cancel()
			a.board.open.Add(-1)
		}()
	}
	return err
}

func gone(err error) bool {
	return errors.Is(err, client.ErrPeerDied) || errors.Is(err, client.ErrCancelled)
}

// serialOf numbers the greeting to one side of a call. That side's messages follow on.
func serialOf(call uint64, side int) uint64 { return call<<9 | uint64(side)<<8 }

func sendSample(ctx context.Context, e *client.Endpoint, serial uint64) error {
	buf := make([]byte, sample.Min+serial*37%uint64(channelSpec.Size-sample.Min))
	sample.Fill(buf, serial)
	return e.Send(ctx, buf)
}

func receiveSample(ctx context.Context, e *client.Endpoint) (uint64, error) {
	m, err := e.Receive(ctx)
	if err != nil {
		return 0, err
	}
	return sample.Check(m.Data)
}

// talk lets both directions run to their own end, so that either would be seen to hang.
func talk(a *actor[channelBoard]) error {
	return serve(a, a.args[0], func(e *client.Endpoint) error {
		greeting, err := receiveSample(a.ctx, e)
		if err != nil {
			return err
		}
		own := &a.board.conversations[greeting>>9].sides[greeting>>8&1]
		defer own.over.Store(true)
		sent := make(chan error)
		go func() {
			var err error
			for n := uint64(1); n <= talkLength && err == nil; n++ {
				err = sendSample(a.ctx, e, greeting+n)
			}
			sent <- err
		}()
		for n := uint64(1); n <= talkLength && err == nil; n++ {
			var serial uint64
			if serial, err = receiveSample(a.ctx, e); err == nil {
				if want := greeting ^ 1<<8 + n; serial != want {
					return fmt.Errorf("got message %#x, want %#x", serial, want)
				}
				own.received.Store(n)
			}
		}
		if unsent := <-sent; err == nil || gone(err) && unsent != nil {
			err = unsent
		}
		if err != nil {
			return err
		}
		return e.Close()
	})
}
