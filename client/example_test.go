package client_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/registrar"
)

// connectPrivately stands in for client.Connect, so that the examples need no
// mailboxd. Each plays both sides, which would usually be two processes.
func connectPrivately(ctx context.Context) (c *client.Client, done func()) {
	dir := must(os.MkdirTemp("", "mb"))
	r := must(registrar.Start(registrar.Config{Socket: filepath.Join(dir, "s")}))
	c = must(client.Connect(ctx, client.WithSocket(r.Socket())))
	return c, func() { check(errors.Join(c.Close(), r.Close(), os.RemoveAll(dir))) }
}

// check, like must, stands in for handling an error.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

// A mailbox's reader gets the latest value, and skips the ones that it missed.
func Example_mailbox() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()

	w := must(c.OpenWriter(ctx, "mode", client.Spec{Size: 64}))
	r := must(c.OpenReader(ctx, "mode"))

	check(w.Publish([]byte("idle"))) // copies
	buf := w.StartWrite()            // lends shared memory
	check(w.FinishWrite(copy(buf, "driving")))

	check(r.Wait(ctx))
	if m, ok := r.StartRead(); ok {
		fmt.Printf("#%d %s\n", m.Seq, m.Data)
		r.FinishRead()
	}
	// Output: #2 driving
}

// A queue delivers every message, and pushes back when it is full.
func Example_queue() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()

	producer := must(c.OpenProducer(ctx, "commands", client.QueueSpec{Size: 64, Capacity: 2}))
	check(producer.Send(ctx, []byte("left"))) // copies
	buf := must(producer.StartSend(ctx))      // lends shared memory
	check(producer.FinishSend(copy(buf, "right")))
	fmt.Println(errors.Is(producer.TrySend([]byte("stop")), client.ErrFull))
	check(producer.Close()) // its messages stay

	consumer := must(c.OpenConsumer(ctx, "commands", client.QueueSpec{}))
	for m, err := range consumer.Messages(ctx) { // sleeps between messages
		check(err)
		fmt.Printf("%s\n", m.Data) // valid for this turn of the loop
		if m.Seq == 2 {
			break
		}
	}
	// Output:
	// true
	// left
	// right
}

func ExampleOpenTypedProducer() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()

	type Frame struct {
		ID   uint32
		Data [8]byte
	}
	producer := must(client.OpenTypedProducer[Frame](ctx, c, "can", client.QueueSpec{}))
	consumer := must(client.OpenTypedConsumer[Frame](ctx, c, "can", client.QueueSpec{}))
	check(producer.Send(ctx, Frame{ID: 0x1a0}))
	fmt.Printf("%#x\n", must(consumer.Receive(ctx)).ID)
	// Output: 0x1a0
}

func Example_requestAndResponse() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()

	listener := must(c.Listen(ctx, "greeter", client.ChannelSpec{}))
	go func() {
		for {
			e, err := listener.Accept(ctx)
			if err != nil {
				return
			}
			go func() { // so that a slow caller holds up only itself
				defer e.Close()
				for m, err := range e.Messages(ctx) {
					if err != nil || e.Send(ctx, fmt.Appendf(nil, "hello, %s", m.Data)) != nil {
						return
					}
				}
			}()
		}
	}()

	e := must(c.Dial(ctx, "greeter", client.ChannelSpec{}))
	defer e.Close()
	fmt.Printf("%s\n", must(e.Call(ctx, []byte("robot"))))
	// Output: hello, robot
}

func Example_protocol() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()

	asker, adder, err := c.Pair(ctx, client.ChannelSpec{Protocol: "rec X. !{add. X, stop. ?sum. end}"})
	check(err)
	check(client.SendValue(ctx, asker, "add", int64(20)))
	check(client.SendValue(ctx, asker, "add", int64(22)))
	fmt.Println(asker.SendAs(ctx, "subtract", nil)) // refused, and nothing is sent
	check(asker.SendAs(ctx, "stop", nil))

	var sum int64
	for must(adder.Peek(ctx)) == "add" {
		sum += must(client.ReceiveValue[int64](ctx, adder))
	}
	must(adder.Receive(ctx)) // the stop
	check(client.SendValue(ctx, adder, "sum", sum))

	fmt.Println(must(client.ReceiveValue[int64](ctx, asker)))
	// Output:
	// protocol error: tried to send subtract; the next step is: send add or stop
	// 42
}

func ExampleEndpoint_Unreceived() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()
	e, peer, err := c.Pair(ctx, client.ChannelSpec{})
	check(err)

	check(e.Send(ctx, []byte("lift")))
	check(e.Send(ctx, []byte("turn")))
	must(peer.Receive(ctx))
	peer.Cancel()

	if _, err := e.Receive(ctx); errors.Is(err, client.ErrCancelled) {
		for _, m := range e.Unreceived() {
			fmt.Printf("#%d %s never arrived\n", m.Seq, m.Data)
		}
	}
	// Output: #2 turn never arrived
}

func ExampleWaitAny() {
	ctx := context.Background()
	c, done := connectPrivately(ctx)
	defer done()
	speed := must(c.OpenReader(ctx, "speed"))
	commands := must(c.OpenConsumer(ctx, "commands", client.QueueSpec{}))
	check(must(c.OpenWriter(ctx, "speed", client.Spec{})).Publish([]byte("12")))
	check(must(c.OpenProducer(ctx, "commands", client.QueueSpec{})).Send(ctx, []byte("stop")))

	for range 2 {
		switch must(client.WaitAny(ctx, speed, commands)) {
		case 0:
			fmt.Printf("speed %s\n", must(speed.Latest()).Data)
		case 1:
			if m, err := commands.TryReceive(); err == nil { // another consumer may be quicker
				fmt.Printf("command %s\n", m.Data)
			}
		}
	}
	// Unordered output:
	// speed 12
	// command stop
}
