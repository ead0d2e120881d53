package main

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/shm"
)

func idle() bench.Scenario {
	return bench.Scenario{
		Name: "idle", Title: "CPU time while nothing is published", MaxRounds: 3, Stretch: 8,
		Columns: []bench.Column{{Key: "daemon", Unit: "µs/s"}, {Key: "sleeping reader", Unit: "µs/s"}},
		Cases: []bench.Case{
			{Name: "mailboxd", Peer: bench.Ours, Run: atRest},
			{Name: "iceoryx", Peer: bench.Iceoryx, Run: atRest},
		},
	}
}

func atRest(t *bench.Trial) bench.Figures {
	t.Start("publish", bench.Args{Count: 1}) // and never told to go
	reader := t.Start("doze", bench.Args{Sleep: 1})
	reader.Go()
	t.Sleep(t.Duration / 4)
	began, daemon, sleeper := time.Now(), cpuTime(t, t.Daemon), cpuTime(t, reader)
	t.Sleep(t.Duration)
	seconds := time.Since(began).Seconds()
	return bench.Figures{"daemon": (cpuTime(t, t.Daemon) - daemon) / seconds, "sleeping reader": (cpuTime(t, reader) - sleeper) / seconds}
}

// cpuTime returns the microseconds that all threads of a process have run.
func cpuTime(t *bench.Trial, p *bench.Process) float64 {
	var used unix.Timespec
	t.OK(unix.ClockGettime(int32(^p.PID<<3|2), &used)) // as clock_getcpuclockid has it
	return float64(used.Nano()) / 1e3
}

func doze(w *bench.Worker) {
	r := openReader(w)
	for w.Ready(); ; {
		bench.Must(r.Next(w.Context))
	}
}

func daemons(s site) bench.Scenario {
	return bench.Scenario{
		Name: "daemon", Title: "the empty daemon: time from exec until it says ready, and resident memory",
		Columns: []bench.Column{{Key: "ready", Unit: "ms"}, {Key: "memory", Unit: "MiB"}},
		Cases: []bench.Case{
			{Name: "mailboxd", Peer: bench.Ours, Unprepared: true, Run: starting(s.startMailboxd), Against: "iox-roudi"},
			{Name: "iox-roudi", Peer: bench.Iceoryx, Unprepared: true, Run: starting(startDefaultRoudi)},
			{Name: "iox-roudi, small pools", Peer: bench.Iceoryx, Unprepared: true, Run: starting(startSmallRoudi), Against: "iox-roudi"},
		},
	}
}

func starting(start func(*bench.Trial)) func(*bench.Trial) bench.Figures {
	return func(t *bench.Trial) bench.Figures {
		began := time.Now()
		start(t)
		ready := time.Since(began)
		t.Sleep(t.Duration / 4)
		return bench.Figures{"ready": ready.Seconds() * 1e3, "memory": memory(t, "Rss", t.Daemon)}
	}
}

// memory adds up one line of smaps_rollup, in MiB.
func memory(t *bench.Trial, key string, processes ...*bench.Process) (sum float64) {
	for _, p := range processes {
		var kib float64
		if _, err := fmt.Sscan(bench.ProcField(fmt.Sprintf("/proc/%d/smaps_rollup", p.PID), key), &kib); err != nil {
			t.OK(fmt.Errorf("the %s of process %d: %w", key, p.PID, err))
		}
		sum += kib / 1024
	}
	return sum
}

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
		Columns: append([]bench.Column{{Key: "time", Unit: "ms"}, {Key: "memory", Unit: "MiB"}}, bench.Percentiles()...),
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
		before, began := memory(t, "Pss", all...), time.Now()
		for _, p := range all[1:] {
			p.Go()
			p.Report()
		}
		f := t.Histogram.Figures(1)
		f["time"] = time.Since(began).Seconds() * 1e3
		f["memory"] = memory(t, "Pss", all...) - before
		return f
	}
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
