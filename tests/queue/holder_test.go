package queue_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// hold starts the call that it hears, and finishes it at the next line.
func hold(ctx context.Context, c *client.Client, _ []string) {
	var finish func() error
	if testkit.Hear() == "send" {
		p := must(client.OpenTypedProducer[int64](ctx, c, "q", client.QueueSpec{}))
		*must(p.StartSend(ctx)), finish = 1, p.FinishSend
	} else {
		consumer := must(client.OpenTypedConsumer[int64](ctx, c, "q", client.QueueSpec{}))
		must(consumer.StartReceive(ctx))
		finish = consumer.FinishReceive
	}
	fmt.Println("holding")
	testkit.Hear()
	check(finish())
}

func (w *world) stoppedIn(call string) *testkit.Child {
	holder := w.start("hold")
	holder.Say(call)
	holder.Expect("holding")
	holder.Stop()
	return holder
}

// inspect returns the pid of the member that blocks the queue, and its losses.
func (w *world) inspect() (blocker int, lost uint64) {
	conn, err := wire.Dial(w.daemon.Socket)
	testkit.OK(w, err)
	defer conn.Close()
	info, err := pb.NewRegistrarClient(conn).Inspect(w.ctx, &pb.InspectRequest{Name: "q"})
	testkit.OK(w, err)
	for _, m := range info.GetMembers() {
		if m.GetBlocking() {
			blocker = int(m.GetProcess().GetPid())
		}
	}
	return blocker, info.GetLost()
}

func (w *world) receives(c *client.TypedConsumer[int64], values ...int64) {
	w.Helper()
	for _, want := range values {
		if got, err := c.Receive(w.ctx); got != want || err != nil {
			w.Fatalf("got %d, %v; want %d", got, err, want)
		}
	}
	if got, err := c.TryReceive(); !errors.Is(err, client.ErrEmpty) {
		w.Fatalf("got %d, %v; want an empty queue", got, err)
	}
}

// heldUpBy makes sure that a stopped member is waited for, and is named.
func (w *world) heldUpBy(holder *testkit.Child, try func() error, wait func(context.Context) error) {
	w.Helper()
	brief, cancel := context.WithTimeout(w.ctx, 150*time.Millisecond) // longer than a death takes to show
	defer cancel()
	if waited, tried := wait(brief), try(); !errors.Is(waited, context.DeadlineExceeded) || !errors.Is(tried, client.ErrBusy) {
		w.Fatalf("waiting gave %v, and trying gave %v", waited, tried)
	}
	if blocker, _ := w.inspect(); blocker != holder.PID() {
		w.Fatalf("Inspect blames pid %d, want %d", blocker, holder.PID())
	}
}

func resume(holder *testkit.Child) {
	holder.Continue()
	holder.Hangup()
	holder.Finish()
}

func TestProducerWithASlotInHand(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		then func(*testkit.Child)
		want []int64
	}{"resumes": {resume, []int64{1, 2}}, "is killed": {(*testkit.Child).Kill, []int64{2}}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			producer, consumer := w.producer("q", 2), w.consumer("q")
			holder := w.stoppedIn("send")
			testkit.OK(t, producer.TrySend(2))
			w.heldUpBy(holder,
				func() error { _, err := consumer.TryReceive(); return err },
				func(ctx context.Context) error { _, err := consumer.Receive(ctx); return err })
			c.then(holder)
			w.receives(consumer, c.want...)
		})
	}
}

func TestConsumerWithASlotInHand(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		then func(*testkit.Child)
		lost uint64
	}{"resumes": {resume, 0}, "is killed": {(*testkit.Child).Kill, 1}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			producer, consumer := w.producer("q", 2), w.consumer("q")
			testkit.OK(t, errors.Join(producer.TrySend(1), producer.TrySend(2)))
			holder := w.stoppedIn("receive")
			w.receives(consumer, 2)
			w.heldUpBy(holder,
				func() error { return producer.TrySend(-1) },
				func(ctx context.Context) error { return producer.Send(ctx, -1) })
			c.then(holder)
			testkit.OK(t, producer.Send(w.ctx, 3))
			w.receives(consumer, 3)
			if _, lost := w.inspect(); lost != c.lost {
				t.Fatalf("%d messages count as lost, want %d", lost, c.lost)
			}
		})
	}
}
