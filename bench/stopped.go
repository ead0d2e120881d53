package main

import (
	"fmt"
	"syscall"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/shm"
)

// neighbours are what each of one writer's mailboxes has, by its number.
var neighbours = []string{"stopped reader", "idle reader", "alone"}

// topic names a mailbox by its number.
func topic(n int) string {
	if n == 0 {
		return bench.Topic
	}
	return fmt.Sprint(bench.Topic, n)
}

// stopped has three rows of tail in one trial. From one trial to the next, the
// machine moves a p99.9 by far more than these rows may differ.
func stopped() bench.Scenario {
	s := bench.Scenario{
		Name: "stopped", Title: "p99.9 of one publication and one clock read, for three mailboxes that one writer serves in turns",
		Stretch: len(neighbours), Cases: []bench.Case{{Name: "mailboxd", Peer: bench.Ours, Run: inTurns}},
	}
	for _, key := range neighbours {
		s.Columns = append(s.Columns, bench.Column{Key: key, Unit: "ns"})
	}
	return s
}

func inTurns(t *bench.Trial) bench.Figures {
	writer := t.Start("alternate", bench.Args{})
	if reader := t.Start("linger", bench.Args{}); t.OK(nil) {
		t.OK(syscall.Kill(reader.PID, syscall.SIGSTOP))
	}
	t.Start("abstain", bench.Args{Count: 1})
	t.Go()
	return writer.Report()
}

// turn is how many publications a mailbox gets at a time: under 1 ms of them.
const turn = 10000

func alternate(w *bench.Worker) {
	c, outs := w.Connect(), make([]*client.Writer, len(neighbours))
	for i := range outs {
		outs[i] = bench.Must(c.OpenWriter(w.Context, topic(i), client.Spec{Size: w.Size, Readers: 1}))
		bench.Check(outs[i].Publish(make([]byte, w.Size)))
	}
	times := make([]bench.Histogram, len(outs))
	round := func() {
		for i, out := range outs {
			before := shm.Now()
			for v := range uint64(turn) {
				bench.Put(out.StartWrite(), v)
				bench.Check(out.FinishWrite(w.Size))
				after := shm.Now()
				times[i].Record(after - before)
				before = after
			}
		}
	}
	w.Ready()
	warm, end := w.Window()
	for shm.Now() < warm {
		round()
	}
	clear(times)
	for round(); shm.Now() < end; {
		round()
	}
	f := bench.Figures{}
	for i, key := range neighbours {
		f[key] = times[i].Figures(1)["p99.9"]
	}
	w.Report(f)
}
