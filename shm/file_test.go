package shm

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// holder takes place 1, keeps it by a mapping alone, and starts a child.
func holder([]string) error {
	f := inherited()
	unix.CloseOnExec(3)
	m, err := f.Map(testSize, true)
	if err != nil {
		return err
	}
	free, err := f.Hold(1)
	if err != nil {
		return err
	}
	child := testkit.Command("idle")
	if _, err := child.StdinPipe(); err != nil { // it ends when this process does
		return err
	}
	if err := child.Start(); err != nil {
		return err
	}
	f.Close()
	fmt.Println(free)
	for testkit.Hear() != "" {
		m.Retire()
		fmt.Println("retired")
	}
	runtime.KeepAlive(child)
	return nil
}

func TestPlaces(t *testing.T) {
	f, _ := segment(t)
	probe := reopen(t, f, false)
	start := func(free string) *testkit.Child {
		own := reopen(t, f, true)
		c := testkit.Run(t, with(own, testkit.Command("holder")))
		own.Close()
		c.Expect(free)
		return c
	}
	first := start("true")
	start("false").Kill()
	first.Stop()
	if !probe.Held(1, 1) || !probe.Held(0, 8) || probe.Held(0, 1) || probe.Held(2, 8) {
		t.Fatal("a stopped holder does not hold just its own place")
	}
	first.Kill()
	testkit.Eventually(t, "a dead holder's place is free", func() bool { return !probe.Held(1, 1) })

	second := start("true")
	second.Say("retire")
	second.Expect("retired")
	testkit.Eventually(t, "the place is free though holder and child live", func() bool { return !probe.Held(1, 1) })

	if _, err := probe.Hold(1); err == nil {
		t.Error("a read-only descriptor took a place")
	}
	if probe.Close(); !probe.Held(1, 1) {
		t.Error("in doubt, the answer was no")
	}
}

func TestDupSharesAPlaceAndReopenDoesNot(t *testing.T) {
	f, _ := segment(t)
	_, err := f.Hold(0)
	testkit.OK(t, err)
	dup, err := f.Dup()
	testkit.OK(t, err)
	defer dup.Close()
	if dup.Held(0, 1) || !reopen(t, f, true).Held(0, 1) {
		t.Error("it is the other way round")
	}
}

func TestReopenRestoresTheMode(t *testing.T) {
	f, _ := segment(t)
	testkit.OK(t, f.f.Chmod(0)) // which stops all but root
	_, err := reopen(t, f, true).f.WriteAt([]byte{1}, 0)
	testkit.OK(t, err)
}

func TestLeaseDoesNotStallReopen(t *testing.T) {
	f, err := Create("mailboxd-test", testSize)
	testkit.OK(t, err)
	defer f.Close()
	_, err = unix.FcntlInt(uintptr(fdOf(reopen(t, f, false))), unix.F_SETLEASE, unix.F_RDLCK)
	if err != nil {
		t.Skipf("this kernel grants no lease on a segment, so none can stall: %v", err)
	}
	again, err := f.Reopen(true)
	if again.Close(); !errors.Is(err, unix.EWOULDBLOCK) {
		t.Errorf("got %v", err)
	}
}

func TestEveryDescriptorIsCloseOnExec(t *testing.T) {
	f, _ := segment(t)
	dup, err := f.Dup()
	testkit.OK(t, err)
	defer dup.Close()
	a, b := pair(t)
	for name, f := range map[string]*File{
		"created": f, "duplicated": dup, "reopened": reopen(t, f, false), "socket": a, "peer": b, "received": pass(t, f),
	} {
		if flags, err := unix.FcntlInt(uintptr(fdOf(f)), unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC == 0 {
			t.Errorf("%s: flags %d, %v", name, flags, err)
		}
	}
}

func TestClosedFile(t *testing.T) {
	f, _ := segment(t)
	f.Close()
	f.Close()
	(*File)(nil).Close()
	_, dupErr := f.Dup()
	_, mapErr := f.Map(testSize, false)
	for _, err := range []error{dupErr, mapErr, f.Seal(Closed), f.Allocate(1)} {
		if !errors.Is(err, os.ErrClosed) {
			t.Errorf("got %v", err)
		}
	}
}

func TestLockFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	lock := func(want bool) *os.File {
		t.Helper()
		f, err := os.Create(path)
		testkit.OK(t, err)
		t.Cleanup(func() { _ = f.Close() })
		if got, err := LockFile(f); got != want || err != nil {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
		return f
	}
	first := lock(true)
	lock(false)
	testkit.OK(t, first.Close())
	lock(true)
}
