package isolation_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// peer is a child process that speaks the protocol without the client library.
type peer struct {
	ctx    context.Context
	socket string
	args   []string
	rpc    pb.RegistrarClient
}

func newPeer(socket string, args []string) *peer {
	return &peer{context.Background(), socket, args, pb.NewRegistrarClient(must(wire.Dial(socket)))}
}

// atWork is what a peer says once its misdeed has begun.
const atWork = "at work"

// stay says so, and keeps all that the process has until the test is over.
func stay() {
	fmt.Println(atWork)
	testkit.Hear()
	os.Exit(0)
}

// keepOn repeats a misdeed until the process is killed.
func keepOn(misdeed func()) {
	misdeed()
	fmt.Println(atWork)
	for {
		for range 256 {
			misdeed()
		}
		nap()
	}
}

var noise = rand.NewChaCha8([32]byte{})

func scribble(mem []byte) []byte {
	must(noise.Read(mem))
	return mem
}

// line is one end of a Unix socket.
type line int

func dial(path string, kind int) line {
	fd := must(unix.Socket(unix.AF_UNIX, kind, 0))
	check(again(func() error { return unix.Connect(fd, &unix.SockaddrUnix{Name: path}) }))
	return line(fd)
}

func again(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (p *peer) dialMain() line { return dial(p.socket, unix.SOCK_STREAM) }
func (p *peer) dialDesk() line { return dial(wire.DeskPath(p.socket), unix.SOCK_SEQPACKET) }

func (l line) close() { check(unix.Close(int(l))) }

func (l line) send(packet []byte, fds ...int) error {
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	return again(func() error { return unix.Sendmsg(int(l), packet, rights, nil, unix.MSG_NOSIGNAL) })
}

// await returns once there is something to read, or the far end has hung up.
func (l line) await() {
	check(again(func() error { return errOf(unix.Poll([]unix.PollFd{{Fd: int32(l), Events: unix.POLLIN}}, -1)) }))
}

// receive returns an empty packet once the far end has hung up.
func (l line) receive() (packet []byte, fds []int) {
	l.await()
	packet, rights := make([]byte, 4096), make([]byte, unix.CmsgSpace(16))
	n, rightsLen, _, _, err := unix.Recvmsg(int(l), packet, rights, 0)
	if errors.Is(err, unix.ECONNRESET) {
		return nil, nil
	}
	check(err)
	for _, m := range must(unix.ParseSocketControlMessage(rights[:rightsLen])) {
		fds = append(fds, must(unix.ParseUnixRights(&m))...)
	}
	return packet[:n], fds
}

// drain reads until the far end hangs up, and returns the descriptors that came.
func (l line) drain() (all []int) {
	for packet, fds := l.receive(); len(packet) > 0; packet, fds = l.receive() {
		all = append(all, fds...)
	}
	return all
}

func fetchRequest(ticket []byte) []byte { return append([]byte{wire.Fetch}, ticket...) }

// fetch trades a ticket for its descriptor, if the registrar will.
func (l line) fetch(ticket []byte) (fd int, ok bool) {
	check(l.send(fetchRequest(ticket)))
	answer, fds := l.receive()
	if len(fds) == 0 {
		assert(string(answer) == string(wire.Stale), "the desk answered %q", answer)
		return 0, false
	}
	return fds[0], true
}

// deposit trades a descriptor for a ticket, if the registrar will.
func (l line) deposit(fd int) (ticket []byte, err error) {
	check(l.send([]byte{wire.Deposit}, fd))
	answer, _ := l.receive()
	if answer[0] != wire.OK {
		return nil, errors.New(string(answer[1:]))
	}
	return answer[1:], nil
}

// share is a granted descriptor.
type share struct {
	*pb.Deed
	encoded []byte
	fd      int
}

func (s *share) size() int { return wire.Bytes(s.Deed) }

// view maps all of a segment read-only.
func view(fd int) []byte {
	var st unix.Stat_t
	check(unix.Fstat(fd, &st))
	return must(unix.Mmap(fd, 0, int(st.Size), unix.PROT_READ, unix.MAP_SHARED))
}

// own allocates the segment, and maps it writable.
func (s *share) own() []byte {
	check(again(func() error { return unix.Fallocate(s.fd, 0, 0, int64(s.size())) }))
	return must(unix.Mmap(s.fd, 0, s.size(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
}

func (s *share) seal(seals int) error {
	return errOf(unix.FcntlInt(uintptr(s.fd), unix.F_ADD_SEALS, seals))
}

func punch(fd, size int) error {
	return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, int64(size))
}

// lockAll takes what locks it can on all of a segment's places.
func lockAll(fd int) {
	for place := range int64(512) {
		for _, kind := range []int16{unix.F_RDLCK, unix.F_WRLCK} {
			_ = unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: place, Len: 1})
		}
	}
	_ = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
}

// member is an Attach stream.
type member struct {
	pb.Registrar_AttachClient
	p      *peer
	status *pb.Status
	owed   bool              // the last update has not been answered
	last   map[pb.Use]*share // the newest share of each use
	shares []*share
}

func request(role pb.Role, name string, spec *pb.Spec) *pb.Open {
	return &pb.Open{Name: name, Role: role, Label: "hostile", Spec: spec, Layout: wire.Layout}
}

func (p *peer) attach(open *pb.Open) *member {
	m := &member{Registrar_AttachClient: must(p.rpc.Attach(p.ctx)), p: p, last: map[pb.Use]*share{}}
	_ = m.Send(&pb.Report{Open: open}) // Recv has the cause of a failure
	return m
}

func (p *peer) open(role pb.Role, name string, spec *pb.Spec) *member {
	return p.attach(request(role, name, spec))
}

func (m *member) answer() {
	if m.owed {
		m.owed = false
		_ = m.Send(&pb.Report{Done: true}) // Recv has the cause of a failure
	}
}

// step answers the last update, and takes the shares of the next.
func (m *member) step() error {
	m.answer()
	update, err := m.Recv()
	if err != nil {
		return err
	}
	m.status, m.owed = update.GetStatus(), true
	if len(update.GetGranted()) == 0 {
		return nil
	}
	desk := m.p.dialDesk()
	defer desk.close()
	for _, granted := range update.GetGranted() {
		if fd, ok := desk.fetch(granted.GetTicket()); ok {
			s := &share{new(pb.Deed), granted.GetDeed(), fd}
			check(proto.Unmarshal(s.encoded, s.Deed))
			m.last[s.GetUse()], m.shares = s, append(m.shares, s)
		}
	}
	return nil
}

// until steps until done says so, and leaves that update unanswered.
func (m *member) until(done func() bool) *member {
	for !done() {
		check(m.step())
	}
	return m
}

func (m *member) get(use pb.Use) *share {
	return m.until(func() bool { return m.last[use] != nil }).last[use]
}

func (m *member) ready() *member  { return m.until(func() bool { return m.status.GetReady() }) }
func (m *member) seated() *member { return m.until(func() bool { return m.status.GetSeated() != 0 }) }

// leave returns once the registrar has taken note. The shares stay open.
func (m *member) leave() {
	check(m.CloseSend())
	for {
		if _, err := m.Recv(); err != nil {
			assert(errors.Is(err, io.EOF), "leaving: %v", err)
			return
		}
	}
}

// farewell answers updates until the registrar ends the stream, and returns why.
func (m *member) farewell() error {
	for {
		if err := m.step(); err != nil {
			return err
		}
	}
}

// refused makes sure that the registrar has refused a call, in these words.
func refused(err error, reason pb.Reason, words string) {
	r := wire.Refusal(err)
	assert(r != nil && r.GetReason() == reason && strings.Contains(r.Error(), words), "got %v, want %v with %q", err, reason, words)
}
