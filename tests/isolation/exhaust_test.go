package isolation_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

// selfCaller listens on many names, answers on none, and dials them all.
var selfCaller = define(func(p *peer) {
	for i := range slotQuota / 2 {
		name := fmt.Sprint("deaf", i)
		p.open(pb.Role_ROLE_LISTENER, name, nil).ready()
		for range slotQuota / 8 {
			m := p.open(pb.Role_ROLE_DIALER, name, &pb.Spec{Size: 1})
			if m.step() != nil {
				break
			}
			if m.last[pb.Use_USE_RING] != nil {
				m.get(pb.Use_USE_RING).own()
				m.answer()
			}
			m.leave()
		}
	}
	stay()
})

func TestUnansweredCallsCountAgainstAQuota(t *testing.T) {
	underBothUIDs(t, tightPolicy, func(w *world) {
		before := testkit.Held(w.daemon.PID(), "socket:")
		w.hostile(selfCaller).Expect(atWork)
		if n := testkit.Held(w.daemon.PID(), "socket:") - before; n > 2*slotQuota {
			w.Fatalf("a user with %d slots holds %d of the daemon's sockets", slotQuota, n)
		}
	})
}

var padder = define(func(p *peer) {
	padded := &pb.Type{Kind: "uint8", Size: 1}
	padded.ProtoReflect().SetUnknown(protowire.AppendBytes(protowire.AppendTag(nil, 999, protowire.BytesType), make([]byte, 512<<10)))
	_ = p.open(pb.Role_ROLE_PRODUCER, "jobs", &pb.Spec{Type: padded}).step() // a refusal is fine too
	stay()
})

func TestPaddingInARequestIsNotPassedOn(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		w.hostile(padder).Expect(atWork)
		if n := proto.Size(must(w.rpc.List(w.ctx, &pb.ListRequest{}))); n > 4<<10 {
			w.Fatalf("the list of one queue takes %d bytes", n)
		}
	})
}

var defaulter = define(func(p *peer) {
	m := p.open(pb.Role_ROLE_PRODUCER, "jobs", &pb.Spec{Size: 4096, Capacity: 16 << 10})
	segment := m.get(pb.Use_USE_QUEUE)
	must(p.rpc.List(p.ctx, &pb.ListRequest{}))
	m.leave()
	var st unix.Stat_t
	check(unix.Fstat(segment.fd, &st))
	fmt.Println(st.Blocks * 512)
})

func TestDaemonDoesNotPayForAQueuesPages(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		if n := must(strconv.Atoi(w.hostile(defaulter).Line())); n > 4<<20 {
			w.Fatalf("the daemon allocated %d bytes of a queue that its member left empty", n)
		}
	})
}

// sticky returns a descriptor whose last close sleeps for an hour: a connection
// to a listener of this process's own, with data that will never be read.
func sticky() int {
	server := must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0))
	check(unix.SetsockoptInt(server, unix.SOL_SOCKET, unix.SO_RCVBUF, 1))
	check(unix.Bind(server, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	check(unix.Listen(server, 1))
	fd := must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0))
	check(again(func() error { return unix.Connect(fd, must(unix.Getsockname(server))) }))
	must(unix.SendmsgN(fd, make([]byte, 1<<20), nil, nil, unix.MSG_DONTWAIT))
	check(unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1, Linger: 3600}))
	return fd
}

// plant leaves the only copy of a sticky descriptor in a socket.
func (l line) plant() {
	fd := sticky()
	check(l.send([]byte("junk"), fd))
	check(unix.Close(fd))
}

var stickyDialer = define(func(p *peer) {
	if strings.Contains(p.args[0], "listener") {
		p.dialByHand("echo").out.plant()
	} else {
		m := p.open(pb.Role_ROLE_DIALER, "echo", nil)
		line(m.get(pb.Use_USE_OUTBOUND).fd).plant()
		m.leave()
	}
	stay()
})

// stickyCaller needs a stopped daemon, so that it has let go before the daemon looks.
var stickyCaller = define(func(p *peer) {
	for range connectionQuota + 1 {
		p.dialDesk().plant()
		p.dialMain().plant()
	}
	stay()
})

func TestDescriptorThatIsSlowToClose(t *testing.T) {
	t.Run("left with the registrar", func(t *testing.T) {
		underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
			l := w.listen()
			w.hostile(stickyDialer, "registrar").Expect(atWork)
			w.serveCaller(l)
		})
	})
	t.Run("sent to a listener", func(t *testing.T) {
		underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
			l := w.listen()
			w.hostile(stickyDialer, "listener").Expect(atWork)
			w.ok(w.accept(l).Close())
			w.serveCaller(l)
		})
	})
	t.Run("in refused connections", func(t *testing.T) {
		underBothUIDs(t, tightPolicy, func(w *world) {
			w.daemon.Stop()
			w.hostile(stickyCaller).Expect(atWork)
			w.daemon.Continue()
		})
	})
}
