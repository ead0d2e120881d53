//go:build !interleave

package shm

// These mark the points where another process may act. They compile to nothing.

func (*Word32) step()       {}
func (*Word64) step()       {}
func (*Handoff[T]) step(*T) {}
func (*Cell) note()         {}

func (*Word32) wakeIsHooked() bool { return false }

func copyShared(to, from []byte) { copy(to, from) }
