package isolation_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

var queueSpec = client.QueueSpec{Size: valueSize, Capacity: 8}

var memberTricks = map[string]func(s *share, mem []byte){
	"writes garbage": func(_ *share, mem []byte) { keepOn(func() { scribble(mem) }) },
	// Wholly random turns are too far off to get past a member's first check.
	"writes plausible words": func(_ *share, mem []byte) {
		keepOn(func() {
			line := 1 + rand.N(len(mem)/shm.Line-1)
			shm.At[shm.Word64](mem, line*shm.Line).Store(rand.Uint64N(4)<<20 | rand.Uint64N(32))
			shm.At[shm.Word64](mem, line*shm.Line+8).Store(wild())
		})
	},
	"punches holes": func(s *share, mem []byte) { keepOn(func() { check(punch(s.fd, len(mem))) }) },
	"takes every lock": func(s *share, _ []byte) {
		lockAll(s.fd)
		_ = unix.Fchmod(s.fd, 0) // only the owner and root can
		stay()
	},
	"resizes and seals": func(s *share, mem []byte) {
		assert(unix.Ftruncate(s.fd, 0) != nil && unix.Ftruncate(s.fd, 2*int64(len(mem))) != nil, "resized the queue")
		assert(s.seal(unix.F_SEAL_FUTURE_WRITE) != nil, "sealed later members out")
		stay()
	},
}

var hostileMember = define(func(p *peer) {
	m := p.open(pb.Role_ROLE_PRODUCER, "jobs", nil).ready()
	scribble(m.get(pb.Use_USE_PAGE).own())
	memberTricks[p.args[0]](m.get(pb.Use_USE_QUEUE), m.get(pb.Use_USE_QUEUE).own())
})

// workingQueue opens both sides of a queue, and passes a message through it.
func (w *world) workingQueue(name string) (*client.Producer, *client.Consumer) {
	w.Helper()
	p, c := must(w.OpenProducer(w.ctx, name, queueSpec)), must(w.OpenConsumer(w.ctx, name, queueSpec))
	w.ok(p.Send(w.ctx, value(1)))
	if m, err := c.Receive(w.ctx); err != nil || !bytes.Equal(m.Data, value(1)) {
		w.Fatalf("the queue %s gave %x, %v", name, m.Data, err)
	}
	return p, c
}

func TestHostileQueueMember(t *testing.T) {
	eachTrick(t, testkit.OpenPolicy, memberTricks, func(w *world, trick string, _ func(*share, []byte)) {
		producer, consumer := w.workingQueue("jobs")
		w.hostile(hostileMember, trick).Expect(atWork)
		for n := range uint64(40) {
			send := func(ctx context.Context) error { return producer.Send(ctx, value(n)) }
			receive := func(ctx context.Context) error {
				m, err := consumer.Receive(ctx)
				assert(len(m.Data) <= valueSize, "a message of %d bytes", len(m.Data))
				return err
			}
			w.oneOf(w.briefly(send), nil, context.DeadlineExceeded, client.ErrCorrupt)
			w.oneOf(w.briefly(receive), nil, context.DeadlineExceeded, client.ErrCorrupt)
			w.inspect("jobs")
		}
		w.oneOf(errOf(w.OpenConsumer(w.ctx, "jobs", queueSpec)), nil, client.ErrCorrupt, client.ErrNoSlot)
		w.workingQueue("other")

		// The hostile member goes on, with a queue that nobody else has any more.
		w.ok(errOf(w.rpc.Remove(w.ctx, &pb.RemoveRequest{Name: "jobs", Force: true})))
		w.workingQueue("jobs")
	})
}

var outsider = define(func(p *peer) {
	for role := pb.Role_ROLE_WRITER; role <= pb.Role_ROLE_DIALER; role++ {
		for _, resume := range []bool{false, true} {
			open := request(role, "jobs", nil)
			open.Resume = resume
			refused(p.attach(open).step(), pb.Reason_REASON_DENIED, "permission denied")
		}
	}
	refused(errOf(p.rpc.Inspect(p.ctx, &pb.InspectRequest{Name: "jobs"})), pb.Reason_REASON_DENIED, "inspect")
	assert(len(must(p.rpc.List(p.ctx, &pb.ListRequest{})).GetInfos()) == 0, "the queue is listed")
	assert(ownSegments() == 0, "it was given a segment")

	// An endpoint's name is a mere claim, and leads to nothing but a ring of its own.
	shares := p.open(pb.Role_ROLE_ENDPOINT, "jobs", nil).get(pb.Use_USE_RING)
	assert(shares.GetName() == "@pair" && ownSegments() == 1, "an endpoint got in under the name %q", shares.GetName())
})

func TestOutsiderGetsNothing(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		producer, _ := w.workingQueue("jobs")
		w.ok(producer.Send(w.ctx, value(2))) // which keeps the queue
		w.ok(os.WriteFile(w.daemon.Policy, []byte(strings.Replace(testkit.OpenPolicy, `names = ["*"]`, `names = ["newcomer"]`, 1)), 0o644))
		w.daemon.Signal(unix.SIGHUP)
		testkit.Eventually(w, "the daemon reloads", func() bool { return strings.Contains(w.daemon.Stderr(), "reloaded") })
		w.hostile(outsider).Finish()
	})
}
