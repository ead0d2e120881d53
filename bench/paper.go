package main

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/shm"
)

// paper is the experiment in section 7 of the paper that the mailbox comes from.
func paper() bench.Scenario {
	s := bench.Scenario{
		Name: "paper", Title: "each process reads all others' mailboxes and publishes the minimum plus one", MaxRounds: 5, Stretch: 2,
		Columns: []bench.Column{
			{Key: "cycle", Unit: "ns of CPU"}, {Key: "an operation", Unit: "ns"}, {Key: "increments", Unit: "a second"}, {Key: "processes"},
		},
	}
	for _, size := range []struct {
		name string
		n    int
	}{{"one a CPU", 0}, {"20 processes", 20}} {
		base := size.name + ", unsynchronised"
		s.Cases = append(s.Cases,
			bench.Case{Name: size.name, Peer: bench.Ours, AllCPUs: true, Run: lockstep("minimum", size.n), Against: base},
			bench.Case{Name: base, Peer: bench.Ours, AllCPUs: true, Run: lockstep("minimum-unsynchronised", size.n)})
	}
	return s
}

func lockstep(role string, processes int) func(*bench.Trial) bench.Figures {
	return func(t *bench.Trial) bench.Figures {
		n := cmp.Or(processes, min(max(len(t.CPUs), 2), bench.MaxWorkers))
		for range n {
			t.Start(role, bench.Args{Count: n})
		}
		t.Go()
		p := t.Watch()
		cycle := float64(p.Elapsed) * float64(min(n, len(t.CPUs))) / p.Count
		return bench.Figures{
			"cycle": cycle, "an operation": cycle / float64(2*(n-1)), // an exchange each way with each other process
			"increments": p.Value / p.Elapsed.Seconds(), "processes": float64(n),
		}
	}
}

func minimum(w *bench.Worker) {
	c := w.Connect()
	out := bench.Must(c.OpenWriter(w.Context, fmt.Sprint("box", w.Index), client.Spec{Size: 8, Readers: w.Count - 1}))
	bench.Check(out.Publish(make([]byte, 8)))
	var others []*client.Reader
	for i := range w.Count {
		if i != w.Index {
			others = append(others, bench.Must(c.OpenReader(w.Context, fmt.Sprint("box", i))))
		}
	}
	w.Ready()
	for _, r := range others {
		bench.Check(r.Wait(w.Context))
	}
	for tally := &w.Tallies[w.Index]; ; tally.Count.Add(1) {
		buf, n := out.StartUpdate()
		least := binary.NativeEndian.Uint64(buf)
		for _, r := range others {
			m, _ := r.StartRead()
			least = min(least, binary.NativeEndian.Uint64(m.Data))
		}
		binary.NativeEndian.PutUint64(buf, least+1)
		for _, r := range others {
			r.FinishRead()
		}
		bench.Check(out.FinishWrite(n))
		tally.Value.Set(least + 1)
	}
}

// minimumUnsynchronised is the same loop on one fixed buffer for each process.
func minimumUnsynchronised(w *bench.Worker) {
	var all []*shm.Cell
	for i := range w.Count {
		all = append(all, shm.At[shm.Cell](w.Arena[:], i*2*shm.Line))
	}
	w.Ready()
	for tally, own := &w.Tallies[w.Index], all[w.Index]; ; tally.Count.Add(1) {
		least := own.Get()
		for _, cell := range all {
			least = min(least, cell.Get())
		}
		own.Set(least + 1)
		tally.Value.Set(least + 1)
	}
}
