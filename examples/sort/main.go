// Sort is insertion sort in process style: go run ./examples/sort 5 2 3
//
// The list is a chain of processes, one for each number and an empty one at the
// end. Asked for the result, each sends its number, links its caller to its tail
// and exits, so no number is forwarded on the way back. It shows linking, and is
// a very slow way to sort.
package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/examples/internal/stage"
)

// list is how one talks to a list: insert numbers, then get them back in order.
var list = client.ChannelSpec{
	Size:     8,
	Protocol: "rec In. !{insert. In, drain. rec Out. ?{number. Out, done. end}}",
}

const maxNumbers = 200

func main() { stage.Main(sort, map[string]stage.Role{"cell": cell}) }

func parse(args []string) (numbers []int64, err error) {
	if len(args) > maxNumbers {
		return nil, fmt.Errorf("each number takes a process, so give at most %d, not %d", maxNumbers, len(args))
	}
	for _, arg := range args {
		n, err := strconv.ParseInt(arg, 10, 64)
		if err != nil {
			return nil, fmt.Errorf("%q is not a whole number of up to 64 bits; try: sort 5 2 3", arg)
		}
		numbers = append(numbers, n)
	}
	return numbers, nil
}

func sort(ctx context.Context, c *client.Client, s *stage.Stage) error {
	numbers, err := parse(os.Args[1:])
	if err != nil {
		return err
	}
	for i := range len(numbers) + 1 {
		s.Start("cell", fmt.Sprint("cell/", i), fmt.Sprint("cell/", i+1))
	}
	head, err := c.Dial(ctx, "cell/0", list)
	if err != nil {
		return err
	}
	for _, n := range numbers {
		if err := client.SendValue(ctx, head, "insert", n); err != nil {
			return err
		}
	}
	if err := head.SendAs(ctx, "drain", nil); err != nil {
		return err
	}
	var sorted []string
	for {
		n, ok, err := next(ctx, head, "number")
		if err != nil {
			return err
		} else if !ok {
			_, err := fmt.Println(strings.Join(sorted, " "))
			return err
		}
		sorted = append(sorted, fmt.Sprint(n))
	}
}

// cell listens on its first argument, and finds its tail at the second.
func cell(ctx context.Context, c *client.Client, args []string) error {
	listener, err := c.Listen(ctx, args[0], client.ChannelSpec{Size: list.Size})
	if err != nil {
		return err
	}
	caller, err := listener.Accept(ctx) // it follows the dual of the caller's protocol
	if err != nil {
		return err
	}
	least, ok, err := next(ctx, caller, "insert")
	if err != nil {
		return err
	} else if !ok { // the end of the list
		return caller.SendAs(ctx, "done", nil)
	}
	tail, err := c.Dial(ctx, args[1], list)
	if err != nil {
		return err
	}
	for {
		n, ok, err := next(ctx, caller, "insert")
		if err != nil {
			return err
		} else if !ok {
			break
		}
		if err := client.SendValue(ctx, tail, "insert", max(least, n)); err != nil {
			return err
		}
		least = min(least, n)
	}
	if err := tail.SendAs(ctx, "drain", nil); err != nil {
		return err
	}
	if err := client.SendValue(ctx, caller, "number", least); err != nil {
		return err
	}
	return caller.Link(tail)
}

// next receives a message, and returns its number if it has the given label.
func next(ctx context.Context, e *client.Endpoint, label string) (n int64, ok bool, err error) {
	got, err := e.Peek(ctx)
	if got == label {
		n, err = client.ReceiveValue[int64](ctx, e)
	} else if err == nil {
		_, err = e.Receive(ctx)
	}
	return n, got == label, err
}
