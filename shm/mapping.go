package shm

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	mmap "github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"
)

// Mapping is a segment in this process's memory. A slice into it keeps nothing
// alive, so whoever keeps such a slice keeps the Mapping too.
type Mapping struct {
	mem     []byte
	prot    int // 0 for heap memory
	retired sync.Once
}

// Heap returns ordinary memory in a Mapping's form. The race detector watches
// it, which it does not do for mapped memory.
func Heap(size int) *Mapping { return &Mapping{mem: Aligned(size)} }

func (f *File) mmap(size, mode int) (mem mmap.MMap, err error) {
	err = control(f.raw, "map segment", func(int) (err error) {
		mem, err = mmap.MapRegion(f.f, size, mode, 0, 0)
		return err
	})
	if errors.Is(err, unix.EAGAIN) { // not wrapped: callers take EAGAIN for "nothing yet"
		err = Shortage(errors.New("map segment: this process locks its memory, and is at its limit; raise that (ulimit -l, LimitMEMLOCK=)"))
	}
	return mem, err
}

// Map maps a segment. The addresses are given back when the Mapping is collected.
func (f *File) Map(size int, writable bool) (*Mapping, error) {
	mode, prot := mmap.RDONLY, unix.PROT_READ
	if writable {
		mode, prot = mmap.RDWR, unix.PROT_READ|unix.PROT_WRITE
	}
	mem, err := f.mmap(size, mode)
	if err != nil {
		return nil, err
	}
	// A child must not hold the parent's place, even before it calls exec.
	_ = unix.Madvise(mem, unix.MADV_DONTFORK)
	m := &Mapping{mem: mem, prot: prot}
	runtime.AddCleanup(m, func(mem mmap.MMap) { _ = mem.Unmap() }, mem)
	return m, nil
}

// Peek maps a segment read-only while look runs.
func (f *File) Peek(size int, look func(mem []byte)) error {
	mem, err := f.mmap(size, mmap.RDONLY)
	if err != nil {
		return err
	}
	look(mem)
	return mem.Unmap()
}

// Bytes returns the memory.
func (m *Mapping) Bytes() []byte { return m.mem }

// Populate fills the page tables, so that the data path takes no page fault.
func (m *Mapping) Populate() error {
	advice := unix.MADV_POPULATE_READ
	if m.prot&unix.PROT_WRITE != 0 {
		advice = unix.MADV_POPULATE_WRITE
	}
	// In pieces: the call holds a lock that other threads' faults may need.
	const piece = 2 << 20
	for at := 0; at < len(m.mem); at += piece {
		part := m.mem[at:min(at+piece, len(m.mem))]
		switch err := unix.Madvise(part, advice); {
		case errors.Is(err, unix.EINVAL): // before Linux 5.14
			m.touch(part)
		case err != nil:
			return explain("populate segment", err)
		}
	}
	return nil
}

func (m *Mapping) touch(part []byte) {
	for at := 0; at < len(part); at += os.Getpagesize() {
		if word := At[Word32](part, at); m.prot&unix.PROT_WRITE != 0 {
			word.Add(0)
		} else {
			word.Load()
		}
	}
}

// Retire lets go of the segment by putting zeros of this process's own in its
// place. Unmapping would crash a goroutine that is still using the memory, and
// counting such users would cost the data path two atomic operations a call.
func (m *Mapping) Retire() {
	if m == nil || m.prot == 0 {
		return
	}
	m.retired.Do(func() {
		defer noteRetired(len(m.mem))
		// After mlockall, zeros mapped in place would be locked and allocated. So
		// they are made elsewhere with no access, unlocked, and then moved in.
		// Should a call fail, the segment stays until m is collected.
		_ = unix.Munlock(m.mem)
		size := uintptr(len(m.mem))
		at, err := unix.MmapPtr(-1, 0, nil, size, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
		if err != nil {
			return
		}
		zeros := unsafe.Slice((*byte)(at), size)
		_ = unix.Munlock(zeros)
		if err = unix.Mprotect(zeros, m.prot); err == nil {
			_, err = unix.MremapPtr(at, size, unsafe.Pointer(&m.mem[0]), size, unix.MREMAP_MAYMOVE|unix.MREMAP_FIXED)
		}
		if err != nil {
			_ = unix.MunmapPtr(at, size)
		}
	})
}

// retiredSince is the address space retired since a collection was last asked for.
var retiredSince atomic.Int64

// noteRetired asks for a collection before retired mappings can use up the
// address space or the kernel's count of mappings. A program may have turned the
// collector off, and a peer can cause retirements at will.
func noteRetired(bytes int) {
	const budget, mappings = 64 << 30, 8192
	if retiredSince.Add(max(int64(bytes), budget/mappings)) >= budget && retiredSince.Swap(0) >= budget {
		go runtime.GC()
	}
}
