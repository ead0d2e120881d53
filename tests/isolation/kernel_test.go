package isolation_test

import (
	"bytes"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

func memfd(name string, size int) int {
	fd := must(unix.MemfdCreate(name, unix.MFD_ALLOW_SEALING))
	must(unix.Write(fd, make([]byte, size)))
	must(unix.Seek(fd, 0, 0))
	return fd
}

func reopen(fd, flags int) (int, error) { return unix.Open(fmt.Sprint("/proc/self/fd/", fd), flags, 0) }

func withReadMapping(use func(mem []byte) error) func(fd, size int) error {
	return func(fd, size int) error {
		mem, err := unix.Mmap(fd, 0, size, unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		return use(mem)
	}
}

// waysToWrite are the calls by which a descriptor can change a memfd.
var waysToWrite = map[string]func(fd, size int) error{
	"write":  func(fd, _ int) error { return errOf(unix.Write(fd, []byte("x"))) },
	"pwrite": func(fd, _ int) error { return errOf(unix.Pwrite(fd, []byte("x"), 8)) },
	"mmap": func(fd, size int) error {
		return errOf(unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	},
	"mprotect":     withReadMapping(func(mem []byte) error { return unix.Mprotect(mem, unix.PROT_READ|unix.PROT_WRITE) }),
	"MADV_REMOVE":  withReadMapping(func(mem []byte) error { return unix.Madvise(mem, unix.MADV_REMOVE) }),
	"punch a hole": punch,
	"shrink":       func(fd, _ int) error { return unix.Ftruncate(fd, 0) },
	"grow":         func(fd, size int) error { return unix.Ftruncate(fd, 2*int64(size)) },
	"O_TRUNC":      func(fd, _ int) error { return errOf(reopen(fd, unix.O_RDWR|unix.O_TRUNC)) },
	"add a seal":   func(fd, _ int) error { return errOf(unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_GROW)) },
	"sendfile":     func(fd, _ int) error { return errOf(unix.Sendfile(fd, memfd("source", 8), nil, 8)) },
	"copy_file_range": func(fd, _ int) error {
		return errOf(unix.CopyFileRange(memfd("source", 8), nil, fd, nil, 8, 0))
	},
	"splice": func(fd, _ int) error {
		var pipe [2]int
		check(unix.Pipe(pipe[:]))
		must(unix.Write(pipe[1], []byte("x")))
		return errOf(unix.Splice(pipe[0], nil, fd, nil, 1, 0))
	},
}

// works tries a way on a descriptor, and on the read-write one that its holder
// may get from /proc after a chmod.
func works(way func(fd, size int) error, fd, size int) bool {
	if way(fd, size) == nil {
		return true
	}
	_ = unix.Fchmod(fd, 0o666) // only the owner and root can
	fd, err := reopen(fd, unix.O_RDWR)
	return err == nil && way(fd, size) == nil
}

// assertUnwritable tries every way on a segment. Each must work on a memfd that
// is merely read-only, or its failure would show nothing.
func assertUnwritable(what string, fd int) {
	var st unix.Stat_t
	check(unix.Fstat(fd, &st))
	size := int(st.Size)
	for name, way := range waysToWrite {
		control := memfd("control", size)
		check(unix.Fchmod(control, 0o400))
		assert(works(way, must(reopen(control, unix.O_RDONLY)), size), "%s fails even without seals", name)
		assert(!works(way, fd, size), "%s works on %s", name, what)
	}
}

var kernelTable = define(func(p *peer) {
	m := p.open(pb.Role_ROLE_READER, "imu", nil)
	m.get(pb.Use_USE_PAGE).own()
	for _, s := range m.seated().shares {
		before := bytes.Clone(view(s.fd))
		assertUnwritable(s.GetUse().String(), s.fd)
		// A private mapping can be written, but only its copy changes.
		scribble(must(unix.Mmap(s.fd, 0, s.size(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE)))
		assert(bytes.Equal(view(s.fd), before), "the %v changed", s.GetUse())
		fmt.Println(s.GetUse())
	}
})

func TestReaderCannotWriteWhatItWasGiven(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		// A second writer with no value yet, so that readers get two data segments.
		first := w.writer("imu")
		w.ok(first.Publish(value(1)))
		w.ok(first.Close())
		second, neighbour := w.writer("imu"), w.reader("imu")

		if tried := fmt.Sprint(w.hostile(kernelTable).Finish()); tried != "[USE_DATA USE_DATA USE_PAGE]" {
			w.Fatalf("the reader was given %s, want both generations and its own page alone", tried)
		}
		w.follow(neighbour, 1)
		w.ok(second.Publish(value(2)))
		w.follow(neighbour, 1)
		w.follow(w.reader("imu"), 1)
	})
}
