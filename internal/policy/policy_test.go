package policy

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestMatchAgreesWithRegexp(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(letters string) string {
		b := make([]byte, random.IntN(7))
		for i := range b {
			b[i] = letters[random.IntN(len(letters))]
		}
		return string(b)
	}
	for range 500 {
		pattern := word("ab/**")
		reference := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$")
		for range 50 {
			if name := word("ab/"); Match(pattern, name) != reference.MatchString(name) {
				t.Fatalf("Match(%q, %q) = %v", pattern, name, Match(pattern, name))
			}
		}
	}
}

func TestMemoryLimit(t *testing.T) {
	const meminfo = "MemTotal:  2048 kB\nMemFree: 1 kB\n"
	for name, c := range map[string]struct {
		files map[string]string
		want  int64
	}{
		"no /proc": {nil, 1 << 30},
		"machine": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/cgroup": "0::/a\n", "sys/fs/cgroup/a/memory.max": "9999999\n",
		}, 2 << 20},
		"parent group": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/cgroup": "0::/a/b\n",
			"sys/fs/cgroup/a/b/memory.max": "max\n", "sys/fs/cgroup/a/memory.max": "4096\n",
		}, 4096},
		"cgroup v1": {map[string]string{
			"proc/meminfo": meminfo, "proc/self/cgroup": "3:cpu:/b\n2:memory:/a\n",
			"sys/fs/cgroup/memory/a/memory.limit_in_bytes": "8192\n",
		}, 8192},
	} {
		dir := t.TempDir()
		for path, text := range c.files {
			path = filepath.Join(dir, path)
			if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		equal(t, name, memoryLimitUnder(dir), c.want)
	}
}
