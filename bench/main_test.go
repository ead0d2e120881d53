package main

import (
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "worker" {
		main()
	}
	testkit.Main(m, nil)
}

// ones is a full result in which every figure is 1.
func ones() *bench.Result {
	r := new(bench.Result)
	for _, s := range scenarios("", false) {
		table := bench.Table{Name: s.Name, Columns: s.Columns}
		for _, c := range s.Cases {
			f := bench.Figures{"calls a cycle": 1}
			for _, column := range s.Columns {
				f[column.Key] = 1
			}
			table.Rows = append(table.Rows, bench.Row{Name: c.Name, Peer: c.Peer, Against: c.Against, Median: f, Rounds: []bench.Figures{f}})
		}
		r.Tables = append(r.Tables, table)
	}
	return r
}

func TestEveryNameRefersToAFigure(t *testing.T) {
	r := ones()
	if verdicts := judge(r); len(verdicts) != len(targets) || slices.ContainsFunc(verdicts, func(v verdict) bool { return v.Measured == nil }) {
		t.Errorf("some targets name no figure: %+v", verdicts)
	}
	for _, table := range r.Tables {
		for _, row := range table.Rows {
			if table.Row(row.Against).Name != row.Against {
				t.Errorf("%s has no %q", table.Name, row.Against)
			}
		}
	}
	for _, p := range panels {
		for _, name := range []string{p.ours, p.floor, p.iceoryx, p.socket} {
			if name != "" && r.Table(p.scenario).Row(name).Median[p.key] == 0 {
				t.Errorf("%s has no %s of %q", p.scenario, p.key, name)
			}
		}
	}
}

func TestVerdicts(t *testing.T) {
	for _, c := range []struct {
		scenario, target, row, key string
		value                      float64
		want                       string
	}{
		{"spin", "p50 to bare C's", "mailboxd 64 B", "p50", 1.25, met},
		{"spin", "p50 to bare C's", "mailboxd 64 B", "p50", 1.26, missed},
		{"spin", "p50 to bare C's", "bare C", "p50", 0, unmeasured},
		{"sleep", "p50 to iceoryx's WaitSet", "mailboxd", "p50", 1, missed},
		{"sleep", "p50 to iceoryx's WaitSet", "mailboxd", "p50", 0.99, met},
		{"queue", "rate to iceoryx's", "mailboxd 1 to 1", "rate", 2, met},
		{"queue", "rate to iceoryx's", "mailboxd 1 to 1", "rate", 1.99, missed},
		{"counts", "page faults of a mailbox", "mailbox", faults, 0, met},
		{"counts", "page faults of a mailbox", "mailbox", faults, 1, missed},
	} {
		r := ones()
		r.Table(c.scenario).Row(c.row).Median[c.key] = c.value
		verdicts := judge(r)
		got := verdicts[slices.IndexFunc(verdicts, func(v verdict) bool { return v.Scenario == c.scenario && v.Target == c.target })]
		if got.Outcome != c.want {
			t.Errorf("%+v: got %s", c, got.Outcome)
		}
	}
}

func TestDocsTakeOnlyAFullRun(t *testing.T) {
	root := t.TempDir()
	testkit.OK(t, os.CopyFS(filepath.Join(root, "docs"), os.DirFS("../docs")))
	read := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(root, "docs", name))
		return string(text)
	}
	rewrite := func(r *bench.Result) error { return report{r, judge(r)}.rewriteDocs(root) }
	before, partial := read("benchmarks.md"), ones()
	partial.Tables = partial.Tables[1:]
	if err := rewrite(partial); err == nil || read("benchmarks.md") != before {
		t.Fatalf("a partial run gave %v", err)
	}

	r := ones()
	for i, table := range r.Tables {
		table.Rows[0].Median[table.Columns[0].Key] = float64(987000 + i)
	}
	testkit.OK(t, rewrite(r))
	once := read("benchmarks.md")
	for i, table := range r.Tables {
		if n := strings.Count(once+read("realtime.md"), fmt.Sprintf("| %s | 987,%03d |", table.Rows[0].Name, i)); n != 1 {
			t.Errorf("the table of %s stands %d times", table.Name, n)
		}
	}
	if testkit.OK(t, rewrite(r)); read("benchmarks.md") != once {
		t.Error("a second rewrite changed the page")
	}
	var svg struct {
		Panels []struct{} `xml:"g"`
	}
	if err := xml.Unmarshal([]byte(read("benchmarks.svg")), &svg); err != nil || len(svg.Panels) != len(panels) {
		t.Errorf("the chart has %d panels: %v", len(svg.Panels), err)
	}
}

// The control among the cases fails the run if a counter is blind.
func TestHotPathsCauseNothing(t *testing.T) {
	if raceDetector() {
		t.Skip("the race detector touches pages of its own")
	}
	r, err := measure(options{only: "counts", rounds: 1, duration: 20 * time.Millisecond})
	testkit.OK(t, err)
	for _, v := range judge(r) {
		testkit.Need(t, v.Measured != nil, "ptrace")
		if v.Outcome != met {
			t.Errorf("%s: %v, want %s", v.Target, *v.Measured, v.Bound)
		}
	}
}

func raceDetector() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
