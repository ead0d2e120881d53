package channel_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// obey makes one call for each line of input. It answers with "ok" and the
// result, or with the kind of the error, a colon and its text.
func obey(ctx context.Context, c *client.Client, _ []string) error {
	h := &hands{c, map[string]*client.Listener{}, map[string]*client.Endpoint{}}
	for line := testkit.Hear(); line != ""; line = testkit.Hear() {
		verb, rest, _ := strings.Cut(line, " ")
		first, rest, _ := strings.Cut(rest, " ")
		if result, err := h.call(ctx, verb, first, rest); err != nil {
			fmt.Printf("%s: %v\n", classify(err), err)
		} else {
			fmt.Println(strings.TrimSpace("ok " + result))
		}
	}
	return nil
}

// classify names every sentinel that err matches, so that a test sees an error
// that could be taken for two.
func classify(err error) string {
	var kinds []string
	for _, k := range []struct {
		name string
		err  error
	}{
		{"protocol", client.ErrProtocol}, {"ended", client.ErrEnded}, {"cancelled", client.ErrCancelled},
		{"died", client.ErrPeerDied}, {"closed", client.ErrClosed}, {"empty", client.ErrEmpty}, {"full", client.ErrFull},
		{"mismatch", client.ErrMismatch}, {"denied", client.ErrDenied}, {"timeout", context.DeadlineExceeded},
	} {
		if errors.Is(err, k.err) {
			kinds = append(kinds, k.name)
		}
	}
	return strings.Join(kinds, "+")
}

// hands is what a puppet holds, by the names that its test gave.
type hands struct {
	*client.Client
	listeners map[string]*client.Listener
	ends      map[string]*client.Endpoint
}

func number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		panic(err)
	}
	return n
}

func (h *hands) call(ctx context.Context, verb, first, rest string) (result string, err error) {
	second, protocol, _ := strings.Cut(rest, " ")
	e := h.ends[first]
	switch verb {
	case "briefly": // and then another call
		ctx, cancel := context.WithTimeout(ctx, 30*time.Millisecond)
		defer cancel()
		return h.call(ctx, first, second, protocol)
	case "listen":
		h.listeners[first], err = h.Listen(ctx, first, client.ChannelSpec{Size: 64, Capacity: number(second), Protocol: protocol})
	case "unlisten":
		err = h.listeners[first].Close()
	case "accept":
		h.ends[second], err = h.listeners[first].Accept(ctx)
	case "dial":
		h.ends[second], err = h.Dial(ctx, first, client.ChannelSpec{Protocol: protocol})
	case "pair":
		h.ends[first], h.ends[second], err = h.Pair(ctx, client.ChannelSpec{Size: 64, Capacity: 4, Protocol: protocol})
	case "send":
		err = e.Send(ctx, []byte(rest))
	case "try-send":
		err = e.TrySend([]byte(rest))
	case "send-as": // the label is the text too
		err = e.SendAs(ctx, rest, []byte(rest))
	case "receive":
		return text(e.Receive(ctx))
	case "try-receive":
		return text(e.TryReceive())
	case "start-receive":
		return text(e.StartReceive(ctx))
	case "give":
		err = e.SendEndpoint(ctx, h.ends[second])
	case "take":
		h.ends[second], err = e.ReceiveEndpoint(ctx)
	case "link":
		err = e.Link(h.ends[second])
	case "close":
		err = e.Close()
	case "cancel":
		e.Cancel()
	case "unreceived":
		for _, m := range e.Unreceived() {
			result += fmt.Sprintf("%d=%s ", m.Seq, cmp.Or(m.Label, string(m.Data)))
		}
	case "step":
		result = e.Step()
	case "stream":
		err = stream(ctx, e, number(second))
	default:
		err = fmt.Errorf("no such call: %s", verb)
	}
	return result, err
}

func text(m client.Message, err error) (string, error) { return string(m.Data), err }

// stream sends n numbers on one goroutine, and expects the same on another.
func stream(ctx context.Context, e *client.Endpoint, n int) error {
	sent := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < n && err == nil; i++ {
			err = client.SendValue(ctx, e, "", int64(i))
		}
		sent <- err
	}()
	for want := range int64(n) {
		if got, err := client.ReceiveValue[int64](ctx, e); err != nil {
			return err
		} else if got != want {
			return fmt.Errorf("got the number %d, want %d", got, want)
		}
	}
	return <-sent
}
