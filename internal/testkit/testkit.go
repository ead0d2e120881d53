// Package testkit runs the real processes that tests need, and makes sure that
// tests leave nothing behind.
package testkit

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// Patience is how long a test waits for what should happen at once.
const Patience = 60 * time.Second

// Need skips a test whose need is not met. In CI it fails the test instead.
func Need(t testing.TB, met bool, what string) {
	t.Helper()
	switch {
	case met:
	case os.Getenv("MAILBOXD_CI") != "":
		t.Fatalf("CI must provide %s", what)
	default:
		t.Skipf("needs %s", what)
	}
}

// NeedRoot is Need for root.
func NeedRoot(t testing.TB) { t.Helper(); Need(t, os.Geteuid() == 0, "root") }

// NeedTool is Need for a program on PATH, and returns its path.
func NeedTool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	Need(t, err == nil, name)
	return path
}

// Context returns a context that ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Eventually polls until done says so.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond + time.Since(start)/20) {
		if time.Since(start) > Patience {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// OK ends the test on an error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Dir returns a new folder that every user can enter, with a path short enough
// for a socket.
func Dir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "mb") //nolint:usetesting // TempDir is private, and too long
	OK(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	OK(t, os.Chmod(dir, 0o755))
	return dir
}

// Root returns the top folder of the module.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Role is the main function of a child process.
type Role func(args []string) error

// Main is a TestMain. In a child it plays the role that Start named. Otherwise
// it runs the tests, and fails if they left a goroutine, a segment or a socket.
func Main(m *testing.M, roles map[string]Role) {
	if role := os.Getenv(roleEnv); role != "" {
		_ = os.Unsetenv(roleEnv)
		if err := roles[role](os.Args[1:]); err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", role, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
	before := Descriptors(os.Getpid())
	code := m.Run()
	removeBuilt()
	if code == 0 {
		if err := audit(before); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

func audit(before []string) error {
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		err := goleak.Find(goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1")) // the fuzzer's
		left := slices.DeleteFunc(Descriptors(os.Getpid()), func(d string) bool {
			return slices.Contains(before, d) || !strings.HasPrefix(d, "/memfd:") && !strings.HasPrefix(d, "socket:")
		})
		if err == nil && len(left) > 0 {
			err = fmt.Errorf("the tests left descriptors open: %q", left)
		}
		if err == nil || time.Since(start) > 10*time.Second {
			return err
		}
	}
}

// Descriptors lists what a process has open, as /proc names it.
func Descriptors(pid int) (targets []string) {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, link := range links {
		if target, err := os.Readlink(link); err == nil {
			targets = append(targets, target)
		}
	}
	return targets
}

// Held counts a process's descriptors whose target starts with prefix.
func Held(pid int, prefix string) int {
	return len(slices.DeleteFunc(Descriptors(pid), func(d string) bool { return !strings.HasPrefix(d, prefix) }))
}

// Segments counts a process's mappings of mailboxd's segments.
func Segments(pid int) int {
	maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	return strings.Count(string(maps), "/memfd:mailboxd")
}
