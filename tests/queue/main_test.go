// Package queue_test checks what queues promise, between real processes and
// through the public client.
package queue_test

import (
	"context"
	"strconv"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestMain(m *testing.M) {
	testkit.Main(m, map[string]testkit.Role{
		"record":  connected(record),
		"produce": connected(produce),
		"consume": connected(consume),
		"feed":    connected(feed),
		"hold":    connected(hold),
	})
}

// connected makes a role whose first argument is the registrar's socket.
func connected(role func(ctx context.Context, c *client.Client, args []string)) testkit.Role {
	return func(args []string) error {
		ctx, cancel := context.WithTimeout(context.Background(), 5*testkit.Patience)
		defer cancel()
		c := must(client.Connect(ctx, client.WithSocket(args[0])))
		role(ctx, c, args[1:])
		return c.Close()
	}
}

// check and must are for child processes, where a panic fails the test.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// world is a daemon, and the test's own client of it.
type world struct {
	*testing.T
	*client.Client
	ctx    context.Context
	daemon *testkit.Daemon
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{T: t, daemon: testkit.StartDaemon(t, "")}
	w.ctx = testkit.Context(t)
	var err error
	w.Client, err = client.Connect(w.ctx, client.WithSocket(w.daemon.Socket))
	testkit.OK(t, err)
	t.Cleanup(func() { _ = w.Close() })
	return w
}

func (w *world) start(role string, args ...int) *testkit.Child {
	words := []string{w.daemon.Socket}
	for _, arg := range args {
		words = append(words, strconv.Itoa(arg))
	}
	return testkit.Start(w.T, role, words...)
}

func (w *world) producer(name string, capacity int) *client.TypedProducer[int64] {
	w.Helper()
	p, err := client.OpenTypedProducer[int64](w.ctx, w.Client, name, client.QueueSpec{Capacity: capacity})
	testkit.OK(w, err)
	return p
}

func (w *world) consumer(name string) *client.TypedConsumer[int64] {
	w.Helper()
	c, err := client.OpenTypedConsumer[int64](w.ctx, w.Client, name, client.QueueSpec{})
	testkit.OK(w, err)
	return c
}
