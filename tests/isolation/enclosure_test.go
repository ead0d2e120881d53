package isolation_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// askForEnclosures opens a reader on a new connection. It speaks gRPC by hand,
// since the library would read what comes back. It returns once the daemon has
// sent the descriptors, which are left unread, or has refused the connection.
func (p *peer) askForEnclosures(name string) (l line, served bool) {
	var out, headers bytes.Buffer
	out.WriteString(http2.ClientPreface)
	frames, encoder := http2.NewFramer(&out, nil), hpack.NewEncoder(&headers)
	for _, field := range [][2]string{
		{":method", "POST"}, {":scheme", "http"}, {":authority", "mailboxd"}, {":path", pb.Registrar_Attach_FullMethodName},
		{"content-type", "application/grpc"},
	} {
		check(encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
	}
	open := request(pb.Role_ROLE_READER, name, nil)
	open.Enclose = true
	report := must(proto.Marshal(&pb.Report{Open: open}))
	check(frames.WriteSettings())
	check(frames.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: headers.Bytes(), EndHeaders: true}))
	check(frames.WriteData(1, false, append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(report))), report...)))

	l = p.dialMain()
	_ = l.send(out.Bytes()) // it may have hung up
	for ; ; nap() {
		l.await()
		n, _, flags, _, err := unix.Recvmsg(int(l), make([]byte, 4096), nil, unix.MSG_PEEK)
		if flags&unix.MSG_CTRUNC != 0 || n <= 0 || err != nil {
			return l, flags&unix.MSG_CTRUNC != 0
		}
		must(unix.Read(int(l), make([]byte, n)))
	}
}

var enclosedReader = define(func(p *peer) {
	l, _ := p.askForEnclosures("imu")
	_, fds := l.receive()
	assert(len(fds) == wire.MaxEnclosures, "%d descriptors came", len(fds))
	mode := must(unix.FcntlInt(uintptr(fds[0]), unix.F_GETFL, 0)) & unix.O_ACCMODE
	assert(mode == unix.O_RDONLY, "the data came with the mode %d", mode)
	must(unix.Seek(fds[0], 0, 0)) // so that it is not the offset that stops a write
	assertUnwritable("the enclosed data", fds[0])
})

func TestReaderCannotWriteAnEnclosure(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		w.startSensor("imu")
		w.hostile(enclosedReader).Finish()
		w.follow(w.reader("imu"), 3)
	})
}

// enclosureHoarder makes the daemon close one connection after another, and keeps its
// end of each with the descriptors unread.
var enclosureHoarder = define(func(p *peer) {
	laden := 0
	for range connectionQuota + 1 {
		l, served := p.askForEnclosures("imu")
		if !served {
			break
		}
		laden++
		check(unix.Shutdown(int(l), unix.SHUT_WR))
		check(again(func() error { return errOf(unix.Poll([]unix.PollFd{{Fd: int32(l), Events: unix.POLLRDHUP}}, -1)) }))
	}
	fmt.Println(laden)
	stay()
})

func TestUnreadEnclosuresCountAgainstAQuota(t *testing.T) {
	underBothUIDs(t, tightPolicy+"[[mailbox]]\nname = \"imu\"\nreaders = 32\n", func(w *world) {
		w.startSensor("imu")
		w.inspect("imu")
		r, sockets := w.reader("imu"), testkit.Held(w.daemon.PID(), "socket:")

		hostile := w.hostile(enclosureHoarder)
		hostile.Expect(fmt.Sprint(connectionQuota * 3 / 4)) // one process's share
		w.follow(r, 3)
		w.follow(w.reader("imu"), 3)
		hostile.Kill()
		testkit.Eventually(w, "the daemon lets go of the connections", func() bool { return testkit.Held(w.daemon.PID(), "socket:") <= sockets })
	})
}

// knotter leaves a descriptor unread in a connection of each socket. Then, while
// the daemon is stopped, it sends junk that ends each, and behind that its own end.
var knotter = define(func(p *peer) {
	main, served := p.askForEnclosures("imu")
	_, ticket := p.ticket("x")
	desk := p.dialDesk()
	check(desk.send(fetchRequest(ticket)))
	assert(served && desk.unread(), "no descriptor came")
	fmt.Println(atWork)
	testkit.Hear()

	check(main.send(bytes.Repeat([]byte{0xff}, 16<<10))) // more than gRPC reads at once
	check(main.send([]byte("x"), int(main)))
	for _, packet := range []string{"junk", "", ""} { // an empty one looks like the end
		check(desk.send([]byte(packet)))
	}
	check(desk.send([]byte("x"), int(desk)))
})

func TestConnectionSentThroughItselfIsLetGo(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		w.startSensor("imu")
		w.inspect("imu")
		sockets := testkit.Held(w.daemon.PID(), "socket:")

		hostile := w.hostile(knotter)
		hostile.Expect(atWork)
		w.daemon.Stop()
		hostile.Say("go")
		hostile.Finish()
		w.daemon.Continue()
		testkit.Eventually(w, "the daemon lets go of both", func() bool { return testkit.Held(w.daemon.PID(), "socket:") <= sockets })
	})
}
