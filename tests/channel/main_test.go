// Package channel_test checks what channels promise, between real processes and
// through the public client.
package channel_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestMain(m *testing.M) {
	testkit.Main(m, map[string]testkit.Role{"puppet": connected(obey), "paper": connected(runPaperProcess)})
}

// connected makes a role whose first argument is the registrar's socket.
func connected(role func(ctx context.Context, c *client.Client, args []string) error) testkit.Role {
	return func(args []string) error {
		ctx, cancel := context.WithTimeout(context.Background(), 5*testkit.Patience)
		defer cancel()
		c, err := client.Connect(ctx, client.WithSocket(args[0]))
		if err != nil {
			return err
		}
		defer c.Close()
		return role(ctx, c, args[1:])
	}
}

// world is a daemon, and the processes of one test.
type world struct {
	*testing.T
	daemon *testkit.Daemon
	names  int
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	return &world{T: t, daemon: testkit.StartDaemon(t, "")}
}

// puppet is a process that makes the calls that its test names. See obey.
type puppet struct {
	*testkit.Child
	*world
}

func (w *world) puppet() puppet {
	return puppet{testkit.Start(w.T, "puppet", w.daemon.Socket), w}
}

// ask has a call made, and returns its outcome.
func (p puppet) ask(format string, args ...any) string {
	p.Helper()
	p.Say(fmt.Sprintf(format, args...))
	return p.Line()
}

// do has calls made that must succeed.
func (p puppet) do(commands ...string) {
	p.Helper()
	for _, command := range commands {
		p.gets(command, "ok")
	}
}

func (p puppet) gets(command, want string) {
	p.Helper()
	if got := p.ask("%s", command); got != want {
		p.Fatalf("%s: got %q, want %q", command, got, want)
	}
}

func (p puppet) receives(e string, texts ...string) {
	p.Helper()
	for _, text := range texts {
		p.gets("receive "+e, "ok "+text)
	}
}

// fails has a call made whose error must be of one kind alone, and mention the words.
func (p puppet) fails(command, kind string, words ...string) {
	p.Helper()
	got := p.ask("%s", command)
	if kindOf(got) != kind {
		p.Fatalf("%s: got %q, want %s", command, got, kind)
	}
	for _, word := range words {
		if !strings.Contains(got, word) {
			p.Fatalf("%s: %q does not mention %q", command, got, word)
		}
	}
}

func kindOf(outcome string) string {
	kind, _, _ := strings.Cut(outcome, ":")
	return kind
}

// exit ends the process in good order.
func (p puppet) exit() {
	p.Helper()
	p.Hangup()
	p.Finish()
}

// connect gives p an endpoint a with this protocol, and q its peer b, under a
// name that it returns.
func (w *world) connect(p puppet, a string, q puppet, b string, capacity int, protocol string) string {
	w.Helper()
	w.names++
	name := fmt.Sprint("c", w.names)
	q.do(fmt.Sprintf("listen %s %d", name, capacity))
	p.do(fmt.Sprintf("dial %s %s %s", name, a, protocol))
	q.do("accept "+name+" "+b, "unlisten "+name)
	return name
}

// couple returns two processes that each call their end of one channel e.
func (w *world) couple(capacity int, protocol string) (p, q puppet) {
	w.Helper()
	p, q = w.puppet(), w.puppet()
	w.connect(p, "e", q, "e", capacity, protocol)
	return p, q
}

func (w *world) registrar() pb.RegistrarClient {
	conn, err := wire.Dial(w.daemon.Socket)
	testkit.OK(w, err)
	w.Cleanup(func() { _ = conn.Close() })
	return pb.NewRegistrarClient(conn)
}

// ending is a way to leave the conversation e, and what the peer is told of it.
type ending struct {
	kind  string
	leave func(puppet)
}

var endings = []ending{
	{"ended", func(p puppet) { p.do("close e") }},
	{"cancelled", func(p puppet) { p.do("cancel e") }},
	{"died", func(p puppet) { p.Kill() }},
}

func forEachEnding(t *testing.T, test func(*world, ending)) {
	t.Parallel()
	for _, e := range endings {
		t.Run(e.kind, func(t *testing.T) { test(newWorld(t), e) })
	}
}
