package shm

import (
	"math"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/futex.h.
const (
	futexWait    = 0
	futexWake    = 1
	futexSize32  = 2
	futexPrivate = 128
	futexMaxWait = 128
)

// Wake wakes everyone who sleeps on the word, and reports whether anyone did.
// The call never blocks, so the Go scheduler is not told of it.
func (w *Word32) Wake() bool { return w.wake(0, math.MaxInt32) }

// WakeFew is Wake for a word with one honest sleeper. Waking everyone would let
// a peer that parks a crowd of threads there decide how long the call takes.
func (w *Word32) WakeFew() { w.wake(0, few) }

// few leaves room for threads that a Bell without futex_waitv has yet to recall.
const few = 4

func (w *Word32) wake(flags, most uintptr) bool {
	if flags == 0 && w.wakeIsHooked() {
		return true
	}
	n, _, errno := unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(w)), futexWake|flags, most)
	return errno == 0 && n > 0
}

// sleep waits while the word holds value, at most for limit unless that is 0.
// Every way of returning means the same to callers: look again.
func (w *Word32) sleep(value uint32, flags uintptr, limit time.Duration) {
	var timeout *unix.Timespec
	if limit > 0 {
		ts := unix.NsecToTimespec(int64(limit))
		timeout = &ts
	}
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(w)), futexWait|flags, uintptr(value),
		uintptr(unsafe.Pointer(timeout)), 0, 0)
}

// waitvEntry is struct futex_waitv.
type waitvEntry struct {
	value   uint64
	address uintptr
	flags   uint32
	_       uint32
}

func entry(w *Word32, value, flags uint32) waitvEntry {
	return waitvEntry{value: uint64(value), address: uintptr(unsafe.Pointer(w)), flags: futexSize32 | flags}
}

// sleepv is sleep for several words.
func sleepv(entries []waitvEntry, limit time.Duration) {
	var deadline *unix.Timespec
	if limit > 0 {
		ts := unix.NsecToTimespec(nanotime() + int64(limit))
		deadline = &ts
	}
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX_WAITV, uintptr(unsafe.Pointer(&entries[0])), uintptr(len(entries)), 0,
		uintptr(unsafe.Pointer(deadline)), unix.CLOCK_MONOTONIC, 0)
}

var hasWaitv = sync.OnceValue(func() bool {
	// An old kernel says ENOSYS, and a seccomp filter may say anything else.
	_, _, errno := unix.RawSyscall6(unix.SYS_FUTEX_WAITV, 0, 0, 0, 0, 0, 0)
	return errno == unix.EINVAL
})

// HasWaitv reports whether futex_waitv (Linux 5.16) works here.
func HasWaitv() bool { return hasWaitv() }
