package shm

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// maxFiles is the most descriptors that one packet carries.
const maxFiles = 4

// Socket is a Unix seqpacket socket that carries descriptors. Whoever held it
// before may clear O_NONBLOCK, so every call says MSG_DONTWAIT for itself.
type Socket struct {
	closer io.Closer
	raw    syscall.RawConn
}

// NewSocket takes over a "unixpacket" connection, or a "unix" one for Enclose.
func NewSocket(conn *net.UnixConn) *Socket {
	raw, _ := conn.SyscallConn() // fails only for a nil connection
	return &Socket{conn, raw}
}

// SocketPair returns the two ends of a new Socket.
func SocketPair() (a, b *File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, nil, explain("create socket pair", err)
	}
	return newFile(fds[0]), newFile(fds[1]), nil
}

func isSeqpacket(fd int) bool {
	if domain, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN); domain != unix.AF_UNIX {
		return false
	}
	kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	return kind == unix.SOCK_SEQPACKET
}

// Socket returns f as a Socket, if it is one. Closing either closes both.
func (f *File) Socket() (*Socket, error) {
	err := control(f.raw, "examine socket", func(fd int) error {
		if !isSeqpacket(fd) {
			return unix.ENOTSOCK
		}
		return f.f.SetDeadline(time.Time{}) // fails where Go cannot poll it
	})
	if err != nil {
		return nil, err
	}
	return &Socket{f.f, f.raw}, nil
}

// Close closes the socket, and ends Receive and Watch.
func (s *Socket) Close() { _ = closeBriskly(s.closer, s.raw) }

// Send sends a packet or fails at once: with EAGAIN where the socket is full,
// with EPIPE where nobody will read it. The caller still owns the files.
func (s *Socket) Send(packet []byte, files ...*File) error { return s.send(packet, files, nil) }

func (s *Socket) send(packet []byte, files []*File, fds []int) error {
	if len(files) > 0 {
		return control(files[0].raw, "pass descriptor", func(fd int) error {
			return s.send(packet, files[1:], append(fds, fd))
		})
	}
	var rights []byte
	if len(fds) > 0 {
		rights = unix.UnixRights(fds...)
	}
	return control(s.raw, "send", func(fd int) error {
		err := unix.Sendmsg(fd, packet, rights, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
		if errors.Is(err, unix.ECONNRESET) {
			return unix.EPIPE
		}
		return err
	})
}

// TryReceive takes the next packet or fails at once: with EAGAIN where there
// is none yet, with io.EOF where none will come.
func (s *Socket) TryReceive(buf []byte) (n int, files []*File, err error) { return s.receive(buf, 0) }

// TryReceiveWhole is TryReceive, but where this process is out of descriptors
// it fails with EMFILE and leaves the packet queued.
func (s *Socket) TryReceiveWhole(buf []byte) (n int, files []*File, err error) {
	n, files, err = s.receive(buf, unix.MSG_PEEK) // which installs copies
	if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EMFILE) {
		s.skip(nil)
	}
	return n, files, err
}

// skip reads once and drops the descriptors. It reports whether buf got any bytes.
func (s *Socket) skip(buf []byte) bool {
	var n int
	err := s.read(func(fd int) (err error) {
		briskly(func() { n, _, err = unix.Recvfrom(fd, buf, unix.MSG_DONTWAIT) })
		return err
	})
	return err == nil && n > 0
}

func (s *Socket) receive(buf []byte, how int) (n int, files []*File, err error) {
	var flags, rightsLen int
	rights := make([]byte, unix.CmsgSpace(4*maxFiles))
	err = s.read(func(fd int) (err error) {
		briskly(func() { // it drops the descriptors that do not fit
			n, rightsLen, flags, _, err = unix.Recvmsg(fd, buf, rights, how|unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
		})
		return err
	})
	if err != nil {
		return 0, nil, err
	}
	for _, fd := range parseRights(rights[:rightsLen]) {
		files = append(files, newFile(fd))
	}
	switch {
	case flags&unix.MSG_CTRUNC != 0 && len(files) < maxFiles:
		err = explain("receive descriptor", unix.EMFILE)
	case flags&(unix.MSG_CTRUNC|unix.MSG_TRUNC) != 0:
		err = fmt.Errorf("receive: %w", unix.EMSGSIZE)
	case n == 0:
		err = io.EOF
	default:
		return n, files, nil
	}
	CloseAll(files)
	return 0, nil, err
}

func parseRights(rights []byte) (all []int) {
	messages, _ := unix.ParseSocketControlMessage(rights)
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i])
		all = append(all, fds...)
	}
	return all
}

