package shm

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func pair(t *testing.T) (a, b *File) {
	t.Helper()
	a, b, err := SocketPair()
	testkit.OK(t, err)
	t.Cleanup(func() { a.Close(); b.Close() })
	return a, b
}

func socketOf(t *testing.T, f *File) *Socket {
	t.Helper()
	s, err := f.Socket()
	testkit.OK(t, err)
	return s
}

func sockets(t *testing.T) (a, b *Socket) {
	t.Helper()
	fa, fb := pair(t)
	return socketOf(t, fa), socketOf(t, fb)
}

// pass returns f as it arrives through a socket.
func pass(t *testing.T, f *File) *File {
	t.Helper()
	a, b := sockets(t)
	testkit.OK(t, a.Send([]byte("x"), f))
	_, files, err := b.Receive(make([]byte, 1))
	testkit.OK(t, err)
	t.Cleanup(files[0].Close)
	return files[0]
}

func receives(t *testing.T, s *Socket, want string, wantErr error) {
	t.Helper()
	buf := make([]byte, 8)
	if n, files, err := s.TryReceive(buf); string(buf[:n]) != want || len(files) != 0 || !errors.Is(err, wantErr) {
		t.Errorf("got %q, %d files, %v; want %q, %v", buf[:n], len(files), err, want, wantErr)
	}
}

func TestDescriptorsArriveInOrder(t *testing.T) {
	a, b := sockets(t)
	var sent []*File
	for i := range maxFiles {
		f, m := segment(t)
		m.Bytes()[0] = byte(i)
		sent = append(sent, f)
	}
	testkit.OK(t, a.Send([]byte("four"), sent...))
	buf := make([]byte, 8)
	if n, err := b.Peek(buf); string(buf[:n]) != "four" || err != nil || !a.Unread() {
		t.Fatalf("peeked %q, %v; unread %v", buf[:n], err, a.Unread())
	}
	n, files, err := b.Receive(buf)
	defer CloseAll(files)
	if n != 4 || len(files) != maxFiles || err != nil || a.Unread() {
		t.Fatalf("got %d bytes, %d files, %v; unread %v", n, len(files), err, a.Unread())
	}
	for i, f := range files {
		if _, err := f.f.ReadAt(buf, 0); err != nil || buf[0] != byte(i) {
			t.Errorf("file %d holds %d, %v", i, buf[0], err)
		}
	}
}

func TestOversizedPacketsLeakNothing(t *testing.T) {
	a, b := sockets(t)
	f, _ := segment(t)
	before := len(testkit.Descriptors(os.Getpid()))
	testkit.OK(t, a.Send([]byte("far too long"), f))
	testkit.OK(t, a.Send([]byte("many"), slices.Repeat([]*File{f}, maxFiles+1)...))
	testkit.OK(t, a.Send([]byte("fine")))
	receives(t, b, "", unix.EMSGSIZE)
	receives(t, b, "", unix.EMSGSIZE)
	receives(t, b, "fine", nil)
	if after := len(testkit.Descriptors(os.Getpid())); after != before {
		t.Errorf("%d descriptors, from %d", after, before)
	}
}

func TestHangingUp(t *testing.T) {
	a, b := sockets(t)
	receives(t, b, "", unix.EAGAIN)
	testkit.OK(t, a.Send([]byte("last")))
	testkit.OK(t, b.Send([]byte("unread"))) // so that closing resets the connection
	if b.HungUp() {
		t.Error("hung up too soon")
	}
	if a.Close(); !b.HungUp() {
		t.Error("did not hang up")
	}
	receives(t, b, "last", nil)
	receives(t, b, "", io.EOF)
	if err := b.Send([]byte("x")); !errors.Is(err, unix.EPIPE) {
		t.Errorf("got %v", err)
	}
}

func TestRefuse(t *testing.T) {
	a, b := sockets(t)
	testkit.OK(t, a.Send([]byte("before")))
	b.Refuse()
	if err := a.Send([]byte("after")); !errors.Is(err, unix.EPIPE) {
		t.Errorf("got %v", err)
	}
	receives(t, b, "before", nil)
}

