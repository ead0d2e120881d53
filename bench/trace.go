package main

import (
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// marker is a system call that nothing else here makes.
const marker = unix.SYS_GETPPID

// mark begins and ends what trace counts.
func mark() { unix.RawSyscallNoError(marker, 0, 0, 0) }

// dropPage makes one system call, after which a touch of the page faults.
func dropPage(page []byte) {
	unix.RawSyscallNoError(unix.SYS_MADVISE, uintptr(unsafe.Pointer(&page[0])), uintptr(len(page)), unix.MADV_DONTNEED)
}

// trace lets the workers go, and counts the system calls of p's pinned thread
// between two marks. ptrace needs no privilege over a child, and misses none.
func trace(t *bench.Trial, p *bench.Process) int {
	if !t.OK(nil) {
		return 0
	}
	result := make(chan int, 1)
	go func() {
		runtime.LockOSThread()         // the tracer is a thread
		defer runtime.UnlockOSThread() // its end would kill the processes that it has started
		if err := unix.PtraceSeize(p.Thread); err != nil {
			t.OK(fmt.Errorf("%w: ptrace: %w", bench.ErrSkipped, err))
			return
		}
		n, err := countCalls(p.Thread, t.Go)
		t.OK(err)
		if err != nil && !errors.Is(err, errEnded) {
			reap(p.Thread)
		}
		result <- n
	}()
	select {
	case n := <-result:
		return n
	case <-t.Done():
		return 0
	}
}

var errEnded = errors.New("the traced worker has ended")

// nextStop waits until the thread stops, and returns the signal that says why.
func nextStop(thread int) (unix.Signal, error) {
	for {
		var status unix.WaitStatus
		switch _, err := unix.Wait4(thread, &status, unix.WALL, nil); {
		case errors.Is(err, unix.EINTR):
		case err != nil || !status.Stopped():
			return 0, errEnded
		default:
			return status.StopSignal(), nil
		}
	}
}

// reap waits for a failed trial to kill the thread, which only its tracer can collect.
func reap(thread int) {
	for {
		if _, err := nextStop(thread); err != nil {
			return
		}
	}
}

func countCalls(thread int, begin func()) (n int, err error) {
	if err = unix.PtraceInterrupt(thread); err == nil {
		_, err = nextStop(thread)
	}
	if err == nil {
		err = unix.PtraceSetOptions(thread, unix.PTRACE_O_TRACESYSGOOD)
	}
	begin()
	for counting, signal := false, unix.Signal(0); err == nil; {
		if err = unix.PtraceSyscall(thread, int(signal)); err == nil {
			signal, err = nextStop(thread)
		}
		if signal != unix.SIGTRAP|0x80 {
			continue // and hand it on
		}
		signal = 0
		switch number, entering := enteredCall(thread); {
		case !entering:
		case number == marker && counting:
			return n, unix.PtraceDetach(thread)
		case number == marker:
			counting = true
		case counting:
			n++
		}
	}
	return 0, fmt.Errorf("ptrace: %w", err)
}

func enteredCall(thread int) (number uint64, entering bool) {
	var info struct { // the start of struct ptrace_syscall_info
		op     uint8
		_      [23]byte
		number uint64
	}
	_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO, uintptr(thread),
		unsafe.Sizeof(info), uintptr(unsafe.Pointer(&info)), 0, 0)
	return info.number, errno == 0 && info.op == unix.PTRACE_SYSCALL_INFO_ENTRY
}
