package policy

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/mailboxd/mailboxd/shm"
)

// Quota is what one uid may use.
type Quota struct {
	Memory      int64 // bytes of segments
	Mailboxes   int64 // names, of any kind
	Slots       int64 // open handles, of any kind
	Connections int64
	RequestRate int64 // calls a second
}

// defaultQuota leaves room for others in the daemon's memory and descriptors.
// A name and a slot each cost it about one descriptor, and a connection two.
func defaultQuota(totalMemory int64) Quota {
	files := int64(shm.OpenFileLimit())
	return Quota{
		Memory:      totalMemory / 3 * 2,
		Mailboxes:   min(4096, files/6),
		Slots:       min(16384, files*2/5),
		Connections: min(2048, files/10),
		RequestRate: 10000,
	}
}

// memoryLimit returns the least of the machine's memory and the limits of this
// process's control groups. Members pay for their own pages, but the daemon
// keeps last values and queues alive after those members have gone.
func memoryLimit() int64 { return memoryLimitUnder("/") }

func memoryLimitUnder(root string) int64 {
	read := func(path ...string) string {
		text, _ := os.ReadFile(filepath.Join(root, filepath.Join(path...)))
		return string(text)
	}
	limit := int64(1 << 30) // should /proc not say
	if f := strings.Fields(read("proc/meminfo")); len(f) > 1 && f[0] == "MemTotal:" {
		kib, _ := strconv.ParseInt(f[1], 10, 64)
		limit = kib << 10
	}
	for line := range strings.Lines(read("proc/self/cgroup")) {
		f := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(f) != 3 || f[1] != "" && f[1] != "memory" {
			continue
		}
		file := "memory.max"
		if f[1] != "" { // cgroup v1
			file = "memory.limit_in_bytes"
		}
		for dir, last := f[2], ""; dir != last; dir, last = filepath.Dir(dir), dir {
			if n, err := strconv.ParseInt(strings.TrimSpace(read("sys/fs/cgroup", f[1], dir, file)), 10, 64); err == nil {
				limit = min(limit, n)
			}
		}
	}
	return limit
}
