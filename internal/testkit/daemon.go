package testkit

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

var built struct {
	sync.Mutex
	dir string
}

// Build compiles one of the module's programs, such as "cmd/mbctl", once for
// all tests, and with the race detector if they have it. It needs Main.
func Build(t testing.TB, program string) string {
	t.Helper()
	built.Lock()
	defer built.Unlock()
	if built.dir == "" {
		dir, err := os.MkdirTemp("", "mailboxd-test") //nolint:usetesting // it outlives this test
		OK(t, err)
		built.dir = dir
		OK(t, os.Chmod(dir, 0o755))
	}
	path := filepath.Join(built.dir, filepath.Base(program))
	if _, err := os.Stat(path); err == nil {
		return path
	}
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	cmd := exec.Command("go", append(args, "./"+program)...)
	cmd.Dir = Root()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("build %s: %v\n%s", program, err, out)
	}
	return path
}

func removeBuilt() {
	if built.dir != "" {
		_ = os.RemoveAll(built.dir)
	}
}

// Daemon is a real mailboxd on a socket of its own.
type Daemon struct {
	*Child
	Socket string
	Policy string // the policy file's path, if there is one

	args []string
}

// StartDaemon runs mailboxd until the test ends. An empty policy means no file.
func StartDaemon(t testing.TB, policy string, args ...string) *Daemon {
	t.Helper()
	dir := Dir(t)
	d := &Daemon{Socket: filepath.Join(dir, "s")}
	d.args = append([]string{"--socket", d.Socket}, args...)
	if policy != "" {
		d.Policy = filepath.Join(dir, "policy.toml")
		OK(t, os.WriteFile(d.Policy, []byte(policy), 0o644))
		d.args = append(d.args, "--config", d.Policy)
	}
	d.start(t)
	return d
}

func (d *Daemon) start(t testing.TB) {
	t.Helper()
	cmd := exec.Command(Build(t, "cmd/mailboxd"), d.args...)
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	d.Child = Run(t, cmd)
	Eventually(t, "mailboxd listens", func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "unix", d.Socket)
		return err == nil && conn.Close() == nil
	})
}

// Restart kills the daemon, if it still runs, and starts another in its place.
func (d *Daemon) Restart() {
	d.t.Helper()
	d.Kill()
	d.start(d.t)
}

// OpenPolicy lets every user do everything.
const OpenPolicy = `version = 1
[[allow]]
names = ["*"]
users = ["*"]
to = ["write", "read", "listen", "dial", "inspect", "manage"]
`
