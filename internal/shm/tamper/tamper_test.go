package tamper

import (
	"bytes"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

const size = 8192

// segment makes a memfd with seals, and maps it.
func segment(t *testing.T, name string, seals, prot int) []byte {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	testkit.OK(t, unix.Ftruncate(fd, size))
	_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, seals)
	testkit.OK(t, err)
	mem, err := unix.Mmap(fd, 0, size, prot, unix.MAP_SHARED)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = unix.Munmap(mem) })
	return mem
}

// An attempt that fails without the seals would show nothing with them.
func TestOnlySealsStopTheAttempts(t *testing.T) {
	for _, seals := range []int{0, unix.F_SEAL_SHRINK | unix.F_SEAL_GROW | unix.F_SEAL_FUTURE_WRITE} {
		name := fmt.Sprintf("tamper%d:", seals)
		data := segment(t, name+"data", seals, unix.PROT_READ)
		if _, err := Find(name); err == nil {
			t.Fatal("found a share with no page")
		}
		page := segment(t, name+"page", 0, unix.PROT_READ|unix.PROT_WRITE)
		share, err := Find(name)
		testkit.OK(t, err)
		for _, a := range share.Attack() {
			if seals == 0 && a.Err != nil || seals != 0 && a.Refusal() == "" {
				t.Errorf("seals %#x: %s: %v", seals, a.What, a.Err)
			}
		}
		zeros := make([]byte, size)
		if seals != 0 && !bytes.Equal(data, zeros) {
			t.Error("the sealed data changed")
		}
		testkit.Eventually(t, "the page changes", func() bool {
			share.Scribble()
			return !bytes.Equal(page, zeros)
		})
	}
}
