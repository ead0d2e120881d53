package crash

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/testkit/sample"
)

// hand carries out orders on one handle. Messages are samples, and an order names
// them by their serial numbers. The same orders serve all three kinds:
//
//	connect, close                the client, which open also connects
//	open ROLE NAME [SIZE [SLOTS]] SLOTS is the readers or the capacity
//	put N                         publish or send
//	begin, finish N               the same in two steps, with a torn message in between
//	get                           wait for the next message
//	hold, held, release           the same in steps; held checks the bytes again
//	latest, alive                 a reader's value or 0, and whether it has a writer
//	length, age                   of the message last got
//	flood, follow                 put or get in the background, at full speed
//	count, halt                   the messages that this has dealt with; halt also ends it
//	accept                        a listener's next call, which put and get also accept
//
// A puppet also takes the orders of processOrders.
type hand struct {
	socket   string
	client   *client.Client
	writer   *client.Writer
	reader   *client.Reader
	listener *client.Listener
	endpoint *client.Endpoint
	out      interface {
		StartSend(context.Context) ([]byte, error)
		FinishSend(int) error
	}
	in interface {
		StartReceive(context.Context) (client.Message, error)
		FinishReceive() error
	}
	buf  []byte
	last client.Message

	background sync.WaitGroup
	cancel     context.CancelFunc
	count      atomic.Uint64
	failure    atomic.Pointer[error]
}

// failed starts the answer to an order that failed. The error's name follows.
const failed = "failed with "

var errorNames = []struct {
	name string
	error
}{
	{"silence", context.DeadlineExceeded},
	{"ErrInUse", client.ErrInUse}, {"ErrNoSlot", client.ErrNoSlot}, {"ErrMismatch", client.ErrMismatch},
	{"ErrResources", client.ErrResources}, {"ErrQuota", client.ErrQuota}, {"ErrEvicted", client.ErrEvicted},
	{"ErrPeerDied", client.ErrPeerDied}, {"ErrCancelled", client.ErrCancelled}, {"ErrEnded", client.ErrEnded},
}

// obey is a puppet's main function.
func obey(args []string) error {
	h := &hand{socket: args[0]}
	for order := testkit.Hear(); order != ""; order = testkit.Hear() {
		fmt.Println(h.answer(order))
	}
	return nil
}

// words is an order. What it leaves out reads as 0.
type words []string

func (w words) number(i int) int {
	if i >= len(w) {
		return 0
	}
	n, _ := strconv.Atoi(w[i])
	return n
}

func (h *hand) answer(order string) string {
	ctx, cancel := context.WithTimeout(context.Background(), testkit.Patience/2)
	defer cancel()
	result, err := h.carryOut(ctx, strings.Fields(order))
	if err == nil {
		return fmt.Sprint(result)
	}
	name := "an unnamed error"
	for _, e := range errorNames {
		if errors.Is(err, e.error) {
			name = e.name
			break
		}
	}
	return failed + name + ": " + strings.ReplaceAll(err.Error(), "\n", " ")
}

func (h *hand) carryOut(ctx context.Context, order words) (any, error) {
	const ok = "ok"
	switch order[0] {
	case "connect":
		return ok, h.connect(ctx)
	case "close":
		h.close()
		return ok, nil
	case "open":
		return ok, h.open(ctx, order[1], order[2], cmp.Or(order.number(3), 64), order.number(4))
	case "accept":
		h.endpoint = nil
		return ok, h.accept(ctx)
	case "put":
		return ok, h.put(ctx, uint64(order.number(1)))
	case "begin":
		err := h.begin(ctx)
		if err == nil {
			clear(h.buf[:sample.Min])
		}
		return ok, err
	case "finish":
		return ok, h.finish(uint64(order.number(1)))
	case "get":
		return h.get(ctx)
	case "hold":
		return h.hold(ctx)
	case "held":
		return sample.Check(h.last.Data)
	case "release":
		return ok, h.release()
	case "latest":
		m, found := h.reader.StartRead()
		if h.last = m; !found {
			return 0, h.reader.Err()
		}
		defer h.reader.FinishRead()
		return sample.Check(m.Data)
	case "alive":
		return h.reader.WriterAlive(), nil
	case "length":
		return len(h.last.Data), nil
	case "age":
		return int64(h.last.Age()), nil
	case "flood":
		h.repeat(func(ctx context.Context) error { return h.put(ctx, h.count.Load()+1) })
		return ok, nil
	case "follow":
		h.follow()
		return ok, nil
	case "halt":
		h.halt()
		fallthrough
	case "count":
		if err := h.failure.Load(); err != nil {
			return nil, *err
		}
		return h.count.Load(), nil
	}
	return processOrders[order[0]](ctx, h, order)
}

