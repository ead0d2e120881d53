package registrar

import (
	"os"
	"sync"
)

// reserve is descriptors kept back, so that a caller can still be told when there
// are none left, rather than wait in silence. Both sockets share one: what is
// spent goes to whoever asks the kernel first, and either must then see the gap.
// It is no use under a limit that has since been lowered past it.
type reserve struct {
	mu     sync.Mutex
	spares []*os.File
	closed bool
}

const spares = 4

// restock fills the reserve, and reports whether it could.
func (r *reserve) restock() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.spares) < spares && !r.closed {
		spare, err := os.Open("/proc/self")
		if err != nil {
			return false
		}
		r.spares = append(r.spares, spare)
	}
	return true
}

func (r *reserve) spend(n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ; n > 0 && len(r.spares) > 0; n-- {
		_ = r.spares[0].Close()
		r.spares = r.spares[1:]
	}
}

func (r *reserve) close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	r.spend(spares)
}
