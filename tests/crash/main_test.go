// Package crash kills, stops and starves real processes at chosen points. With -v
// it also logs how long each recovery took.
package crash

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestMain(m *testing.M) {
	testkit.Main(m, map[string]testkit.Role{
		"puppet":       obey,
		"small puppet": shrinkStacks,
		"idler":        func([]string) error { time.Sleep(2 * testkit.Patience); return nil },
	})
}

// kind is the two roles between which messages go.
type kind struct{ name, from, to string }

var (
	mailboxes = kind{"mailbox", "writer", "reader"}
	queues    = kind{"queue", "producer", "consumer"}
	channels  = kind{"channel", "dialer", "listener"}
	kinds     = []kind{mailboxes, queues, channels}
)

// rig is a test with a daemon of its own.
type rig struct {
	*testing.T
	daemon *testkit.Daemon
	socket string
	rpc    pb.RegistrarClient
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	return anotherRig(t)
}

// anotherRig is newRig for a test that is parallel already.
func anotherRig(t *testing.T) *rig {
	d := testkit.StartDaemon(t, testkit.OpenPolicy)
	r := rigAt(t, d.Socket)
	r.daemon = d
	return r
}

func rigAt(t *testing.T, socket string) *rig {
	conn, err := wire.Dial(socket)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return &rig{T: t, socket: socket, rpc: pb.NewRegistrarClient(conn)}
}

// inspect waits until the daemon's picture of a name satisfies want.
func (r *rig) inspect(name, what string, want func(*pb.Info) bool) (info *pb.Info) {
	r.Helper()
	met := false
	defer func() {
		if !met {
			r.Logf("%s was last seen as: %v", name, info)
		}
	}()
	testkit.Eventually(r, what, func() bool {
		info, _ = r.rpc.Inspect(r.Context(), &pb.InspectRequest{Name: name})
		met = info != nil && want(info)
		return met
	})
	return info
}

// attached waits until a name has just this many members, all of them in touch.
func (r *rig) attached(name string, members int) *pb.Info {
	r.Helper()
	return r.inspect(name, fmt.Sprintf("%s has %d members", name, members), func(info *pb.Info) bool {
		for _, m := range info.GetMembers() {
			if m.GetAbsent() || m.GetJoining() {
				return false
			}
		}
		return len(info.GetMembers()) == members
	})
}

// back waits until someone has brought a name back to a new daemon.
func (r *rig) back(name string) {
	r.Helper()
	r.inspect(name, name+" is back", func(info *pb.Info) bool { return len(info.GetMembers()) > 0 })
}

// party is a client with one handle, which a test gives the orders of type hand.
type party struct {
	*testkit.Child // nil for one in the test's own process
	t              *testing.T
	hand           *hand
}

// puppet starts a party in a process of its own, and gives it a first order, if any.
func (r *rig) puppet(order ...string) *party {
	r.Helper()
	return (&party{Child: testkit.Start(r, "puppet", r.socket), t: r.T}).after(order)
}

// local is puppet for a party that nothing is to happen to.
func (r *rig) local(order ...string) *party {
	r.Helper()
	p := &party{t: r.T, hand: &hand{socket: r.socket}}
	r.Cleanup(p.hand.close)
	return p.after(order)
}

func (p *party) after(orders []string) *party {
	p.t.Helper()
	for _, order := range orders {
		p.do("%s", order)
	}
	return p
}

// try returns the answer to an order, which starts with failed if it did.
func (p *party) try(format string, args ...any) string {
	p.t.Helper()
	order := fmt.Sprintf(format, args...)
	if p.Child == nil {
		return p.hand.answer(order)
	}
	p.Say(order)
	return p.Line()
}

// do is try for an order that must work.
func (p *party) do(format string, args ...any) string {
	p.t.Helper()
	answer := p.try(format, args...)
	if strings.HasPrefix(answer, failed) {
		p.t.Fatalf("%s: %s", fmt.Sprintf(format, args...), answer)
	}
	return answer
}

// number is do for an order whose answer is a number.
func (p *party) number(order string) int {
	p.t.Helper()
	n, err := strconv.Atoi(p.do("%s", order))
	testkit.OK(p.t, err)
	return n
}

// says makes sure of the answer to an order.
func (p *party) says(order string, want any) {
	p.t.Helper()
	if got := p.try("%s", order); got != fmt.Sprint(want) {
		p.t.Fatalf("%s: got %q, want %v", order, got, want)
	}
}

// fails makes sure that an order fails with the named error, and mentions the words.
func (p *party) fails(order, name string, words ...string) {
	p.t.Helper()
	p.failure(p.try("%s", order), name, words...)
}

// failure is fails for an answer in hand.
func (p *party) failure(answer, name string, words ...string) {
	p.t.Helper()
	for _, want := range append(words, failed+name+":") {
		if !strings.Contains(answer, want) {
			p.t.Fatalf("got %q, want %q in it", answer, want)
		}
	}
}

// advances waits until a flood or a follow has dealt with n more messages.
func (p *party) advances(n int) {
	p.t.Helper()
	goal := p.number("count") + n
	testkit.Eventually(p.t, "messages flow", func() bool { return p.number("count") >= goal })
}

// passes sends one message from p to another party.
func (p *party) passes(to *party, serial int) {
	p.t.Helper()
	p.do("put %d", serial)
	to.says("get", serial)
}

// join opens both roles of a kind on a name.
func (k kind) join(from, to *party, name string) {
	from.t.Helper()
	to.do("open %s %s", k.to, name)
	from.do("open %s %s", k.from, name)
}

// timed logs how long f took.
func (r *rig) timed(what string, f func()) {
	r.Helper()
	began := time.Now()
	f()
	r.Logf("%s took %v", what, time.Since(began).Round(10*time.Microsecond))
}

// expect makes sure of the answer to an order that was given with Say.
func (p *party) expect(serial int) { p.t.Helper(); p.Expect(strconv.Itoa(serial)) }