// Peek copies the next packet, without its descriptors, and leaves it queued.
func (s *Socket) Peek(buf []byte) (n int, err error) {
	err = s.read(func(fd int) (err error) {
		n, _, err = unix.Recvfrom(fd, buf, unix.MSG_DONTWAIT|unix.MSG_PEEK)
		return err
	})
	return n, err
}

// read gets past ECONNRESET, which a peer that closed with packets unread
// leaves, once, in front of what it had sent.
func (s *Socket) read(call func(fd int) error) error {
	return control(s.raw, "receive", func(fd int) error {
		if err := call(fd); !errors.Is(err, unix.ECONNRESET) {
			return err
		}
		return call(fd)
	})
}

// HungUp reports whether the peer will send no more than it has.
func (s *Socket) HungUp() bool { return polls(s.raw, unix.POLLRDHUP|unix.POLLHUP) }

// Called reports whether a connection waits to be accepted. It needs no free descriptor.
func Called(l *net.UnixListener) bool {
	raw, err := l.SyscallConn()
	return err == nil && polls(raw, unix.POLLIN)
}

// polls reports whether a descriptor has one of the events now.
func polls(raw syscall.RawConn, events int16) bool {
	poll := []unix.PollFd{{Events: events}}
	err := control(raw, "poll", func(fd int) error {
		poll[0].Fd = int32(fd)
		_, err := unix.Poll(poll, 0)
		return err
	})
	return err == nil && poll[0].Revents&events != 0
}

// Receive is TryReceive that waits for a packet.
func (s *Socket) Receive(buf []byte) (n int, files []*File, err error) {
	if gone := s.raw.Read(func(uintptr) bool {
		n, files, err = s.TryReceive(buf)
		return !errors.Is(err, unix.EAGAIN)
	}); gone != nil {
		return 0, nil, fmt.Errorf("receive: %w", os.ErrClosed)
	}
	return n, files, err
}

// Watch calls notify once, and again whenever a packet comes or the peer hangs
// up, until the socket is closed. Close waits for notify, so notify must
// neither call it nor wait for a goroutine that does.
func (s *Socket) Watch(notify func()) {
	_ = s.raw.Read(func(uintptr) bool { notify(); return false })
}

// Refuse makes the peer's further sends fail. What it has sent can still be read.
func (s *Socket) Refuse() {
	_ = control(s.raw, "shut down", func(fd int) error { return unix.Shutdown(fd, unix.SHUT_RD) })
}

// HangUp ends the conversation for both sides, and keeps the descriptor for Unread.
func (s *Socket) HangUp() {
	_ = control(s.raw, "shut down", func(fd int) error { return unix.Shutdown(fd, unix.SHUT_RDWR) })
}

// Discard drops what the peer has sent, with its descriptors, after Refuse or
// HangUp. An empty packet looks like the end, and the rest needs another call.
func (s *Socket) Discard() {
	buf := make([]byte, 4096)
	for s.skip(buf) {
		continue
	}
}

// Unread reports whether the peer still has a packet of ours in its queue.
// Descriptors there count against the sender's limit on open files.
func (s *Socket) Unread() bool {
	var queued int
	_ = control(s.raw, "measure queue", func(fd int) (err error) {
		queued, err = unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		return err
	})
	// The kernel leaves one byte charged while it frees the last packet.
	return queued > 1
}

// CloseAll closes each file.
func CloseAll(files []*File) {
	for _, f := range files {
		f.Close()
	}
}
