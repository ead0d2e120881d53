package shm

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// vandal tries each way to change the segment that it was given, and prints
// those that work.
func vandal([]string) error {
	report := func(what string, err error) {
		if err == nil {
			fmt.Println(what)
		}
	}
	try := func(via string, fd int) {
		_, err := unix.Pwrite(fd, []byte{0}, 0)
		report(via+"write", err)
		_, err = unix.Mmap(fd, 0, testSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		report(via+"mmap", err)
		if mem, err := unix.Mmap(fd, 0, testSize, unix.PROT_READ, unix.MAP_SHARED); err == nil {
			report(via+"mprotect", unix.Mprotect(mem, unix.PROT_READ|unix.PROT_WRITE))
			report(via+"remove", unix.Madvise(mem, unix.MADV_REMOVE))
		}
		report(via+"punch", unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, testSize))
		report(via+"shrink", unix.Ftruncate(fd, 0))
		report(via+"grow", unix.Ftruncate(fd, 2*testSize))
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_GROW)
		report(via+"seal", err)
	}
	mem, err := unix.Mmap(3, 0, testSize, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	try("", 3)
	if fd, err := unix.Open(procPath(3), unix.O_RDWR, 0); err == nil {
		try("reopened ", fd)
	}
	fmt.Printf("sees %d\n", mem[testSize-1])
	return nil
}

// The rows without the Closed seals show that the vandal's tools do work.
func TestWhatTheKernelEnforces(t *testing.T) {
	all := []string{"write", "mmap", "mprotect", "remove", "punch", "seal"}
	var reopened []string
	for _, way := range all {
		reopened = append(reopened, "reopened "+way)
	}
	for name, c := range map[string]struct {
		seals              Seals
		writable, stranger bool
		works              []string
	}{
		"read-write":                  {Sized, true, false, append(all, reopened...)},
		"read-only":                   {Sized, false, false, reopened},
		"read-only, other uid":        {Sized, false, true, nil},
		"closed, read-write":          {Closed, true, false, nil},
		"closed, read-only":           {Closed, false, false, nil},
		"closed, writable, other uid": {Closed, true, true, nil},
	} {
		t.Run(name, func(t *testing.T) {
			f, m := segment(t)
			testkit.OK(t, f.Seal(c.seals))
			want := bytes.Repeat([]byte{7}, testSize)
			copy(m.Bytes(), want) // the earlier mapping still writes
			cmd := with(reopen(t, f, c.writable), testkit.Command("vandal"))
			if c.stranger {
				testkit.NeedRoot(t)
				testkit.As(65534, cmd)
			}
			lines := testkit.Run(t, cmd).Finish()
			worked, sees := lines[:len(lines)-1], lines[len(lines)-1]
			if !slices.Equal(worked, c.works) {
				t.Errorf("these worked: %q; want %q", worked, c.works)
			}
			if intact := bytes.Equal(m.Bytes(), want) && sees == "sees 7"; intact != (c.works == nil) {
				t.Errorf("intact is %v, and the vandal %s", intact, sees)
			}
		})
	}
}

// A reader has a writable mapping of its page, and must not free it that way.
func TestClosedPageKeepsItsMemory(t *testing.T) {
	f, m := segment(t)
	testkit.OK(t, f.Seal(Closed))
	if err := unix.Madvise(m.Bytes(), unix.MADV_REMOVE); !errors.Is(err, unix.EPERM) {
		t.Errorf("MADV_REMOVE: %v", err)
	}
}

func TestCheck(t *testing.T) {
	refused := func(f *File, size int, seals Seals, want string) {
		t.Helper()
		if err := f.Check(size, seals); !errors.Is(err, ErrSegment) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	f, _ := segment(t)
	testkit.OK(t, f.Check(testSize, Sized))
	refused(f, testSize+1, Sized, "8192 bytes, want 8193")
	refused(f, testSize, Closed, `want "SEAL,SHRINK,GROW,FUTURE_WRITE"`)
	testkit.OK(t, f.Seal(Closed))
	testkit.OK(t, f.Check(testSize, Closed))

	hollow, err := Create("mailboxd-test", testSize)
	testkit.OK(t, err)
	defer hollow.Close()
	testkit.OK(t, hollow.Seal(Closed))
	refused(hollow, testSize, Closed, "not allocated")

	socket, _ := pair(t)
	refused(socket, testSize, Sized, "read seals")
}

func TestSealingAfterTheLastSealFails(t *testing.T) {
	f, _ := segment(t)
	testkit.OK(t, f.Seal(Shared))
	if err := f.Seal(Closed); !errors.Is(err, unix.EPERM) {
		t.Errorf("got %v", err)
	}
}

func TestCheckKernel(t *testing.T) { testkit.OK(t, CheckKernel()) }

func TestFormat(t *testing.T) {
	mem := make([]byte, 8)
	Format{1, 2}.Put(mem)
	for f, want := range map[Format]error{{1, 2}: nil, {9, 2}: ErrMagic, {1, 9}: ErrVersion} {
		if err := f.Check(mem); !errors.Is(err, want) {
			t.Errorf("%v: got %v, want %v", f, err, want)
		}
	}
}

func TestOrigin(t *testing.T) {
	f, _ := segment(t)
	if name, uid, err := reopen(t, f, false).Origin(); name != "mailboxd-test" || uid != os.Geteuid() || err != nil {
		t.Errorf("got %q, %d, %v", name, uid, err)
	}
}
