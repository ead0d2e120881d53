package shm

import (
	"errors"
	"io"
	"net"

	"golang.org/x/sys/unix"
)

// Enclosure is a segment that travels with the bytes of a stream socket. Those
// belong to another protocol, and have no room to say what it is. So each is
// opened afresh for its receiver, and its file offset, which nothing else uses,
// holds a tag.
type Enclosure struct {
	Segment  *File
	Writable bool
	Tag      int64 // not negative
}

// open returns the descriptor to send. It fails rather than wait or try again.
func (e Enclosure) open() (opened int, err error) {
	err = control(e.Segment.raw, "enclose segment", func(fd int) (err error) {
		if opened, err = openAgain(fd, e.Writable); err != nil {
			return err
		}
		if _, err = unix.Seek(opened, e.Tag, io.SeekStart); err != nil {
			_ = unix.Close(opened)
		}
		return err
	})
	return opened, err
}

// Enclose sends the start of p on a stream socket, with those enclosures that can
// be opened, and returns how many bytes went. It never waits: where it returns 0
// nothing at all was sent.
func (s *Socket) Enclose(p []byte, enclosures []Enclosure) (n int) {
	var fds []int
	for _, e := range enclosures {
		if fd, err := e.open(); err == nil {
			defer unix.Close(fd)
			fds = append(fds, fd)
		}
	}
	if len(fds) == 0 || len(p) == 0 {
		return 0
	}
	_ = control(s.raw, "send", func(fd int) (err error) { // the caller's own write will find the cause
		n, err = unix.SendmsgN(fd, p, unix.UnixRights(fds...), nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
		return err
	})
	return n
}

// enclosing is a connection whose peer is trusted, and may call Enclose.
type enclosing struct {
	net.Conn // hides what would let a caller read past Read
	unix     *net.UnixConn
	rights   []byte
	found    func(tag int64, segment *File)
}

// WithEnclosures returns conn in a form that gives found each enclosure, before
// Read returns the bytes that came with it. Those that this process has no
// descriptor for are lost. One goroutine at a time may read.
func WithEnclosures(conn *net.UnixConn, found func(tag int64, segment *File)) net.Conn {
	return &enclosing{conn, conn, make([]byte, unix.CmsgSpace(4*maxFiles)), found}
}

func (c *enclosing) Read(p []byte) (int, error) {
	n, rightsLen, _, _, err := c.unix.ReadMsgUnix(p, c.rights) // which sets close-on-exec
	if errors.Is(err, io.EOF) {
		return 0, io.EOF
	} else if err != nil {
		return 0, err
	}
	for _, fd := range parseRights(c.rights[:rightsLen]) {
		segment := newFile(fd)
		if tag, err := unix.Seek(fd, 0, io.SeekCurrent); err == nil {
			c.found(tag, segment)
		} else {
			segment.Close()
		}
	}
	return n, nil
}
