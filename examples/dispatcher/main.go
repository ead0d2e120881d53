// Dispatcher links clients to workers, and exits while they go on:
// go run ./examples/dispatcher
//
// Each party is a process. A client knows only the name "square", and after the
// link it shares memory with its worker, with nobody in between.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/examples/internal/stage"
)

// asking is a client's side. Listeners declare none, and so follow its dual.
var asking = client.ChannelSpec{Protocol: "rec X. !{number. ?square. X, bye. end}"}

var workers = []string{"worker/1", "worker/2", "worker/3"}

func main() {
	stage.Main(run, map[string]stage.Role{"dispatcher": dispatcher, "worker": worker, "client": ask})
}

func run(ctx context.Context, c *client.Client, s *stage.Stage) error {
	if len(os.Args) > 1 {
		return errors.New("this example takes no arguments")
	}
	// The clients hold their last question until this mailbox has a value, to show
	// that they need no dispatcher.
	gone, err := c.OpenWriter(ctx, "gone", client.Spec{})
	if err != nil {
		return err
	}
	var clients []func() error
	for i, name := range workers {
		s.Start("worker", name)
		clients = append(clients, s.Start("client", fmt.Sprint(i+1)))
	}
	if err := s.Start("dispatcher", workers...)(); err != nil {
		return err
	}
	fmt.Println("the dispatcher has exited")
	if err := gone.Publish(nil); err != nil {
		return err
	}
	for _, wait := range clients {
		if err := wait(); err != nil {
			return err
		}
	}
	return nil
}

// dispatcher gives each worker one client.
func dispatcher(ctx context.Context, c *client.Client, workers []string) error {
	listener, err := c.Listen(ctx, "square", client.ChannelSpec{})
	if err != nil {
		return err
	}
	for _, name := range workers {
		caller, err := listener.Accept(ctx)
		if err != nil {
			return err
		}
		worker, err := c.Dial(ctx, name, asking)
		if err != nil {
			return err
		}
		if err := caller.Link(worker); err != nil { // a question in flight goes along
			return err
		}
		fmt.Println("the dispatcher linked a client to", name)
	}
	return nil
}

// worker serves one conversation.
func worker(ctx context.Context, c *client.Client, args []string) error {
	listener, err := c.Listen(ctx, args[0], client.ChannelSpec{})
	if err != nil {
		return err
	}
	e, err := listener.Accept(ctx)
	if err != nil {
		return err
	}
	for {
		if label, err := e.Peek(ctx); err != nil || label == "bye" {
			return err
		}
		n, err := client.ReceiveValue[int64](ctx, e)
		if err != nil {
			return err
		}
		if err := client.SendValue(ctx, e, "square", n*n); err != nil {
			return err
		}
	}
}

// ask asks one question at once, and one when the dispatcher has gone.
func ask(ctx context.Context, c *client.Client, args []string) error {
	e, err := c.Dial(ctx, "square", asking)
	if err != nil {
		return err
	}
	square := func(n int64) error {
		if err := client.SendValue(ctx, e, "number", n); err != nil {
			return err
		}
		answer, err := client.ReceiveValue[int64](ctx, e)
		if err == nil {
			fmt.Printf("client %s: %d squared is %d\n", args[0], n, answer)
		}
		return err
	}
	if err := square(3); err != nil {
		return err
	}
	gone, err := c.OpenReader(ctx, "gone")
	if err != nil {
		return err
	}
	if err := gone.Wait(ctx); err != nil {
		return err
	}
	if err := square(12); err != nil {
		return err
	}
	return e.SendAs(ctx, "bye", nil)
}
