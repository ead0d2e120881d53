package daemon_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestExitStatus(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		args   string
		status int
		says   string
	}{
		{"--version", 0, "mailboxd version "},
		{"--help", 0, "Examples:"},
		{"--check --config good", 0, "good is a valid policy"},
		{"--check --config bad", 1, "bad:2: "},
		{"--config bad", 1, "bad:2: "},
		{"--config missing", 1, "missing"},
		{"--socket good", 1, "is not a socket"},
		{"--check", 2, "--config FILE"},
		{"--config=", 2, "--config FILE"},
		{"--sokcet s", 2, "--help"},
		{"start", 2, `unexpected argument "start"`},
		{"--metrics 9747", 2, "HOST:PORT"},
		{"--metrics 127.0.0.1:", 2, "HOST:PORT"},
		{"--metrics 127.0.0.1:65536", 2, "HOST:PORT"},
		{"--metrics http://127.0.0.1:0", 2, "HOST:PORT"},
	} {
		t.Run(c.args, func(t *testing.T) {
			cmd := command(t, strings.Fields(c.args)...)
			testkit.OK(t, os.WriteFile(filepath.Join(cmd.Dir, "good"), []byte(testkit.OpenPolicy), 0o644))
			testkit.OK(t, os.WriteFile(filepath.Join(cmd.Dir, "bad"), []byte("version = 1\nkepe = 1\n"), 0o644))
			if child := testkit.Run(t, cmd); c.status == 0 {
				mentions(t, strings.Join(child.Finish(), "\n"), c.says)
			} else {
				ends(t, child, c.status, c.says)
			}
			if files := must(os.ReadDir(cmd.Dir)); len(files) != 2 {
				t.Errorf("the folder has %v, want only the two policies", files)
			}
		})
	}
}

func TestSignalsStopItCleanly(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		d := testkit.StartDaemon(t, "", "--metrics", "127.0.0.1:0")
		for range 20 {
			d.Signal(syscall.SIGHUP)
		}
		d.Signal(sig)
		ends(t, d.Child, 0, "stopping")
		if left := must(os.ReadDir(filepath.Dir(d.Socket))); len(left) > 0 {
			t.Errorf("after %v it left %v", sig, left)
		}
	}
}

func TestSecondDaemonSaysWhoHoldsTheSocket(t *testing.T) {
	d := watch(t, "")
	for _, metrics := range []string{"", d.address()} {
		second := testkit.Run(t, command(t, "--socket", d.Socket, "--metrics", metrics))
		ends(t, second, 1, fmt.Sprintf("pid %d, uid %d", d.PID(), os.Geteuid()), d.Socket)
	}
	connect(t, d.Socket, "still")
}

func TestBusyMetricsAddress(t *testing.T) {
	t.Parallel()
	busy := must(net.Listen("tcp", "127.0.0.1:0"))
	defer busy.Close()
	cmd := command(t, "--metrics", busy.Addr().String())
	ends(t, testkit.Run(t, cmd), 1, busy.Addr().String(), "in use", "--metrics")
	if left := must(os.ReadDir(cmd.Dir)); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}

func TestMetricsAreOffByDefault(t *testing.T) {
	t.Parallel()
	d := testkit.StartDaemon(t, "")
	testkit.Eventually(t, "only its two Unix sockets are open", func() bool {
		return testkit.Held(d.PID(), "socket:") == 2
	})
}

// status sums a field of /proc's status files.
func status(pattern, field string) (sum int) {
	for _, path := range must(filepath.Glob(pattern)) {
		text, _ := os.ReadFile(path) // a thread may have ended
		_, rest, _ := strings.Cut(string(text), "\n"+field+":")
		var n int
		_, _ = fmt.Sscan(rest, &n)
		sum += n
	}
	return sum
}

func residentKiB(pid int) int { return status(fmt.Sprintf("/proc/%d/status", pid), "VmRSS") }

func TestEmptyDaemonIsSmallAndSleeps(t *testing.T) {
	d := watch(t, "")
	d.scrape()
	wakes := func() int { return status(fmt.Sprintf("/proc/%d/task/*/status", d.PID()), "voluntary_ctxt_switches") }
	testkit.Eventually(t, "no thread wakes for two seconds", func() bool {
		before := wakes()
		time.Sleep(2 * time.Second)
		return before > 0 && wakes() == before
	})
	info, _ := debug.ReadBuildInfo()
	raced := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	if kib := residentKiB(d.PID()); kib == 0 || kib > 20<<10 && !raced {
		t.Errorf("it holds %d KiB, want less than 20 MiB", kib)
	}
}

// BenchmarkStart times the way from exec to the notice of readiness.
func BenchmarkStart(b *testing.B) {
	var times []time.Duration
	var kib int
	for b.Loop() {
		cmd := command(b, "--metrics", "127.0.0.1:0")
		notices := supervise(b, cmd)
		start := time.Now()
		child := testkit.Run(b, cmd)
		notices.next()
		times, kib = append(times, time.Since(start)), max(kib, residentKiB(child.PID()))
		child.Kill()
	}
	slices.Sort(times)
	b.ReportMetric(float64(times[len(times)/2]), "ns/op")
	b.ReportMetric(float64(kib)/1024, "MiB-resident")
}
