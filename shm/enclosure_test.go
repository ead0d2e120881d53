package shm

import (
	"io"
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// enclosingPair returns the ends of a stream, and what the second has found.
func enclosingPair(t *testing.T) (from *Socket, to net.Conn, found map[int64]*File) {
	near, far := testkit.StreamPair(t)
	found = map[int64]*File{}
	return NewSocket(near), WithEnclosures(far, func(tag int64, f *File) {
		found[tag] = f
		t.Cleanup(f.Close)
	}), found
}

func TestEnclosuresComeWithTheirBytes(t *testing.T) {
	from, to, found := enclosingPair(t)
	f, _ := segment(t)
	gone, _ := segment(t)
	gone.Close()
	const largest = 1<<63 - 1
	if n := from.Enclose([]byte("abc"), []Enclosure{{f, true, largest}, {gone, true, 2}, {f, false, 0}}); n != 3 {
		t.Fatalf("%d bytes went", n)
	}
	if n, err := to.Read(make([]byte, 1)); n != 1 || len(found) != 2 {
		t.Fatalf("the first byte came with %v: %d, %v", found, n, err)
	}
	for tag, mode := range map[int64]int{largest: unix.O_RDWR, 0: unix.O_RDONLY} {
		fd := uintptr(fdOf(found[tag]))
		flags, _ := unix.FcntlInt(fd, unix.F_GETFL, 0)
		closes, _ := unix.FcntlInt(fd, unix.F_GETFD, 0)
		if flags&unix.O_ACCMODE != mode || closes != unix.FD_CLOEXEC {
			t.Errorf("enclosure %d has the flags %#x and %#x", tag, flags, closes)
		}
	}
	if free, err := found[largest].Hold(0); !free || !f.Held(0, 1) {
		t.Errorf("the enclosure has no place of its own: %v", err)
	}
	from.Close()
	if rest, err := io.ReadAll(to); string(rest) != "bc" || err != nil {
		t.Errorf("the rest is %q, %v", rest, err)
	}
}

func TestEncloseNeverWaits(t *testing.T) {
	from, _, _ := enclosingPair(t)
	f, _ := segment(t)
	before := len(testkit.Descriptors(os.Getpid()))
	for n := 1; n > 0; { // until the socket is full
		n = from.Enclose(make([]byte, 64<<10), []Enclosure{{f, true, 1}})
	}
	if after := len(testkit.Descriptors(os.Getpid())); after != before || !from.Unread() {
		t.Errorf("%d descriptors became %d, and unread is %t", before, after, from.Unread())
	}
}
