package shm

import (
	"fmt"
	"os"
	"os/exec"
	"sync/atomic"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

const testSize = 8192

// oldKernel hides futex_waitv.
var oldKernel atomic.Bool

func TestMain(m *testing.M) {
	actual := hasWaitv
	hasWaitv = func() bool { return !oldKernel.Load() && actual() }
	testkit.Main(m, map[string]testkit.Role{
		"vandal": vandal, "holder": holder, "waker": waker, "starved": starved, "caller": caller, "clock": clock,
		"idle": func([]string) error { fmt.Println("idle"); testkit.Hear(); return nil },
	})
}

// segment returns an allocated segment and a writable mapping of it.
func segment(t *testing.T) (*File, *Mapping) {
	t.Helper()
	f, err := Create("mailboxd-test", testSize)
	testkit.OK(t, err)
	t.Cleanup(f.Close)
	testkit.OK(t, f.Allocate(testSize))
	m, err := f.Map(testSize, true)
	testkit.OK(t, err)
	t.Cleanup(m.Retire)
	return f, m
}

func reopen(t *testing.T, f *File, writable bool) *File {
	t.Helper()
	again, err := f.Reopen(writable)
	testkit.OK(t, err)
	t.Cleanup(again.Close)
	return again
}

// with gives a child f, which it gets from inherited.
func with(f *File, cmd *exec.Cmd) *exec.Cmd {
	cmd.ExtraFiles = []*os.File{f.f}
	return cmd
}

func inherited() *File { return newFile(3) }

func fdOf(f *File) int { return int(f.f.Fd()) }
