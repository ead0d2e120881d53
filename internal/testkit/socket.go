package testkit

import (
	"errors"
	"net"
	"os"
	"syscall"
	"testing"
)

// StreamPair returns the two ends of a Unix stream, which last until the test ends.
func StreamPair(t testing.TB) (a, b *net.UnixConn) {
	t.Helper()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	OK(t, err)
	end := func(fd int) *net.UnixConn {
		f := os.NewFile(uintptr(fd), "stream")
		conn, err := net.FileConn(f)
		OK(t, errors.Join(err, f.Close()))
		t.Cleanup(func() { _ = conn.Close() })
		unix, _ := conn.(*net.UnixConn)
		return unix
	}
	return end(fds[0]), end(fds[1])
}
