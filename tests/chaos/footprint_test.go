package chaos

import (
	"bytes"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// The rests at which footprints are taken.
const (
	atStart = iota
	whenWarm
	atHalf
	atEnd
)

type survivor struct {
	name       string
	child      *testkit.Child // nil for the daemon
	footprints []footprint
}

// footprint is what a process holds. A client collects its garbage first. The
// daemon cannot be asked to, nor for its heap and goroutines.
type footprint struct {
	descriptors, segments, goroutines int
	mappings, residentKiB, heapKiB    int
}

func (r *run[B]) pidOf(s *survivor) int {
	if s.child == nil {
		return r.daemon.PID()
	}
	return s.child.PID()
}

func (r *run[B]) footprintOf(s *survivor) (f footprint) {
	if s.child != nil {
		s.child.Say("heap")
		_, err := fmt.Sscan(s.child.Line(), &f.heapKiB, &f.goroutines)
		testkit.OK(r, err)
	}
	pid := r.pidOf(s)
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	testkit.OK(r, err)
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	testkit.OK(r, err)
	_, resident, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(resident, &f.residentKiB)
	testkit.OK(r, err)
	f.descriptors, f.segments, f.mappings = len(testkit.Descriptors(pid)), testkit.Segments(pid), bytes.Count(maps, []byte("\n"))
	return f
}

// limit returns the most that a survivor may hold. What can be counted exactly
// must not grow at all. The rest may by what the Go runtime keeps in reserve, which
// is the same for a run of any length.
func (s *survivor) limit() footprint {
	const unbounded = 1 << 30
	limit := s.footprints[atStart]
	limit.mappings, limit.residentKiB, limit.heapKiB = unbounded, unbounded, unbounded
	if len(s.footprints) > whenWarm {
		warm := s.footprints[whenWarm]
		limit.mappings, limit.residentKiB, limit.heapKiB = warm.mappings+64, warm.residentKiB+8<<10, warm.heapKiB+256
		if s.child == nil { // retired mappings wait for the collector
			limit.mappings += 128
		}
	}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		limit.mappings, limit.residentKiB = unbounded, unbounded // the detector's own grow
	}
	return limit
}

func (f footprint) within(limit footprint) bool {
	return f.descriptors <= limit.descriptors && f.segments <= limit.segments && f.goroutines <= limit.goroutines &&
		f.mappings <= limit.mappings && f.residentKiB <= limit.residentKiB && f.heapKiB <= limit.heapKiB
}

// measure waits until each survivor has let go of what the victims left.
func (r *run[B]) measure(rest int) {
	for _, s := range r.survivors {
		f := r.footprintOf(s)
		// What was closed a moment ago must not raise the mark for the rest of the run.
		for agreed := 0; rest == atStart && agreed < 3; agreed++ {
			time.Sleep(5 * time.Millisecond)
			last := f
			if f = r.footprintOf(s); f.descriptors != last.descriptors || f.goroutines != last.goroutines {
				agreed = 0
			}
		}
		for began := time.Now(); rest != atStart && !f.within(s.limit()); f = r.footprintOf(s) {
			if time.Since(began) > testkit.Patience/2 {
				r.Fatalf("%s has grown to %+v, past %+v\n%q", s.name, f, s.limit(), testkit.Descriptors(r.pidOf(s)))
			}
			time.Sleep(time.Millisecond + time.Since(began)/4)
		}
		s.footprints = append(s.footprints, f)
	}
}

func (r *run[B]) reportFootprints() {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "survivor\tdescriptors\tsegments\tall mappings\tresident KiB\tlive heap KiB")
	for _, s := range r.survivors {
		var columns [5][]string
		for _, f := range s.footprints {
			for i, n := range []int{f.descriptors, f.segments, f.mappings, f.residentKiB, f.heapKiB} {
				columns[i] = append(columns[i], fmt.Sprint(n))
			}
		}
		if fmt.Fprint(table, s.name); s.child == nil {
			columns[4] = []string{"-"}
		}
		for _, column := range columns {
			fmt.Fprint(table, "\t", strings.Join(column, " "))
		}
		fmt.Fprintln(table)
	}
	testkit.OK(r, table.Flush())
	r.Logf("at the start, a fifth, half way and the end (one mailboxd runs until half way):\n%s", &text)
}
