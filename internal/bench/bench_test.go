package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// The test binary stands in for mbctl, which the command runs again as workers.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "bench" {
		root := &cobra.Command{Use: "mbctl", SilenceUsage: true}
		root.AddCommand(Command())
		if root.Execute() != nil {
			os.Exit(1)
		}
		return
	}
	testkit.Main(m, nil)
}

func mbctl(t *testing.T, args ...string) (cmd *exec.Cmd, leftovers func() []os.DirEntry) {
	dir := testkit.Dir(t)
	cmd = exec.Command("/proc/self/exe", append([]string{"bench"}, args...)...)
	cmd.Env = append(os.Environ(), "TMPDIR="+dir, "GORACE=atexit_sleep_ms=0")
	return cmd, func() []os.DirEntry { left, _ := os.ReadDir(dir); return left }
}

func TestCommandMeasuresWithNoDaemon(t *testing.T) {
	cmd, leftovers := mbctl(t, "--json", "--rounds", "2", "--duration", "2ms", "--only", "sleep,poll")
	var result Result
	testkit.OK(t, json.Unmarshal([]byte(strings.Join(testkit.Run(t, cmd).Finish(), "\n")), &result))
	for _, name := range []string{"sleep", "poll"} {
		if rows := result.Table(name).Rows; len(rows) != 1 || len(rows[0].Rounds) != 2 || rows[0].Median["p50"] <= 0 {
			t.Errorf("%s has the rows %+v", name, rows)
		}
	}
	if len(result.Tables) != 2 || len(leftovers()) != 0 {
		t.Errorf("got %d tables, and left %v", len(result.Tables), leftovers())
	}
}

func TestInterruptLeavesNothing(t *testing.T) {
	cmd, leftovers := mbctl(t, "--duration", "1h", "--only", "sleep")
	child := testkit.Run(t, cmd)
	var workers []string
	testkit.Eventually(t, "both workers run", func() bool {
		workers = childrenOf(child.PID())
		return len(workers) == 2
	})
	child.Signal(syscall.SIGINT)
	if status := child.Wait(); status != 1 || len(leftovers()) != 0 {
		t.Errorf("it exited with %d, and left %v", status, leftovers())
	}
	for _, worker := range workers {
		if _, err := os.Stat(worker); err == nil {
			t.Errorf("%s is still there", worker)
		}
	}
}

func childrenOf(pid int) (found []string) {
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		if dir := "/proc/" + e.Name(); ProcField(dir+"/status", "PPid") == fmt.Sprint(pid) {
			found = append(found, dir)
		}
	}
	return found
}

func planOf(script string, run func(*Trial) Figures) Plan {
	return Plan{
		Rounds: 3, Duration: time.Millisecond, Peers: map[string]Peer{"sh": {Command: []string{"sh", "-c", script}}},
		Scenarios: []Scenario{{Name: "s", Columns: Percentiles(), Cases: []Case{{Name: "c", Peer: "sh", Run: run}}}},
	}
}

func TestWorkerThatDiesFailsTheRun(t *testing.T) {
	_, err := planOf("echo {}; read go; echo out of luck", pingPong(Args{}, 1)).Run(testkit.Context(t))
	if err == nil || !strings.Contains(err.Error(), "s c: sh") || !strings.HasSuffix(err.Error(), "ended early: out of luck") {
		t.Fatalf("got the error %v", err)
	}
}

func TestSkippedCaseHasNoFigure(t *testing.T) {
	result, err := planOf("", func(t *Trial) Figures {
		t.OK(fmt.Errorf("%w: no luck", ErrSkipped))
		return Figures{"p50": 1}
	}).Run(testkit.Context(t))
	testkit.OK(t, err)
	if got, want := result.Tables[0].Cells()[1], []string{"c", "-", "-", "-", "-", "skipped: no luck"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestBadPlansAreRefused(t *testing.T) {
	if _, err := Select(Scenarios(), []string{"spin", "spim"}); err == nil || !strings.Contains(err.Error(), `"spim"; choose from spin,`) {
		t.Errorf("got the error %v", err)
	}
	if _, err := (Plan{Duration: time.Second}).Run(t.Context()); err == nil {
		t.Error("no rounds were accepted")
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := planOf("read go", pingPong(Args{}, 1)).Run(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got the error %v", err)
	}
}

func TestPercentiles(t *testing.T) {
	for _, step := range []int64{1, 7, 1000, 1e9} {
		h := new(Histogram)
		for i := range int64(1000) {
			h.Record((i + 1) * step)
		}
		got := h.Figures(2)
		for key, rank := range map[string]int64{"p50": 500, "p99": 990, "p99.9": 999, "max": 1000} {
			if want := float64(rank*step) / 2; math.Abs(got[key]-want) > want/512 || step == 1 && got[key] != want {
				t.Errorf("in steps of %d, %s is %v, want %v", step, key, got[key], want)
			}
		}
	}
}

func TestTableShowsMedianRangeAndRatio(t *testing.T) {
	rows := []Row{{Name: "a", Against: "b"}, {Name: "b"}}
	for _, v := range []float64{1234567, 1000, 3000, 2000} {
		rows[0].add(Figures{"p50": v})
		rows[1].add(Figures{"p50": 0.75})
	}
	var out bytes.Buffer
	PrintCells(&out, Table{Columns: Percentiles()[:1], Rows: rows}.Cells()[1:])
	if got, want := strings.Join(strings.Fields(out.String()), " "), "a 2,500 1,000 to 1,234,567 3,333 × b b 0.75 0.75 to 0.75"; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}
