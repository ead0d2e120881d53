package examples_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m, nil) }

// run is an example with a process group and a temporary folder of its own.
type run struct {
	*testkit.Child
	t   *testing.T
	tmp string
}

func start(t *testing.T, example string, args ...string) run {
	tmp := testkit.Dir(t)
	cmd := exec.Command(testkit.Build(t, "examples/"+example), args...)
	// It must need no registrar, and must not use the one that its user has.
	cmd.Env = append(os.Environ(), "TMPDIR="+tmp, "MAILBOX_SOCKET="+filepath.Join(tmp, "none"), "GORACE=atexit_sleep_ms=0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	return run{testkit.Run(t, cmd), t, tmp}
}

// processes returns the pids of the living processes in the run's group.
func (r run) processes() (pids []int) {
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		stat, _ := os.ReadFile(path)
		fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
		if len(fields) > 2 && fields[0] != "Z" && fields[2] == strconv.Itoa(r.PID()) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			pids = append(pids, pid)
		}
	}
	return pids
}

// exits makes sure of the exit status, and that nothing outlasts the exit.
func (r run) exits(want int) {
	r.t.Helper()
	if status := r.Wait(); status != want {
		r.t.Errorf("the exit status is %d, want %d", status, want)
	}
	files, err := os.ReadDir(r.tmp)
	testkit.OK(r.t, err)
	if pids := r.processes(); len(files)+len(pids) > 0 {
		r.t.Errorf("it left the files %v and the processes %v", files, pids)
	}
}

func words(numbers []int) string { return strings.Trim(fmt.Sprint(numbers), "[]") }

func TestSort(t *testing.T) {
	random, fifty := rand.New(rand.NewPCG(1, 1)), make([]int, 50)
	for i := range fifty {
		fifty[i] = random.IntN(60) - 30
	}
	for input, want := range map[string]string{
		"5 2 3":      "2 3 5",
		"":           "",
		"-1 7 -1 0":  "-1 -1 0 7",
		words(fifty): words(slices.Sorted(slices.Values(fifty))),
		"9223372036854775807 -9223372036854775808": "-9223372036854775808 9223372036854775807",
	} {
		r := start(t, "sort", strings.Fields(input)...)
		if r.exits(0); !slices.Equal(r.Finish(), []string{want}) || r.Stderr() != "" {
			t.Errorf("sort %s did not print just %q", input, want)
		}
	}
}

func TestSortRefusesBadInput(t *testing.T) {
	for input, want := range map[string]string{
		"1 two":                   `"two" is not a whole number`,
		"1.5":                     `"1.5" is not a whole number`,
		"9223372036854775808":     "64 bits",
		strings.Repeat("1 ", 201): "at most 200",
	} {
		r := start(t, "sort", strings.Fields(input)...)
		if r.exits(1); !strings.Contains(r.Stderr(), want) {
			t.Errorf("sort %s said %q, want %q", input, r.Stderr(), want)
		}
	}
}

// stuckSort returns a sort that cannot finish, and the stopped cell that is why.
func stuckSort(t *testing.T) (r run, cell int) {
	r = start(t, "sort", strings.Fields(strings.Repeat("1 ", 200))...)
	testkit.Eventually(t, "sort has started cells", func() bool {
		for _, pid := range r.processes() {
			if cmdline, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); bytes.HasPrefix(cmdline, []byte("cell\x00")) {
				cell = pid
			}
		}
		return cell != 0
	})
	testkit.OK(t, syscall.Kill(cell, syscall.SIGSTOP))
	return r, cell
}

func TestSortLeavesNothingWhenCutShort(t *testing.T) {
	t.Run("Ctrl-C", func(t *testing.T) {
		r, _ := stuckSort(t)
		testkit.OK(t, syscall.Kill(-r.PID(), syscall.SIGINT)) // as a terminal does
		r.exits(1)
	})
	t.Run("SIGTERM", func(t *testing.T) {
		r, _ := stuckSort(t)
		r.Signal(syscall.SIGTERM)
		r.exits(1)
	})
	t.Run("a cell is killed", func(t *testing.T) {
		r, cell := stuckSort(t)
		testkit.OK(t, syscall.Kill(cell, syscall.SIGKILL))
		r.exits(1)
	})
	t.Run("SIGKILL", func(t *testing.T) { // which leaves it no time to remove its folder
		r, _ := stuckSort(t)
		r.Kill()
		testkit.Eventually(t, "the cells have gone", func() bool { return len(r.processes()) == 0 })
	})
}

func TestDispatcher(t *testing.T) {
	r := start(t, "dispatcher")
	r.exits(0)
	lines := r.Finish()
	exited := slices.Index(lines, "the dispatcher has exited")
	if exited < 0 {
		t.Fatalf("the dispatcher never exited: %q", lines)
	}
	for i := 1; i <= 3; i++ {
		if !slices.Contains(lines[:exited], fmt.Sprint("the dispatcher linked a client to worker/", i)) ||
			!slices.Contains(lines, fmt.Sprintf("client %d: 3 squared is 9", i)) ||
			!slices.Contains(lines[exited:], fmt.Sprintf("client %d: 12 squared is 144", i)) {
			t.Errorf("a line of client or worker %d is missing or out of place: %q", i, lines)
		}
	}
}

func TestSensorAndControl(t *testing.T) {
	daemon := testkit.StartDaemon(t, "")
	var control *testkit.Child
	for _, example := range []string{"sensor", "control"} {
		cmd := exec.Command(testkit.Build(t, "examples/"+example))
		cmd.Env = append(os.Environ(), "MAILBOX_SOCKET="+daemon.Socket)
		control = testkit.Run(t, cmd)
	}
	last := 0
	for range 5 {
		var seq int
		var roll, pitch float64
		line := control.Line()
		_, err := fmt.Sscanf(line, "#%d roll %f pitch %f,", &seq, &roll, &pitch)
		if err != nil || seq <= last || math.Abs(math.Hypot(roll, pitch)-1) > 0.01 { // a sine and its cosine
			t.Fatalf("after #%d came %q: %v", last, line, err)
		}
		last = seq
	}
}

func TestGuidesQuoteCodeThatCompiles(t *testing.T) {
	read := func(path string) string {
		text, err := os.ReadFile(filepath.Join(testkit.Root(), path))
		testkit.OK(t, err)
		return strings.Join(strings.Fields(string(text)), " ")
	}
	code := read("client/example_test.go") + read("examples/dispatcher/main.go")
	for _, guide := range []string{"docs/queues.md", "docs/channels.md"} {
		blocks := strings.Split(read(guide), "```go ")[1:]
		if len(blocks) == 0 {
			t.Errorf("%s has no snippets", guide)
		}
		for _, block := range blocks {
			if snippet, _, _ := strings.Cut(block, " ```"); !strings.Contains(code, snippet) {
				t.Errorf("%s has a snippet that is in no example: %s", guide, snippet)
			}
		}
	}
}
