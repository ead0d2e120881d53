package queue_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// feed makes one handle of its test ready for each line that it hears. The pause
// before lets the test fall asleep; nothing depends on that.
func feed(ctx context.Context, c *client.Client, _ []string) {
	a := must(client.OpenTypedProducer[int64](ctx, c, "a", client.QueueSpec{}))
	b := must(client.OpenTypedProducer[int64](ctx, c, "b", client.QueueSpec{}))
	mailbox := must(client.OpenTypedWriter[int64](ctx, c, "m", client.Spec{}))
	out := must(client.OpenTypedConsumer[int64](ctx, c, "out", client.QueueSpec{}))
	for line := testkit.Hear(); line != ""; line = testkit.Hear() {
		var which, value int64
		must(fmt.Sscan(line, &which, &value))
		time.Sleep(time.Duration(value%3) * time.Millisecond)
		switch which {
		case 0:
			check(a.Send(ctx, value))
		case 1:
			check(b.Send(ctx, value))
		case 2:
			check(mailbox.Publish(value))
		default:
			must(out.Receive(ctx))
		}
	}
}

func TestOneWaitCoversQueuesAndMailboxes(t *testing.T) {
	w := newWorld(t)
	a, b, out := w.consumer("a"), w.consumer("b"), w.producer("out", 1)
	mailbox, err := client.OpenTypedReader[int64](w.ctx, w.Client, "m")
	testkit.OK(t, err)
	testkit.OK(t, out.TrySend(0))
	feeder := w.start("feed") // the first wait is for a queue that does not exist yet

	for value := range int64(100) {
		want := int(value % 4)
		feeder.Say(fmt.Sprint(want, value))
		ready, err := client.WaitAny(w.ctx, a, b, mailbox, out)
		if ready != want || err != nil {
			t.Fatalf("round %d: handle %d is ready, with %v; want %d", value, ready, err, want)
		}
		got, err := []func() (int64, error){
			a.TryReceive, b.TryReceive, mailbox.Latest,
			func() (int64, error) { return value, out.TrySend(value) },
		}[ready]()
		if got != value || err != nil {
			t.Fatalf("round %d: got %d, %v", value, got, err)
		}
	}

	brief, cancel := context.WithTimeout(w.ctx, 10*time.Millisecond)
	defer cancel()
	if ready, err := client.WaitAny(brief, a, b, mailbox, out); ready != -1 || !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("with nothing ready: got %d, %v", ready, err)
	}
}
