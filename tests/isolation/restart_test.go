package isolation_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// resume brings segments to a registrar, as a handle of its predecessor's would.
func (p *peer) resume(role pb.Role, name string, shares ...*share) *member {
	open, desk := request(role, name, nil), p.dialDesk()
	open.Resume = true
	for _, s := range shares {
		open.Held = append(open.Held, &pb.Share{Deed: s.encoded, Ticket: must(desk.deposit(s.fd))})
	}
	return p.attach(open)
}

// awaitRestart returns a connection to the next registrar.
func (p *peer) awaitRestart() *peer {
	fmt.Println("restart")
	testkit.Hear()
	return newPeer(p.socket, p.args)
}

func (w *world) restartFor(child *testkit.Child) {
	w.Helper()
	child.Expect("restart")
	w.daemon.Restart()
}

// mint returns a sealed data segment from a writer of its own.
func (p *peer) mint(name string) *share {
	m := p.open(pb.Role_ROLE_WRITER, name, sensorSpec)
	data := m.get(pb.Use_USE_DATA)
	mailbox.Format().Put(data.own())
	m.ready().leave()
	return data
}

// forgeries get the real data segment of "imu", and return what to do with it
// after a restart.
var forgeries = map[string]func(p *peer, data *share) func(*peer){
	"the genuine segment is taken back": func(_ *peer, data *share) func(*peer) {
		return func(p *peer) { p.resume(pb.Role_ROLE_READER, "imu", data).ready() }
	},
	"an altered deed": func(_ *peer, data *share) func(*peer) {
		data.BornNs = shm.Now()
		data.encoded = must(proto.Marshal(data.Deed))
		return rejected(data, pb.Reason_REASON_INVALID, "does not match its deed")
	},
	"the deed with another segment": func(p *peer, data *share) func(*peer) {
		data.fd = p.mint("mine").fd
		return rejected(data, pb.Reason_REASON_INVALID, "does not match its deed")
	},
	"a segment of another name": func(p *peer, _ *share) func(*peer) {
		return rejected(p.mint("mine"), pb.Reason_REASON_INVALID, "another name")
	},
	"a segment of another daemon": func(p *peer, _ *share) func(*peer) {
		return rejected(newPeer(p.args[1], nil).mint("imu"), pb.Reason_REASON_INVALID, "segment")
	},
	"a segment that was never sealed": func(p *peer, _ *share) func(*peer) {
		loose := p.open(pb.Role_ROLE_WRITER, "mine", sensorSpec).get(pb.Use_USE_DATA)
		loose.own()
		return func(p *peer) {
			refused(p.resume(pb.Role_ROLE_WRITER, "mine", loose).step(), pb.Reason_REASON_INVALID, "sealed")
		}
	},
	"a segment of the present daemon": func(*peer, *share) func(*peer) {
		return func(p *peer) {
			refused(p.resume(pb.Role_ROLE_WRITER, "mine", p.mint("mine")).step(), pb.Reason_REASON_EVICTED, "open it again")
		}
	},
	"a ticket that was never given": func(_ *peer, data *share) func(*peer) {
		return func(p *peer) {
			open := request(pb.Role_ROLE_READER, "imu", nil)
			open.Resume, open.Held = true, []*pb.Share{{Deed: data.encoded, Ticket: make([]byte, 16)}}
			refused(p.attach(open).step(), pb.Reason_REASON_RESOURCES, "ticket")
		}
	},
}

func rejected(s *share, reason pb.Reason, words string) func(*peer) {
	return func(p *peer) { refused(p.resume(pb.Role_ROLE_READER, "imu", s).step(), reason, words) }
}

// foreignForgeries would work under the daemon's uid, which is trusted here.
var foreignForgeries = map[string]func(p *peer, data *share) func(*peer){
	"a copy under the right name": func(_ *peer, data *share) func(*peer) {
		link := must(os.Readlink(fmt.Sprint("/proc/self/fd/", data.fd)))
		forged := &share{fd: memfd(strings.TrimSuffix(strings.TrimPrefix(link, "/memfd:"), " (deleted)"), data.size())}
		check(forged.seal(int(shm.Closed)))
		assert(unix.Fchown(forged.fd, 0, 0) != nil, "gave a segment away")
		return func(p *peer) {
			_, err := p.dialDesk().deposit(forged.fd)
			assert(err != nil && strings.Contains(err.Error(), "not made by a mailboxd"), "the desk said %v", err)
		}
	},
	"a reader that comes back as the writer": func(_ *peer, data *share) func(*peer) {
		return func(p *peer) {
			refused(p.resume(pb.Role_ROLE_WRITER, "imu", data).step(), pb.Reason_REASON_EVICTED, "open it again")
		}
	},
}

var forger = define(func(p *peer) {
	forge := forgeries[p.args[0]]
	if forge == nil {
		forge = foreignForgeries[p.args[0]]
	}
	forge(p, p.open(pb.Role_ROLE_READER, "imu", nil).get(pb.Use_USE_DATA))(p.awaitRestart())
})

func (w *world) withstand(forgery string) {
	writer, r := w.startSensor("imu"), w.reader("imu")
	other := "none"
	if strings.Contains(forgery, "another daemon") {
		other = testkit.StartDaemon(w, testkit.OpenPolicy).Socket
	}
	hostile := w.hostile(forger, forgery, other)
	writer.Stop() // so that the forger comes first
	w.restartFor(hostile)
	hostile.Hangup()
	hostile.Finish()
	writer.Continue()
	w.follow(r, 10)
	w.follow(w.reader("imu"), 10)
}

func TestRestartedDaemonRejectsForgeries(t *testing.T) {
	eachTrick(t, testkit.OpenPolicy, forgeries, func(w *world, name string, _ func(*peer, *share) func(*peer)) { w.withstand(name) })
	for name := range foreignForgeries {
		t.Run(name, func(t *testing.T) { newWorld(t, testkit.OpenPolicy, true).withstand(name) })
	}
}

// pageCollector keeps the page of each seat that it has had, and brings them all back.
var pageCollector = define(func(p *peer) {
	var former []*member
	for range sensorSlots {
		m := p.open(pb.Role_ROLE_READER, "imu", nil)
		m.get(pb.Use_USE_PAGE).own()
		m.seated().leave()
		former = append(former, m)
	}
	p = p.awaitRestart()
	for _, m := range former {
		_ = p.resume(pb.Role_ROLE_READER, "imu", m.shares...).step() // a refusal is fine too
	}
	stay()
})

func TestOldPagesTakeNoReservedSlot(t *testing.T) {
	w := newWorld(t, testkit.OpenPolicy+"[[mailbox]]\nname = \"imu\"\nreaders = 4\nreserve = { 0 = 1 }\n", true)
	w.startSensor("imu")
	greedy := w.hostile(pageCollector)
	w.restartFor(greedy)
	greedy.Say("go")
	greedy.Expect(atWork)
	w.follow(w.reader("imu"), 10)
	w.oneOf(errOf(w.OpenWriter(w.ctx, "imu", client.Spec{})), client.ErrInUse)
}
