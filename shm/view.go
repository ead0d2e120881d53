package shm

import "unsafe"

// At views mem[offset:] as a T, which must hold no pointers. It panics where T
// does not fit or is not aligned, so offsets from a peer are checked first.
func At[T any](mem []byte, offset int) *T {
	var t *T
	p := unsafe.Pointer(unsafe.SliceData(mem[offset : offset+int(unsafe.Sizeof(*t)) : len(mem)]))
	if uintptr(p)%unsafe.Alignof(*t) != 0 {
		panic("shm: misaligned view")
	}
	return (*T)(p)
}

// Aligned returns n zero bytes of heap that start on a cache line.
func Aligned(n int) []byte {
	b := make([]byte, n+Line)
	skip := int(-uintptr(unsafe.Pointer(&b[0])) % Line)
	return b[skip : skip+n : skip+n]
}

// Snapshot copies bytes that another process may be writing, onto a cache line.
// The copy is complete before any later load, which can so tell if it is whole.
func Snapshot(shared []byte) []byte {
	own := Aligned(len(shared))
	copyShared(own, shared)
	LoadFence()
	return own
}
