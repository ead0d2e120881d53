package main

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/bench"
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
