package bench

import (
	"math/bits"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/shm"
)

// MaxWorkers is the most processes in a trial.
const MaxWorkers = 64

// Board is the memory that a trial shares with its workers, so that one piece of
// code makes every peer's figures. bench/harness/harness.h has the same layout.
type Board struct {
	Tallies   [MaxWorkers]Tally
	Histogram Histogram
	Arena     [64 << 10]byte // for peers that need no daemon
}

// Tally is one worker's progress, on cache lines of its own.
type Tally struct {
	Count, Value shm.Cell
	_            [112]byte
}

const boardSize = int(unsafe.Sizeof(Board{}))

func mapBoard(f *os.File) (*Board, []byte, error) {
	mem, err := unix.Mmap(int(f.Fd()), 0, boardSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return nil, nil, os.NewSyscallError("mmap", err)
	}
	return (*Board)(unsafe.Pointer(&mem[0])), mem, nil
}

// Histogram counts times in nanoseconds: exactly below 1,024, and to within 0.2%
// from there to 18 minutes.
type Histogram [32 * 512]uint64

// Record adds one time.
func (h *Histogram) Record(ns int64) {
	v := uint64(min(max(ns, 0), 1<<40-1))
	shift := max(bits.Len64(v), 10) - 10
	h[shift*512+int(v>>shift)]++
}

// Figures returns the percentiles and the greatest time, each divided by per.
func (h *Histogram) Figures(per int) Figures {
	var total, seen uint64
	for _, n := range h {
		total += n
	}
	f := Figures{"samples": float64(total)}
	for i, n := range h {
		shift := max(i/512-1, 0)
		for key, share := range thousandths {
			if rank := (total*share + 999) / 1000; seen < rank && rank <= seen+n {
				f[key] = float64(uint64(i-shift*512)<<shift) / float64(per)
			}
		}
		seen += n
	}
	return f
}

var thousandths = map[string]uint64{"p50": 500, "p99": 990, "p99.9": 999, "max": 1000}
