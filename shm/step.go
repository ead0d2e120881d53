//go:build !interleave

package shm

// step marks a point where another process may act. It compiles to nothing.
func step() {}
