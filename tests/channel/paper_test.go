package channel_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// The programs of Somers and Krebbers (https://doi.org/10.1145/3689732), with a
// process for each of their threads.
func TestPaperPrograms(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		command, want string
		processes     int
	}{
		{"prog1", "3", 3},
		{"prog2", "42", 2},
		{"prog3", "42", 3},
		{"sort 5 2 3", "[2 3 5]", 9},
		{"sort", "[]", 2},
		{"sort 4 -1 4 0", "[-1 0 4 4]", 12},
		{"sortAhead", "[2 3 5]", 9},
		{"higherOrder", "42", 3},
	} {
		t.Run(c.command, func(t *testing.T) {
			w := newWorld(t)
			if got, n := w.runPaper(c.command); got != c.want || n != c.processes {
				t.Errorf("got %s from %d processes, want %s from %d", got, n, c.want, c.processes)
			}
		})
	}
}

// runPaper starts every process that the program asks for, so that all are the
// test's own children, and makes sure that each exits by itself.
func (w *world) runPaper(command string) (result string, processes int) {
	ctx := testkit.Context(w)
	c, err := client.Connect(ctx, client.WithSocket(w.daemon.Socket))
	testkit.OK(w, err)
	defer c.Close()
	requests, err := c.OpenConsumer(ctx, "requests", client.QueueSpec{Size: 256, Capacity: 16})
	testkit.OK(w, err)
	var children []*testkit.Child
	for done := false; !done; {
		children = append(children, testkit.Start(w.T, "paper", append([]string{w.daemon.Socket}, strings.Fields(command)...)...))
		m, err := requests.Receive(ctx)
		testkit.OK(w, err)
		command, done = strings.CutPrefix(string(m.Data), "result ")
	}
	for _, child := range children {
		child.Finish()
	}
	return command, len(children)
}

// process has the paper's primitives. They panic on an error, so that the
// programs read as they do there.
type process struct {
	ctx      context.Context
	client   *client.Client
	requests *client.Producer
	started  int
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// runPaperProcess runs a whole program, or one thread on the name that it is given.
func runPaperProcess(ctx context.Context, c *client.Client, args []string) error {
	p := &process{ctx: ctx, client: c, requests: must(c.OpenProducer(ctx, "requests", client.QueueSpec{}))}
	var result string
	if thread := threads[args[0]]; thread != nil {
		listener := must(c.Listen(ctx, args[1], client.ChannelSpec{Size: 8, Capacity: 8}))
		thread(p, end{p, must(listener.Accept(ctx))})
		return nil
	}
	defer func() { check(p.requests.Send(ctx, []byte("result "+result))) }()
	var input []int64
	for _, arg := range args[1:] {
		input = append(input, int64(number(arg)))
	}
	result = fmt.Sprint(programs[args[0]](p, input))
	return nil
}

// start runs a thread in a new process, and returns a channel to it on which the
// caller follows protocol. What a closure would capture is sent over that first.
func (p *process) start(thread, protocol string) end {
	p.started++
	name := fmt.Sprintf("%s/%d/%d", thread, os.Getpid(), p.started)
	check(p.requests.Send(p.ctx, []byte(thread+" "+name)))
	return end{p, must(p.client.Dial(p.ctx, name, client.ChannelSpec{Protocol: protocol}))}
}

type end struct {
	*process
	e *client.Endpoint
}

func (c end) send(label string, n int64) { check(client.SendValue(c.ctx, c.e, label, n)) }
func (c end) give(d end)                 { check(c.e.SendEndpoint(c.ctx, d.e)) }
func (c end) take() end                  { return end{c.process, must(c.e.ReceiveEndpoint(c.ctx))} }
func (c end) link(d end)                 { check(c.e.Link(d.e)) }
func (c end) next() string               { return must(c.e.Peek(c.ctx)) }
func (c end) recv() int64                { return must(client.ReceiveValue[int64](c.ctx, c.e)) }
