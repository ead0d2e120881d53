package isolation_test

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

const (
	connectionQuota = 16
	slotQuota       = 64
)

var tightPolicy = fmt.Sprintf("%s[quota]\nconnections = %d\nslots = %d\n", testkit.OpenPolicy, connectionQuota, slotQuota)

// ticket returns a ticket that has not been used, and the member that got it.
func (p *peer) ticket(name string) (*member, []byte) {
	m := p.open(pb.Role_ROLE_WRITER, name, nil)
	return m, must(m.Recv()).GetGranted()[0].GetTicket()
}

// unread reports whether a descriptor waits in the socket.
func (l line) unread() bool {
	l.await()
	_, _, flags, _, err := unix.Recvmsg(int(l), make([]byte, 64), nil, unix.MSG_PEEK)
	return err == nil && flags&unix.MSG_CTRUNC != 0
}

var clientTricks = map[string]func(*peer){
	"junk on the main socket": func(p *peer) {
		for _, start := range []string{"", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00"} {
			for range 50 {
				l := p.dialMain()
				_ = l.send(append([]byte(start), scribble(make([]byte, 1+rand.N(999)))...), memfd("junk", 1)) // it may have hung up
				check(unix.Shutdown(int(l), unix.SHUT_WR))
				l.drain()
				l.close()
			}
		}
	},
	"junk on the descriptor socket": func(p *peer) {
		fd := memfd("junk", 1)
		for _, size := range []int{0, 1, 2, 16, 17, 18, 4096} {
			for _, first := range []byte{wire.Fetch, wire.Deposit, wire.OK, 0} {
				for _, fds := range [][]int{nil, {fd}, {fd, fd}, {fd, fd, fd, fd, fd, fd}} {
					l := p.dialDesk()
					_ = l.send(append([]byte{first}, scribble(make([]byte, size))...)[:size], fds...) // it may have hung up
					answer, got := l.receive()
					assert(len(got) == 0 && !strings.HasPrefix(string(answer), string(wire.OK)), "junk got %q", answer)
					l.close()
				}
			}
		}
	},
	"bad opens": func(p *peer) {
		for words, spoil := range map[string]func(*pb.Open){
			"bad name":              func(o *pb.Open) { o.Name = "../imu\x1b" },
			"bad client name":       func(o *pb.Open) { o.Label = "(other)" },
			"bad size":              func(o *pb.Open) { o.Spec.Size = -1 },
			"bad number of readers": func(o *pb.Open) { o.Spec.Readers = 1 << 62 },
			"bad capacity":          func(o *pb.Open) { o.Spec.Capacity = 1 << 32 },
			"bad type":              func(o *pb.Open) { o.Spec.Type = &pb.Type{Kind: "array", Length: 1 << 40} },
			"cannot have":           func(o *pb.Open) { o.Held = []*pb.Share{{}} },
		} {
			open := request(pb.Role_ROLE_WRITER, "x", new(pb.Spec))
			spoil(open)
			refused(p.attach(open).step(), pb.Reason_REASON_INVALID, words)
		}
		refused(p.attach(nil).step(), pb.Reason_REASON_UNSUPPORTED, "no role")
		err := p.open(pb.Role_ROLE_WRITER, strings.Repeat("x", 1<<20), nil).step()
		assert(status.Code(err) == codes.ResourceExhausted, "a huge request got %v", err)
	},
	"reports out of turn": func(p *peer) {
		m := p.open(pb.Role_ROLE_READER, "nothing", nil).ready()
		m.answer()
		check(m.Send(&pb.Report{Done: true}))
		refused(m.farewell(), pb.Reason_REASON_INVALID, "out of turn")
	},
	"replays a ticket": func(p *peer) {
		_, ticket := p.ticket("x")
		_, first := p.dialDesk().fetch(ticket)
		_, second := p.dialDesk().fetch(ticket)
		assert(first && !second, "the ticket worked: %t, and again: %t", first, second)
	},
	"keeps a ticket until it has left": func(p *peer) {
		m := p.open(pb.Role_ROLE_READER, "imu", nil)
		granted := must(m.Recv()).GetGranted()
		m.leave()
		_, ok := p.dialDesk().fetch(granted[0].GetTicket())
		assert(!ok, "the ticket outlived its member")
	},
	"offers wrong descriptors": func(p *peer) {
		var pipe [2]int
		check(unix.Pipe(pipe[:]))
		desk := p.dialDesk()
		for _, fd := range []int{
			pipe[0], int(desk), memfd("other", 4096), must(unix.Eventfd(0, 0)),
			must(unix.Open("/proc/self/exe", unix.O_RDONLY, 0)), must(reopen(memfd("mailboxd:imu:00", 1), unix.O_PATH)),
		} {
			assert(errOf(desk.deposit(fd)) != nil, "the desk took descriptor %d", fd)
		}
	},
	"deposits without end": func(p *peer) {
		desk, data := p.dialDesk(), p.open(pb.Role_ROLE_READER, "imu", nil).get(pb.Use_USE_DATA)
		var err error
		for n := 0; err == nil; n++ {
			assert(n <= 4*wire.MaxReaders, "the desk took %d deposits", n)
			_, err = desk.deposit(data.fd)
		}
		assert(strings.Contains(err.Error(), "quota on slots"), "the desk said %v", err)
	},
	"never takes its descriptors": func(p *peer) {
		desk := p.dialDesk()
		for i := range 8 {
			_, ticket := p.ticket(fmt.Sprint("x", i))
			_ = desk.send(fetchRequest(ticket)) // it may have hung up
		}
		check(again(func() error { return errOf(unix.Poll([]unix.PollFd{{Fd: int32(desk), Events: unix.POLLRDHUP}}, 200)) }))
		queued := must(unix.IoctlGetInt(int(desk), unix.SIOCINQ))
		assert(queued <= 1, "%d answers are in flight on one connection", queued)
	},
	"leaves a descriptor in each of many connections": func(p *peer) {
		inFlight := 0
		for range 3 * connectionQuota {
			m, ticket := p.ticket("x")
			desk := p.dialDesk()
			_ = desk.send(fetchRequest(ticket)) // it may have hung up
			if check(unix.Shutdown(int(desk), unix.SHUT_WR)); desk.unread() {
				inFlight++
			}
			m.leave()
		}
		assert(inFlight > 0 && inFlight <= connectionQuota, "%d descriptors are in flight", inFlight)
	},
	"opens connections without end": func(p *peer) {
		must(p.rpc.List(p.ctx, &pb.ListRequest{}))
		for range 400 {
			p.dialMain()
			p.dialDesk()
		}
		p.dialDesk().drain()
		err := errOf(newPeer(p.socket, nil).rpc.List(p.ctx, &pb.ListRequest{}))
		refused(err, pb.Reason_REASON_QUOTA, "quota on connections")
	},
	"starts calls and says nothing": func(p *peer) {
		for range 1000 {
			must(p.rpc.Attach(p.ctx))
		}
		refused(p.open(pb.Role_ROLE_READER, "imu", nil).step(), pb.Reason_REASON_QUOTA, "quota on slots")
	},
	"opens handles without end": func(p *peer) {
		var err error
		for n := 0; err == nil; n++ {
			assert(n < slotQuota, "one process has %d handles", n)
			err = p.open(pb.Role_ROLE_READER, "nothing", nil).step()
		}
		refused(err, pb.Reason_REASON_QUOTA, "quota on slots")
	},
}