func (h *hand) connect(ctx context.Context) (err error) {
	if h.client == nil {
		h.client, err = client.Connect(ctx, client.WithSocket(h.socket))
	}
	return err
}

func (h *hand) close() {
	if h.halt(); h.client != nil {
		_ = h.client.Close()
	}
	*h = hand{socket: h.socket}
}

func (h *hand) open(ctx context.Context, role, name string, size, slots int) (err error) {
	if err := h.connect(ctx); err != nil {
		return err
	}
	queue, channel := client.QueueSpec{Size: size, Capacity: cmp.Or(slots, 8)}, client.ChannelSpec{Size: size, Capacity: cmp.Or(slots, 8)}
	switch role {
	case "writer":
		h.writer, err = h.client.OpenWriter(ctx, name, client.Spec{Size: size, Readers: slots})
	case "reader":
		h.reader, err = h.client.OpenReader(ctx, name)
	case "producer":
		h.out, err = h.client.OpenProducer(ctx, name, queue)
	case "consumer":
		h.in, err = h.client.OpenConsumer(ctx, name, queue)
	case "listener":
		h.listener, err = h.client.Listen(ctx, name, channel)
	case "dialer":
		h.endpoint, err = h.client.Dial(ctx, name, channel)
		h.in, h.out = h.endpoint, h.endpoint
	default:
		err = fmt.Errorf("no role %q", role)
	}
	return err
}

// accept gives a listener an endpoint, unless it has one.
func (h *hand) accept(ctx context.Context) (err error) {
	if h.listener != nil && h.endpoint == nil {
		h.endpoint, err = h.listener.Accept(ctx)
		h.in, h.out = h.endpoint, h.endpoint
	}
	return err
}

func (h *hand) begin(ctx context.Context) (err error) {
	if h.writer != nil {
		h.buf = h.writer.StartWrite()
	} else if err = h.accept(ctx); err == nil {
		h.buf, err = h.out.StartSend(ctx)
	}
	return err
}

func (h *hand) finish(serial uint64) error {
	if sample.Fill(h.buf, serial); h.writer != nil {
		return h.writer.FinishWrite(len(h.buf))
	}
	return h.out.FinishSend(len(h.buf))
}

func (h *hand) put(ctx context.Context, serial uint64) error {
	if err := h.begin(ctx); err != nil {
		return err
	}
	return h.finish(serial)
}

func (h *hand) hold(ctx context.Context) (serial uint64, err error) {
	if h.reader != nil {
		for found := false; !found && err == nil; {
			if err = h.reader.Wait(ctx); err == nil {
				h.last, found = h.reader.StartRead()
			}
		}
	} else if err = h.accept(ctx); err == nil {
		h.last, err = h.in.StartReceive(ctx)
	}
	if err != nil {
		return 0, err
	}
	return sample.Check(h.last.Data)
}

func (h *hand) release() error {
	if h.reader == nil {
		return h.in.FinishReceive()
	}
	h.reader.FinishRead()
	return h.reader.Err()
}

func (h *hand) get(ctx context.Context) (uint64, error) {
	serial, err := h.hold(ctx)
	if err != nil {
		return 0, err
	}
	return serial, h.release()
}

// follow expects a flood: every message of it in order, or newer and newer values.
func (h *hand) follow() {
	var last uint64
	h.repeat(func(ctx context.Context) error {
		serial, err := h.get(ctx)
		if err == nil && (serial <= last || h.reader == nil && serial != last+1) {
			err = fmt.Errorf("message %d came after %d", serial, last)
		}
		last = serial
		return err
	})
}

func (h *hand) repeat(step func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	h.cancel = cancel
	h.background.Go(func() {
		for ctx.Err() == nil {
			switch err := step(ctx); {
			case err == nil:
				h.count.Add(1)
			case !errors.Is(err, context.Canceled):
				h.failure.Store(&err)
				return
			}
		}
	})
}

func (h *hand) halt() {
	if h.cancel != nil {
		h.cancel()
	}
	h.background.Wait()
}

// processOrders are the orders that only some tests give, each beside its test.
var processOrders = map[string]func(context.Context, *hand, words) (any, error){
	"spawn": spawn, "typed": publishTyped, "gate": gate, "jail": jail, "lock": lockMemory, "delegate": delegate,
}
