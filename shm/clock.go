package shm

import (
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	_ "unsafe" // for go:linkname
)

// nanotime is one read of CLOCK_MONOTONIC through the vDSO. Package time hides
// the absolute value, which is what processes have in common.
//
//go:linkname nanotime runtime.nanotime
func nanotime() int64

// clockOffset is how far this process's time namespace is ahead of the machine.
var clockOffset atomic.Int64

// Now returns the machine's CLOCK_MONOTONIC in nanoseconds. In a time namespace
// that holds only after AlignClock or AlignClockWithHost.
func Now() int64 { return nanotime() - clockOffset.Load() }

// Epoch returns the wall-clock time, in nanoseconds, at which Now was zero.
// Time namespaces do not offset the wall clock, so two processes whose epochs
// differ know by how much their monotonic clocks do.
func Epoch() int64 {
	var epoch int64
	tightest := int64(1 << 62)
	for range 8 {
		before := Now()
		wall := time.Now().UnixNano()
		if gap := Now() - before; gap < tightest {
			tightest, epoch = gap, wall-before-gap/2
		}
	}
	return epoch
}

// AlignClock makes Now agree with the process whose Epoch was theirs, given
// that this process's was ours at about the same time.
func AlignClock(ours, theirs int64) {
	// Below this the difference is the error of measuring it.
	const noise = 20 * time.Microsecond
	if d := time.Duration(theirs - ours); d.Abs() > noise {
		clockOffset.Add(int64(d))
	}
}

// AlignClockWithHost makes Now the clock of the initial time namespace, by the
// offset that /proc reports. A kernel without time namespaces needs none.
func AlignClockWithHost() {
	text, _ := os.ReadFile("/proc/self/timens_offsets")
	for line := range strings.Lines(string(text)) {
		if f := strings.Fields(line); len(f) == 3 && (f[0] == "monotonic" || f[0] == "1") {
			s, _ := strconv.ParseInt(f[1], 10, 64)
			ns, _ := strconv.ParseInt(f[2], 10, 64)
			clockOffset.Store(s*1e9 + ns)
		}
	}
}
