//go:build interleave

package shm

import "unsafe"

// Hooks with which a test chooses who acts next, and learns what each one saw.
// They exist only under the interleave tag, and any of them may be nil.
var (
	// Step runs before every operation on a word or a Handoff, and before each
	// half of a Snapshot.
	Step func()
	// Saw gets what an operation finds in a word, a Cell or a Snapshot.
	Saw func(value uint64)
	// Passed gets the address that an operation finds in a Handoff, and the
	// one that it offers, if any.
	Passed func(found, offered uintptr)
	// Waking takes the place of the system call that wakes a shared word.
	Waking func(*Word32)
)

func step() {
	if Step != nil {
		Step()
	}
}

func saw[T byte | uint32 | uint64](p *T) {
	if Saw != nil {
		Saw(uint64(*p))
	}
}

func (w *Word32) step() { step(); saw(&w.v) }
func (w *Word64) step() { step(); saw(&w.v) }
func (c *Cell) note()   { saw(&c.v) }

func (h *Handoff[T]) step(offered *T) {
	if step(); Passed != nil {
		Passed(uintptr(unsafe.Pointer(h.p.Load())), uintptr(unsafe.Pointer(offered)))
	}
}

func (w *Word32) wakeIsHooked() bool {
	if Waking == nil {
		return false
	}
	Waking(w)
	return true
}

func copyShared(to, from []byte) {
	for i := range from {
		if i == 0 || i == len(from)/2 {
			step()
		}
		saw(&from[i])
		to[i] = from[i]
	}
}
