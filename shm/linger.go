package shm

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// briskly runs a system call that may drop descriptors which a peer has sent.
// Dropping the last one of a socket with SO_LINGER sleeps for as long as that
// peer chose, whatever our flags, unless a signal comes. So one does.
func briskly(call func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := unix.Gettid()
	brisk.enter(thread)
	defer brisk.leave(thread)
	call()
}

// briskPatience is about how long a peer can make one call sleep.
const briskPatience = time.Millisecond

// watchdog signals the threads that are inside briskly. All calls share one
// timer, which is left to run out: setting a timer wakes another thread, and
// costs more than the call that it guards.
type watchdog struct {
	mu      sync.Mutex
	threads []int
	timer   *time.Timer
	gap     time.Duration // what the timer was set to, or 0 if it has run out
}

var brisk watchdog

func (w *watchdog) enter(thread int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.threads = append(w.threads, thread); w.gap != briskPatience {
		w.set(briskPatience)
	}
}

func (w *watchdog) leave(thread int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.threads, thread)
	w.threads = slices.Delete(w.threads, i, i+1)
}

func (w *watchdog) set(gap time.Duration) {
	if w.gap = gap; w.timer == nil {
		w.timer = time.AfterFunc(gap, w.interrupt)
	} else {
		w.timer.Reset(gap)
	}
}

// interrupt goes on while any call does, since a signal may come before the call
// has begun. It slows down for one that no signal ends.
func (w *watchdog) interrupt() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.threads) == 0 {
		w.gap = 0
		return
	}
	for _, thread := range w.threads {
		_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG) // which Go ignores
	}
	w.set(min(w.gap+w.gap/4, time.Second))
}

// closeBriskly closes a descriptor that may be, or may have queued in it,
// anything at all. Go leaves the close to whichever goroutine uses the
// descriptor last, so a duplicate makes sure that the last close is ours.
func closeBriskly(closer io.Closer, raw syscall.RawConn) (err error) {
	segment, last := false, -1
	_ = raw.Control(func(fd uintptr) { // if it is closed already, Close says so
		_, err := unix.FcntlInt(fd, unix.F_GET_SEALS, 0)
		if segment = err == nil; !segment {
			last, _ = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0)
		}
	})
	if segment {
		return closer.Close()
	}
	briskly(func() {
		if err = closer.Close(); last >= 0 {
			_ = unix.Close(last)
		}
	})
	return err
}

// stream is a connection whose peer cannot stall it with descriptors.
type stream struct {
	net.Conn
	raw syscall.RawConn
}

// Stream returns conn in a form whose Read and Close a peer cannot stall.
func Stream(conn *net.UnixConn) net.Conn {
	raw, _ := conn.SyscallConn() // fails only for a nil connection
	return stream{conn, raw}
}

func (s stream) Close() error { return closeBriskly(s.Conn, s.raw) }

func (s stream) Read(p []byte) (n int, err error) {
	if gone := s.raw.Read(func(fd uintptr) bool {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			briskly(func() { n, err = unix.Read(int(fd), p) })
		}
		return !errors.Is(err, unix.EAGAIN)
	}); gone != nil {
		return 0, gone
	}
	if n == 0 && err == nil && len(p) > 0 {
		err = io.EOF
	}
	return max(n, 0), err
}
