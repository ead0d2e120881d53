package shm

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestRetireSparesAGoroutineThatStillWrites(t *testing.T) {
	f, m := segment(t)
	other, err := f.Map(testSize, false)
	testkit.OK(t, err)
	defer other.Retire()
	own, shared := At[Word32](m.Bytes(), 0), At[Word32](other.Bytes(), 0)
	var stop atomic.Bool
	var user sync.WaitGroup
	user.Go(func() {
		for !stop.Load() {
			own.Store(1)
		}
	})
	testkit.Eventually(t, "the store shows", func() bool { return shared.Load() == 1 })
	before := testkit.Segments(os.Getpid())
	m.Retire()
	stop.Store(true)
	user.Wait()
	own.Store(2)
	m.Retire()
	if after := testkit.Segments(os.Getpid()); after != before-1 || shared.Load() != 1 || own.Load() != 2 {
		t.Errorf("%d mappings of %d are left; the segment holds %d, and its stand-in %d", after, before, shared.Load(), own.Load())
	}
}

func TestRetireLeavesTheHeapAlone(t *testing.T) {
	m := Heap(testSize)
	m.Bytes()[0] = 1
	m.Retire()
	(*Mapping)(nil).Retire()
	if m.Bytes()[0] != 1 {
		t.Error("the heap was replaced")
	}
}

func TestMappingsEnd(t *testing.T) {
	f, m := segment(t)
	m.Bytes()[5] = 9
	before := testkit.Segments(os.Getpid())
	var peeked byte
	testkit.OK(t, f.Peek(testSize, func(mem []byte) { peeked = mem[5] }))
	if peeked != 9 || testkit.Segments(os.Getpid()) != before {
		t.Errorf("Peek saw %d, or left its mapping", peeked)
	}
	_, err := f.Map(testSize, false)
	testkit.OK(t, err)
	testkit.Eventually(t, "a forgotten mapping is collected", func() bool {
		runtime.GC()
		return testkit.Segments(os.Getpid()) == before
	})
}

func TestPopulateLeavesNoFaults(t *testing.T) {
	const size = 16 << 20
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	faults := func() int64 {
		var usage unix.Rusage
		testkit.OK(t, unix.Getrusage(unix.RUSAGE_THREAD, &usage))
		return usage.Minflt
	}
	for name, populate := range map[string]func(*Mapping){
		"madvise":           func(m *Mapping) { testkit.OK(t, m.Populate()) },
		"before Linux 5.14": func(m *Mapping) { m.touch(m.Bytes()) },
	} {
		f, err := Create("mailboxd-test", size)
		testkit.OK(t, err)
		testkit.OK(t, f.Allocate(size))
		for _, writable := range []bool{true, false} {
			m, err := f.Map(size, writable)
			testkit.OK(t, err)
			populate(m)
			before := faults()
			m.touch(m.Bytes())
			if n := faults() - before; n > 32 { // the runtime may take a few of its own
				t.Errorf("%s, writable %v: %d faults", name, writable, n)
			}
			m.Retire()
		}
		f.Close()
	}
}

func TestViewsStayInBounds(t *testing.T) {
	mem := Aligned(64)
	for _, offset := range []int{-8, 4, 16, 24} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("offset %d was accepted", offset)
				}
			}()
			At[Word64](mem[:20], offset) // the capacity reaches further
		}()
	}
	if At[Word64](mem, 56).Store(1); mem[56] != 1 {
		t.Error("the view is not of the memory")
	}
}

func TestSnapshotIsAnAlignedCopy(t *testing.T) {
	for n := range 200 {
		from := make([]byte, n+1)
		from[n] = 1
		got := Snapshot(from)
		from[n] = 2
		if len(got) != n+1 || cap(got) != n+1 || got[n] != 1 || uintptr(unsafe.Pointer(&got[0]))%Line != 0 {
			t.Fatalf("%v at %p", got, got)
		}
	}
}
