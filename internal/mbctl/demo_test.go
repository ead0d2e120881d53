package mbctl

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/demo"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
)

// demoCommandIn runs the demo with a temporary folder that must be left empty.
func demoCommandIn(t *testing.T, args ...string) *exec.Cmd {
	dir := testkit.Dir(t)
	testkit.OK(t, os.Chmod(dir, 0o777))
	t.Cleanup(func() {
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("the demo left %v", left)
		}
	})
	cmd := exec.Command(testkit.Build(t, "cmd/mbctl"), append([]string{"demo"}, args...)...)
	cmd.Env = append(os.Environ(), "TMPDIR="+dir, wire.SocketEnv+"="+filepath.Join(dir, "unused"), "GORACE=atexit_sleep_ms=0")
	return cmd
}

func TestDemo(t *testing.T) {
	t.Parallel()
	story := strings.Join(testkit.Run(t, demoCommandIn(t)).Finish(), "\n")
	contains(t, story, "P99", "reopen it, and truncate refused: EPERM", "ok the kernel refused all 7", "ok both controllers ended")
}

func TestDemoAsAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	cmd := demoCommandIn(t, "--json")
	if os.Geteuid() == 0 {
		testkit.As(54321, cmd)
	}
	result := decode[demo.Result](t, strings.Join(testkit.Run(t, cmd).Finish(), "\n"))
	if !result.OK || len(result.Attempts) != 7 || len(result.Tallies) != 6 || result.Tallies[0].P50 <= 0 {
		t.Errorf("got %+v", result)
	}
}

func TestDemoLeavesNothingWhenItIsCutShort(t *testing.T) {
	for _, c := range []struct {
		victim string
		signal syscall.Signal
		status int
	}{{"demo", syscall.SIGINT, 130}, {"demo", syscall.SIGKILL, -1}, {"sensor", syscall.SIGKILL, 1}, {"intruder", syscall.SIGKILL, 1}} {
		t.Run(fmt.Sprint(c.victim, " ", c.signal), func(t *testing.T) {
			parent := testkit.Run(t, demoCommandIn(t))
			pids := map[string]int{"demo": parent.PID()}
			for len(pids) < 5 {
				var role string
				var pid int
				if _, err := fmt.Sscanf(parent.Line(), "%s pid %d", &role, &pid); err == nil {
					pids[role] = pid
				}
			}
			testkit.OK(t, syscall.Kill(pids[c.victim], c.signal))
			equal(t, parent.Wait(), c.status)
			if c.status == 1 {
				contains(t, parent.Stderr(), c.victim, "ended early")
			} else {
				equal(t, parent.Stderr(), "")
			}
			for role, pid := range pids {
				testkit.Eventually(t, role+" ends", func() bool {
					stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
					return err != nil || strings.Contains(string(stat), ") Z ")
				})
			}
		})
	}
}
