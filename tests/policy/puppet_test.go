package policy_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

var errorNames = map[string]error{
	"denied": client.ErrDenied, "quota": client.ErrQuota, "evicted": client.ErrEvicted, "in use": client.ErrInUse,
	"no slot": client.ErrNoSlot, "mismatch": client.ErrMismatch, "empty": client.ErrEmpty, "cancelled": client.ErrCancelled,
	"not found": wire.Sentinel(pb.Reason_REASON_NOT_FOUND, ""),
}

// puppet obeys lines of the form "VERB [NAME [ARGUMENT]]". It answers each with
// "ok [RESULT]." or with an error's name and text.
func puppet(args []string) error {
	conn, err := wire.Dial(args[0])
	if err != nil {
		return err
	}
	s := &stage{ctx: context.Background(), socket: args[0], rpc: pb.NewRegistrarClient(conn), handles: map[string][]io.Closer{}}
	for line := testkit.Hear(); line != ""; line = testkit.Hear() {
		words := append(strings.Fields(line), "", "")
		result, err := s.obey(words[0], words[1], words[2])
		if refusal := wire.Refusal(err); refusal != nil {
			err = refusal
		}
		answer := "ok " + result + "."
		if err != nil {
			answer = "error: " + err.Error()
		}
		for name, known := range errorNames {
			if errors.Is(err, known) {
				answer = name + ": " + err.Error()
			}
		}
		fmt.Println(answer)
	}
	return nil
}

type stage struct {
	ctx     context.Context
	socket  string
	rpc     pb.RegistrarClient
	client  *client.Client
	handles map[string][]io.Closer // by name, the newest last
}

func (s *stage) obey(verb, name, arg string) (result string, err error) {
	switch verb {
	case "ls", "denials", "accounts":
		list, err := s.rpc.List(s.ctx, &pb.ListRequest{})
		return summary(list, verb, name), err
	case "inspect", "shape":
		info, err := s.rpc.Inspect(s.ctx, &pb.InspectRequest{Name: name})
		if verb == "shape" {
			return fmt.Sprint(info.GetSpec().GetSize(), "x", info.GetSpec().GetReaders()), err
		}
		return string(info.GetLastValue()), err
	case "rm":
		_, err = s.rpc.Remove(s.ctx, &pb.RemoveRequest{Name: name, Force: arg == "force"})
	case "evict":
		pid, _ := strconv.Atoi(arg) // or 0 for all
		_, err = s.rpc.Evict(s.ctx, &pb.EvictRequest{Name: name, Pid: int32(pid)})
	case "close":
		last := len(s.handles[name]) - 1
		err = s.handles[name][last].Close()
		s.handles[name] = s.handles[name][:last]
	case "put", "get":
		return s.use(verb, name, []byte(arg))
	default:
		var h io.Closer
		if h, err = s.open(verb, name, arg); err == nil {
			s.handles[name] = append(s.handles[name], h)
		}
	}
	return "", err
}

func summary(list *pb.ListResponse, verb, cause string) string {
	var words []string
	switch verb {
	case "ls":
		for _, info := range list.GetInfos() {
			words = append(words, info.GetName())
		}
	case "accounts":
		for _, account := range list.GetAccounts() {
			words = append(words, fmt.Sprint(account.GetUid()))
		}
	default:
		return fmt.Sprint(list.GetDenials()[cause])
	}
	return strings.Join(words, " ")
}

func (s *stage) newest(name string) io.Closer { return s.handles[name][len(s.handles[name])-1] }

// open takes an argument of the form SIZE or SIZExREADERS.
func (s *stage) open(verb, name, arg string) (h io.Closer, err error) {
	if verb == "connect" {
		return client.Connect(s.ctx, client.WithSocket(s.socket))
	}
	if s.client == nil {
		if s.client, err = client.Connect(s.ctx, client.WithSocket(s.socket)); err != nil {
			return nil, err
		}
	}
	var size, readers int
	_, _ = fmt.Sscanf(arg, "%dx%d", &size, &readers) // what is missing stays 0
	small := client.ChannelSpec{Size: 64, Capacity: 4}
	switch c := s.client; verb {
	case "write":
		return c.OpenWriter(s.ctx, name, client.Spec{Size: size, Readers: readers})
	case "read":
		return c.OpenReader(s.ctx, name)
	case "produce":
		return c.OpenProducer(s.ctx, name, client.QueueSpec{Size: max(size, 64), Capacity: 4})
	case "consume":
		return c.OpenConsumer(s.ctx, name, client.QueueSpec{})
	case "listen":
		return c.Listen(s.ctx, name, small)
	case "dial":
		return c.Dial(s.ctx, name, small)
	case "pair":
		a, _, err := c.Pair(s.ctx, small)
		return a, err
	case "accept":
		return s.newest(name).(*client.Listener).Accept(s.ctx)
	case "inherit":
		return s.newest(name).(*client.Endpoint).ReceiveEndpoint(s.ctx)
	case "bequeath": // the endpoint named by arg, over that of name
		over := s.newest(name).(*client.Endpoint)
		return over, over.SendEndpoint(s.ctx, s.newest(arg).(*client.Endpoint))
	}
	return nil, errors.New("no such verb")
}

// use sends or receives on the newest handle of a name, without waiting.
func (s *stage) use(verb, name string, data []byte) (string, error) {
	var m client.Message
	var err error
	switch h := s.newest(name).(type) {
	case *client.Writer:
		err = h.Publish(data)
	case *client.Reader:
		m, err = h.Latest()
	case *client.Producer:
		err = h.TrySend(data)
	case *client.Consumer:
		m, err = h.TryReceive()
	case *client.Endpoint:
		if verb == "put" {
			err = h.TrySend(data)
		} else {
			m, err = h.TryReceive()
		}
	case *client.Listener:
		_, err = h.Accept(s.ctx)
	}
	return string(m.Data), err
}
