package bench

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine is where a result was measured.
type Machine struct {
	Processor string `json:"processor"`
	CPUs      []int  `json:"cpus"`
	Kernel    string `json:"kernel"`
	Go        string `json:"go"`
	Load      string `json:"load"` // the average of the minute before the run
}

func (m Machine) String() string {
	return fmt.Sprintf("%s, %d CPUs, Linux %s, %s, load %s at the start", m.Processor, len(m.CPUs), m.Kernel, m.Go, m.Load)
}

func describeMachine(cpus []int) Machine {
	m := Machine{Processor: runtime.GOARCH, CPUs: cpus, Go: runtime.Version()}
	m.Kernel, _, _ = strings.Cut(readText("/proc/sys/kernel/osrelease"), "-")
	m.Load, _, _ = strings.Cut(readText("/proc/loadavg"), " ")
	if model := ProcField("/proc/cpuinfo", "model name"); model != "" {
		m.Processor = model
	}
	return m
}

// DefaultCPUs returns the CPUs that this process may use, one thread of each core
// first. Two threads of one core share a cache, which would flatter every peer.
func DefaultCPUs() []int {
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil {
		return []int{0}
	}
	var first, rest []int
	cores := map[string]bool{}
	for cpu := 0; len(first)+len(rest) < allowed.Count(); cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		core := readText(fmt.Sprintf("/sys/devices/system/cpu/cpu%d/topology/thread_siblings_list", cpu))
		if cores[core] {
			rest = append(rest, cpu)
		} else {
			first, cores[core] = append(first, cpu), true
		}
	}
	return append(first, rest...)
}

// ProcField returns the first value of a key in a file of "key: value" lines.
func ProcField(path, key string) string {
	for line := range strings.Lines(readText(path)) {
		if k, v, _ := strings.Cut(line, ":"); strings.TrimSpace(k) == key {
			return strings.TrimSpace(v)
		}
	}
	return ""
}

func readText(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSpace(string(text))
}