var hostileClient = define(func(p *peer) {
	clientTricks[p.args[0]](p)
	stay()
})

func TestHostileClient(t *testing.T) {
	eachTrick(t, tightPolicy, clientTricks, func(w *world, trick string, _ func(*peer)) {
		w.startSensor("imu")
		r, daemon := w.reader("imu"), w.daemon.PID()
		w.inspect("imu")
		segments, sockets := testkit.Held(daemon, "/memfd:"), testkit.Held(daemon, "socket:")

		hostile := w.hostile(hostileClient, trick)
		hostile.Expect(atWork)
		const refusedButOpen = 64
		testkit.Eventually(w, "its connections are within the quota", func() bool {
			return testkit.Held(daemon, "socket:") <= sockets+2*connectionQuota+refusedButOpen
		})
		w.follow(r, 10)
		c := w.connect()
		late, err := c.OpenReader(w.ctx, "imu")
		w.ok(err)
		w.follow(late, 10)

		w.ok(c.Close())
		hostile.Kill()
		testkit.Eventually(w, "the daemon lets go of all that it had", func() bool {
			return testkit.Held(daemon, "/memfd:") <= segments && testkit.Held(daemon, "socket:") <= sockets
		})
	})
}

var ticketOwner = define(func(p *peer) {
	_, ticket := p.ticket("x")
	fmt.Printf("%x\n", ticket)
	testkit.Hear()
	_, ok := p.dialDesk().fetch(ticket)
	assert(ok, "the owner's ticket is spent")
})

var ticketThief = define(func(p *peer) {
	_, ok := p.dialDesk().fetch(must(hex.DecodeString(p.args[0])))
	assert(!ok, "another process's ticket worked")
})

func TestTicketIsBoundToItsProcess(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		owner := w.honest(ticketOwner)
		w.hostile(ticketThief, owner.Line()).Finish()
		owner.Hangup()
		owner.Finish()
	})
}