func TestCloseEndsReceive(t *testing.T) {
	_, b := sockets(t)
	var err error
	wait := background(t, func() { _, _, err = b.Receive(make([]byte, 1)) })
	b.Close()
	if wait(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

// An earlier holder shares the flag, and can clear it before and after passing.
func TestSocketThatWasMadeBlocking(t *testing.T) {
	a, b := pair(t)
	testkit.OK(t, unix.SetNonblock(fdOf(b), false))
	s := socketOf(t, pass(t, b))
	testkit.OK(t, unix.SetNonblock(fdOf(b), false))

	var notices atomic.Int32
	wait := background(t, func() { s.Watch(func() { notices.Add(1) }) })
	testkit.Eventually(t, "the first notice", func() bool { return notices.Load() > 0 })
	before := notices.Load()
	testkit.OK(t, socketOf(t, a).Send([]byte("x")))
	testkit.Eventually(t, "a notice of the packet", func() bool { return notices.Load() > before })

	receives(t, s, "x", nil)
	receives(t, s, "", unix.EAGAIN)
	var err error
	for err == nil {
		err = s.Send(make([]byte, 1024))
	}
	if !errors.Is(err, unix.EAGAIN) {
		t.Errorf("a full socket: %v", err)
	}
	s.Close()
	wait()
}

func TestOnlySeqpacketIsASocket(t *testing.T) {
	f, _ := segment(t)
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	testkit.OK(t, err)
	stream := newFile(fd)
	defer stream.Close()
	for _, f := range []*File{f, stream} {
		if _, err := f.Socket(); !errors.Is(err, unix.ENOTSOCK) {
			t.Errorf("got %v", err)
		}
	}
}

// starved may open no more files, and prints what it is told.
func starved([]string) error {
	s, err := inherited().Socket()
	if err != nil {
		return err
	}
	if err := unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: 3}); err != nil {
		return err
	}
	_, _, receiveErr := s.Receive(make([]byte, 1))
	_, createErr := Create("mailboxd-test", testSize)
	fmt.Printf("%d\n%v\n%v\n", OpenFileLimit(), receiveErr, createErr)
	return nil
}

func TestLimitOnFilesIsExplained(t *testing.T) {
	a, b := pair(t)
	f, _ := segment(t)
	c := testkit.Run(t, with(b, testkit.Command("starved")))
	testkit.OK(t, socketOf(t, a).Send([]byte("x"), f))
	c.Expect("3")
	for range 2 {
		if line := c.Line(); !strings.Contains(line, "ulimit -n") {
			t.Errorf("got %q", line)
		}
	}
}

func caller(args []string) error {
	conn, err := net.Dial("unixpacket", args[0])
	if err != nil {
		return err
	}
	s := NewSocket(conn.(*net.UnixConn))
	defer s.Close()
	defer testkit.Hear()
	return s.Send([]byte("hello"))
}

func TestPeerCredentials(t *testing.T) {
	path := filepath.Join(testkit.Dir(t), "s")
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: path})
	testkit.OK(t, err)
	defer listener.Close()
	testkit.OK(t, os.Chmod(path, 0o777))

	cmd, uid, groups := testkit.Command("caller", path), uint32(os.Geteuid()), []uint32{uint32(os.Getegid())}
	if uid == 0 {
		uid, groups = 1234, []uint32{1234}
		for g := range uint32(100) { // more than the first buffer holds
			groups = append(groups, 2000+g)
		}
		testkit.As(uid, cmd, groups[1:]...)
	} else {
		own, _ := os.Getgroups()
		for _, g := range own {
			groups = append(groups, uint32(g))
		}
	}
	c := testkit.Run(t, cmd)
	conn, err := listener.AcceptUnix()
	testkit.OK(t, err)
	defer conn.Close()
	if got, err := PeerCredentials(conn); got.UID != uid || int(got.PID) != c.PID() || !slices.Equal(got.Groups, groups) {
		t.Errorf("got %+v, %v", got, err)
	}
	if n, _, err := NewSocket(conn).Receive(make([]byte, 8)); n != 5 {
		t.Errorf("got %d bytes, %v", n, err)
	}
}
