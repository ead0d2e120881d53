//go:build amd64 || arm64

package shm

// Prefetch starts loading the cache line of p.
//
//go:noescape
func Prefetch(p *byte)

// PrefetchWrite starts taking the cache line of p, and the next, for writing.
//
//go:noescape
func PrefetchWrite(p *byte)

// Pause tells the processor that the caller is spinning.
func Pause()
