// Party is a user's program, which the release tests build against each release.
// It may use only what the first of them has.
//
// For each line of its input, "party sender" or "party receiver" opens a mailbox,
// a queue and a channel under that name, unless it has them open. The sender then
// sends the line's number on each, and the receiver prints what it gets.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"

	"github.com/mailboxd/mailboxd/client"
)

func main() {
	ctx := context.Background()
	c := must(client.Connect(ctx, client.WaitForRegistrar()))
	open := sender
	if os.Args[1] == "receiver" {
		open = receiver
	}
	steps := map[string]func(n int){}
	for n, in := 1, bufio.NewScanner(os.Stdin); in.Scan(); n++ {
		name := in.Text()
		if steps[name] == nil {
			steps[name] = open(ctx, c, name)
		}
		steps[name](n)
	}
}

func sender(ctx context.Context, c *client.Client, name string) func(int) {
	w := must(c.OpenWriter(ctx, name+"/mailbox", client.Spec{}))
	p := must(c.OpenProducer(ctx, name+"/queue", client.QueueSpec{}))
	e := must(c.Dial(ctx, name+"/channel", client.ChannelSpec{}))
	return func(n int) {
		message := fmt.Append(nil, n)
		check(w.Publish(message))
		check(p.Send(ctx, message))
		fmt.Printf("%s\n", must(e.Call(ctx, message)))
	}
}

func receiver(ctx context.Context, c *client.Client, name string) func(int) {
	r := must(c.OpenReader(ctx, name+"/mailbox"))
	q := must(c.OpenConsumer(ctx, name+"/queue", client.QueueSpec{}))
	e := must(must(c.Listen(ctx, name+"/channel", client.ChannelSpec{})).Accept(ctx))
	return func(int) {
		fmt.Printf("%s %s %s\n", must(r.Next(ctx)).Data, must(q.Receive(ctx)).Data, must(e.Receive(ctx)).Data)
		check(e.Send(ctx, []byte("received")))
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
