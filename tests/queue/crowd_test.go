package queue_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

const (
	producers = 4
	consumers = 3
	each      = 2000 // messages from a producer
)

// message has a length and a filling that follow from its sender and number, so
// that a torn or a stale one shows.
func message(producer, n int) string {
	return fmt.Sprintf("%d %d %s", producer, n, strings.Repeat(string(rune('a'+n%26)), 1+(n+producer)%90))
}

// impatiently repeats a wait, with deadlines of microseconds, until it succeeds.
func impatiently(ctx context.Context, random *rand.Rand, wait func(context.Context) error) {
	for {
		brief, cancel := context.WithTimeout(ctx, time.Duration(random.IntN(300))*time.Microsecond)
		err := wait(brief)
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			check(err)
			return
		}
		check(ctx.Err())
	}
}

func produce(ctx context.Context, c *client.Client, args []string) {
	id, capacity := must(strconv.Atoi(args[0])), must(strconv.Atoi(args[1]))
	p := must(c.OpenProducer(ctx, "q", client.QueueSpec{Size: 128, Capacity: capacity}))
	random := rand.New(rand.NewPCG(uint64(id), 1))
	fmt.Println("ready")
	testkit.Hear()
	for n := range each {
		if n%50 == 0 {
			copy(must(p.StartSend(ctx)), "abandoned")
			p.AbortSend()
		}
		impatiently(ctx, random, func(ctx context.Context) error { return p.Send(ctx, []byte(message(id, n))) })
	}
}

// consume prints what it has received once an empty message comes.
func consume(ctx context.Context, c *client.Client, args []string) {
	consumer := must(c.OpenConsumer(ctx, "q", client.QueueSpec{}))
	random := rand.New(rand.NewPCG(must(strconv.ParseUint(args[0], 10, 8)), 2))
	fmt.Println("ready")
	var got strings.Builder
	for {
		var m client.Message
		impatiently(ctx, random, func(ctx context.Context) (err error) {
			m, err = consumer.Receive(ctx)
			return err
		})
		if len(m.Data) == 0 {
			fmt.Print(got.String())
			return
		}
		fmt.Fprintf(&got, "%s\n", m.Data)
	}
}

func TestEveryMessageArrivesOnceAndInOrder(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		capacity   int
		killDaemon bool
	}{{1, false}, {3, true}, {16, false}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			w := newWorld(t)
			started := func(role string, n int) (children []*testkit.Child) {
				for id := range n {
					children = append(children, w.start(role, id, c.capacity))
				}
				for _, child := range children {
					child.Expect("ready")
				}
				return children
			}
			receivers, senders := started("consume", consumers), started("produce", producers)
			stopper, err := w.OpenProducer(w.ctx, "q", client.QueueSpec{})
			testkit.OK(t, err)
			for _, sender := range senders {
				sender.Hangup()
			}
			if c.killDaemon {
				w.daemon.Kill()
			}
			for _, sender := range senders {
				sender.Finish()
			}
			for range receivers {
				testkit.OK(t, stopper.Send(w.ctx, nil))
			}
			var received [][]string
			for _, receiver := range receivers {
				received = append(received, receiver.Finish())
			}
			account(t, received)
		})
	}
}

// account checks what each consumer received.
func account(t *testing.T, received [][]string) {
	seen := map[string]bool{}
	for _, lines := range received {
		next := map[int]int{}
		for _, line := range lines {
			var producer, n int
			switch _, err := fmt.Sscan(line, &producer, &n); {
			case err != nil || line != message(producer, n) || producer >= producers || n >= each:
				t.Fatalf("nobody sent %q", line)
			case seen[line]:
				t.Fatalf("%q came twice", line)
			case n < next[producer]:
				t.Fatalf("%q came after number %d", line, next[producer]-1)
			}
			seen[line], next[producer] = true, n+1
		}
	}
	if len(seen) != producers*each {
		t.Fatalf("%d messages came, want %d", len(seen), producers*each)
	}
}
