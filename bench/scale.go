package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/shm"
)

const readersEach = 4

// scale is the one scenario that is bound by a count, so a quick run has less.
func scale(quick bool) bench.Scenario {
	few, many := "100 mailboxes", "1,000 mailboxes"
	n := 100
	if quick {
		few, many, n = "10 mailboxes", "100 mailboxes", 10
	}
	return bench.Scenario{
		Name: "scale", Title: "opening mailboxes with 4 readers each: in all, and the time of one open", MaxRounds: 3,
		Columns: slices.Concat([]bench.Column{{Key: "time", Unit: "ms"}, {Key: "memory", Unit: "MiB"}}, bench.Percentiles(),
			[]bench.Column{{Key: "switches"}, {Key: faults}}),
		Cases: []bench.Case{
			{Name: few, Peer: bench.Ours, Run: opening(n)},
			{Name: many, Peer: bench.Ours, Run: opening(10 * n), Against: few},
		},
	}
}

func opening(mailboxes int) func(*bench.Trial) bench.Figures {
	return func(t *bench.Trial) bench.Figures {
		all := []*bench.Process{t.Daemon}
		for range 1 + readersEach {
			all = append(all, t.Start("open", bench.Args{Count: mailboxes}))
		}
		switched, faulted := traps(t, all)
		before, began := memory(t, "Pss", all...), time.Now()
		for _, p := range all[1:] {
			p.Go()
			p.Report()
		}
		f := t.Histogram.Figures(1)
		f["time"] = time.Since(began).Seconds() * 1e3
		f["memory"] = memory(t, "Pss", all...) - before
		switches, pageFaults := traps(t, all)
		f["switches"], f[faults] = (switches-switched)/f["samples"], (pageFaults-faulted)/f["samples"]
		return f
	}
}

// traps adds up the context switches and the minor page faults of some processes.
func traps(t *bench.Trial, processes []*bench.Process) (switches, pageFaults float64) {
	for _, p := range processes {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.PID))
		for _, status := range threads {
			for _, key := range []string{"voluntary_ctxt_switches", "nonvoluntary_ctxt_switches"} {
				n, _ := strconv.ParseFloat(bench.ProcField(status, key), 64) // a thread may have ended
				switches += n
			}
		}
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.PID))
		if !t.OK(err) {
			break
		}
		const minflt = 7 // among the fields after the program's name
		n, err := strconv.ParseFloat(strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))[minflt], 64)
		t.OK(err)
		pageFaults += n
	}
	return switches, pageFaults
}

// openMany opens Count writers if it is worker 0, and else their readers.
func openMany(w *bench.Worker) {
	c := w.Connect()
	w.Report(nil) // unpinned: an open is the work of several threads
	w.Await()
	for i := range w.Count {
		name, began := fmt.Sprint("box", i), shm.Now()
		if w.Index == 0 {
			bench.Must(c.OpenWriter(w.Context, name, client.Spec{Size: w.Size, Readers: readersEach}))
		} else {
			bench.Must(c.OpenReader(w.Context, name))
		}
		w.Histogram.Record(shm.Now() - began)
	}
	w.Report(nil)
}
