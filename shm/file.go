package shm

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// File is a close-on-exec descriptor: a segment, or a socket on its way to
// another process. Close may race with any method.
type File struct {
	f   *os.File
	raw syscall.RawConn
}

func newFile(fd int) *File {
	// Go polls only what is non-blocking now, and an earlier holder of a socket
	// may have cleared the flag.
	if isSeqpacket(fd) {
		_ = unix.SetNonblock(fd, true) // File.Socket checks the outcome
	}
	f := os.NewFile(uintptr(fd), "mailboxd")
	raw, _ := f.SyscallConn() // fails only for a nil file
	return &File{f, raw}
}

// control runs one system call while the descriptor is sure to stay open.
func control(raw syscall.RawConn, what string, call func(fd int) error) error {
	var err error
	if gone := raw.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = call(int(fd))
		}
	}); gone != nil {
		err = os.ErrClosed
	}
	return explain(what, err)
}

// ErrResources matches every error that a limit on memory or descriptors causes.
var ErrResources = errors.New("out of resources")

type shortage struct{ error }

func (s shortage) Unwrap() []error { return []error{s.error, ErrResources} }

// Shortage returns err as an ErrResources, with the same text.
func Shortage(err error) error { return shortage{err} }

// explain adds the remedy to the errors that a limit causes.
func explain(what string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE), errors.Is(err, unix.ETOOMANYREFS):
		return Shortage(fmt.Errorf("%s: %w; raise the limit on open files (ulimit -n, LimitNOFILE=)", what, err))
	case errors.Is(err, unix.ENOMEM), errors.Is(err, unix.ENOSPC):
		return Shortage(fmt.Errorf("%s: %w; free memory, raise the limit on it, or ask for a smaller segment", what, err))
	}
	return fmt.Errorf("%s: %w", what, err)
}

// Close closes the descriptor. Mappings of it stay. A nil File is closed.
func (f *File) Close() {
	if f != nil {
		_ = closeBriskly(f.f, f.raw) // a memfd or a socket has nothing to flush
	}
}

// Dup returns a second descriptor of the same open file.
func (f *File) Dup() (*File, error) {
	var dup int
	err := control(f.raw, "duplicate descriptor", func(fd int) (err error) {
		dup, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	return newFile(dup), nil
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func openAgain(fd int, writable bool) (int, error) {
	// Without O_NONBLOCK, a holder's lease would stall the call for 45 seconds.
	flags := unix.O_RDONLY | unix.O_CLOEXEC | unix.O_NONBLOCK
	if writable {
		flags |= unix.O_RDWR
	}
	return unix.Open(procPath(fd), flags, 0)
}

// Reopen opens the segment afresh, so that the result has its own place (see
// Hold). It needs /proc, and works only for the segment's creator.
func (f *File) Reopen(writable bool) (*File, error) {
	var opened int
	err := control(f.raw, "reopen segment through /proc", func(fd int) (err error) {
		opened, err = openAgain(fd, writable)
		// A holder under the creator's uid can change the mode. Change it back.
		for try := 0; errors.Is(err, unix.EACCES) && try < 1000; try++ {
			_ = unix.Fchmod(fd, segmentMode)
			opened, err = openAgain(fd, writable)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return newFile(opened), nil
}

// Origin returns the name that the segment was created with and the uid that
// created it. Nobody can change the name, and only root the uid. It needs /proc.
func (f *File) Origin() (name string, uid int, err error) {
	err = control(f.raw, "identify segment", func(fd int) error {
		link, err := os.Readlink(procPath(fd))
		if err != nil {
			return err
		}
		name = strings.TrimSuffix(strings.TrimPrefix(link, "/memfd:"), " (deleted)")
		var st unix.Stat_t
		err = unix.Fstat(fd, &st)
		uid = int(st.Uid)
		return err
	})
	return name, uid, err
}

// Hold takes the numbered place in a segment, and reports whether it was free.
// A place is an open-file lock on one byte. The kernel gives it up when the
// descriptor and all mappings made from it are gone, so it tells a dead or
// closed holder from a stopped one with no registrar and no heartbeat.
func (f *File) Hold(place int) (bool, error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: int64(place), Len: 1}
	err := control(f.raw, "lock segment", func(fd int) error {
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock)
	})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	return err == nil, err
}

// Held reports whether someone else holds one of count places from first on.
// In doubt the answer is yes: taking the living for dead is the worse mistake.
func (f *File) Held(first, count int) bool {
	lock := unix.Flock_t{Type: unix.F_RDLCK, Start: int64(first), Len: int64(count)}
	err := control(f.raw, "probe lock", func(fd int) error {
		return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock)
	})
	return err != nil || lock.Type != unix.F_UNLCK
}
