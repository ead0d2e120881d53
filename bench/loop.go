package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/examples/realtime/recipe"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/shm"
)

// period is the time between two readings of the sensor.
const period = 200 * time.Microsecond

// What a control loop's Args.Count may include.
const (
	withRecipe = 1 << iota
	withGarbage
	withGarbageApart // in another process
)

func loop() bench.Scenario {
	return bench.Scenario{
		Name: "loop", Title: "how late a 5 kHz control loop sees each reading", MaxRounds: 3, Stretch: 8,
		Columns: []bench.Column{
			{Key: "p99.9", Unit: "µs"}, {Key: "p50", Unit: "µs"}, {Key: "p99", Unit: "µs"}, {Key: "max", Unit: "µs"}, {Key: "collections"},
		},
		Cases: []bench.Case{
			{Name: "quiet", Peer: bench.Ours, Run: controlling(0)},
			{Name: "garbage goroutine", Peer: bench.Ours, Run: controlling(withGarbage), Against: "quiet"},
			{Name: "garbage goroutine, recipe", Peer: bench.Ours, Run: controlling(withGarbage | withRecipe), Against: "garbage goroutine"},
			{Name: "garbage process", Peer: bench.Ours, Run: controlling(withGarbageApart), Against: "quiet"},
			{Name: "garbage process, recipe", Peer: bench.Ours, Run: controlling(withGarbageApart | withRecipe), Against: "garbage process"},
		},
	}
}

func controlling(with int) func(*bench.Trial) bench.Figures {
	return func(t *bench.Trial) bench.Figures {
		p := t.Start("control", bench.Args{Count: with})
		t.Start("sensor", bench.Args{})
		if with&withGarbageApart != 0 {
			t.Start("litter", bench.Args{})
		}
		t.Go()
		f := t.Times(p, 1000)
		if f["refused"] != 0 {
			t.OK(fmt.Errorf("%w: needs CAP_SYS_NICE and CAP_IPC_LOCK", bench.ErrSkipped))
		}
		return f
	}
}

func sensor(w *bench.Worker) {
	out := bench.Must(w.Connect().OpenWriter(w.Context, bench.Topic, client.Spec{Size: w.Size}))
	w.Ready()
	bench.Check(unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0))
	for next := shm.Now(); ; {
		next = max(next+int64(period), shm.Now()+int64(period)/2) // no burst after a delay
		until := unix.NsecToTimespec(next)
		for errors.Is(unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &until, nil), unix.EINTR) {
			continue
		}
		bench.Put(out.StartWrite(), 1)
		bench.Check(out.FinishWrite(w.Size))
	}
}

// control is an ordinary goroutine, unless it follows the recipe.
func control(w *bench.Worker) {
	r := openReader(w)
	if w.Count&withGarbage != 0 {
		litterInBackground()
	}
	w.Report(nil)
	w.Await()
	if w.Count&withRecipe != 0 {
		err := recipe.Apply(w.CPU, 1, 256<<20)
		if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.ENOMEM) {
			w.Report(bench.Figures{"refused": 1})
			return
		}
		bench.Check(err)
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	warm, end := w.Window()
	for now := int64(0); now < end; r.FinishRead() {
		bench.Check(r.Wait(w.Context))
		m, _ := r.StartRead()
		age := m.Age()
		bench.Get(m.Data)
		if now = shm.Now(); now >= warm {
			// The readings that a stall made it skip count too, or a long stall would be one sample.
			for i := range m.Skipped + 1 {
				w.Histogram.Record(int64(age + time.Duration(i)*period))
			}
		}
	}
	runtime.ReadMemStats(&after)
	w.Report(bench.Figures{"collections": float64(after.NumGC - before.NumGC)})
}

func litter(w *bench.Worker) {
	litterInBackground()
	w.Report(nil)
}

// litterInBackground keeps 32 MiB of small linked objects alive, and replaces
// them as fast as it can.
func litterInBackground() {
	type node struct {
		next *node
		_    [120]byte
	}
	chain := func() (head *node) {
		for range 64 {
			head = &node{next: head}
		}
		return head
	}
	live := make([]*node, 4096)
	for i := range live {
		live[i] = chain()
	}
	go func() {
		for {
			live[rand.IntN(len(live))] = chain()
		}
	}()
}
