package main

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync/atomic"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/shm"
)

// The keys of what is counted.
const (
	cycles      = "cycles"
	allocations = "allocations"
	faults      = "page faults"
	calls       = "system calls"
)

func counts() bench.Scenario {
	return bench.Scenario{
		Name: "counts", Title: "what cycles of a write and a read cause, from a handle's first call", MaxRounds: 3,
		Columns: []bench.Column{{Key: cycles}, {Key: allocations}, {Key: faults}, {Key: calls}},
		Cases: []bench.Case{
			{Name: "mailbox", Peer: bench.Ours, Run: counted("count-mailbox", "")},
			{Name: "queue", Peer: bench.Ours, Run: counted("count-queue", "")},
			{Name: "channel", Peer: bench.Ours, Run: counted("count-channel", "")},
			{Name: "writer, hostile reader", Peer: bench.Ours, Run: counted("count-writer", "hostile")},
			{Name: "control: one of each", Peer: bench.Ours, Run: countedControl},
		},
	}
}

func counted(role, neighbour string) func(*bench.Trial) bench.Figures {
	return func(t *bench.Trial) bench.Figures {
		t.Env = []string{"GODEBUG=asyncpreemptoff=1"} // see count
		p := t.Start(role, bench.Args{})
		if neighbour != "" {
			t.Start(neighbour, bench.Args{})
		}
		n := trace(t, p)
		f := p.Report()
		if t.OK(nil) {
			f[calls], f["calls a cycle"] = float64(n), float64(n)/f[cycles]
		}
		return f
	}
}

// countedControl fails unless each counter sees what it is there to see.
func countedControl(t *bench.Trial) bench.Figures {
	f := counted("count-control", "")(t)
	for _, key := range []string{allocations, faults, calls} {
		if f[key] < f[cycles] {
			t.OK(fmt.Errorf("the counter of %s saw %v of %v", key, f[key], f[cycles]))
		}
	}
	return f
}

//go:linkname procPin runtime.procPin
func procPin() int

//go:linkname procUnpin runtime.procUnpin
func procUnpin()

// count counts what the cycles of a new set of handles cause. Another set runs
// first, so that the faults that load the program's own code are left out. The
// runtime would preempt the thread every 10 ms by system calls of its own; it
// leaves a goroutine alone that is pinned to its processor.
func count(w *bench.Worker, rehearsal, cycle func()) {
	debug.SetGCPercent(-1)
	runtime.MemProfileRate = 1
	w.Ready()
	measureCycles(rehearsal, int64(w.Duration)/10+20e6, func() {})
	before := allocationsInCycles()
	n, faulted := measureCycles(cycle, int64(w.Duration), mark)
	w.Report(bench.Figures{cycles: float64(n), faults: float64(faulted), allocations: float64(allocationsInCycles() - before)})
}

//go:noinline
func measureCycles(cycle func(), duration int64, mark func()) (n, faulted int64) {
	procPin()
	defer procUnpin()
	before := bench.ThreadUsage()
	mark()
	for end := shm.Now() + duration; n == 0 || shm.Now() < end; n++ {
		cycle()
	}
	mark()
	after := bench.ThreadUsage()
	return n, after.Minflt + after.Majflt - before.Minflt - before.Majflt
}

// allocationsInCycles goes by stacks, which leaves other goroutines out.
func allocationsInCycles() (n int64) {
	runtime.GC() // publishes the profile
	var records []runtime.MemProfileRecord
	size, ok := runtime.MemProfile(nil, true)
	for !ok {
		records = make([]runtime.MemProfileRecord, size+64)
		size, ok = runtime.MemProfile(records, true)
	}
	for _, r := range records[:size] {
		for frames, more := runtime.CallersFrames(r.Stack()), true; more; {
			var frame runtime.Frame
			if frame, more = frames.Next(); strings.HasSuffix(frame.Function, ".measureCycles") {
				n += r.AllocObjects
				break
			}
		}
	}
	return n
}

// countedSize spreads the messages over pages, so that each has a first touch.
const countedSize = 16 << 10

func write(out *client.Writer) {
	buf := out.StartWrite()
	bench.Put(buf[len(buf)-bench.Touched:], 1)
	bench.Check(out.FinishWrite(len(buf)))
}

func readEnd(m client.Message) { bench.Get(m.Data[len(m.Data)-bench.Touched:]) }

func countMailbox(w *bench.Worker) {
	c := w.Connect()
	open := func(name string) func() {
		out := bench.Must(c.OpenWriter(w.Context, name, client.Spec{Size: countedSize}))
		in := bench.Must(c.OpenReader(w.Context, name))
		return func() {
			write(out)
			for range 2 { // a new value, and then none
				m, _ := in.StartRead()
				readEnd(m)
				in.FinishRead()
			}
		}
	}
	count(w, open("rehearsal"), open(bench.Topic))
}

type (
	sender interface {
		TryStartSend() ([]byte, error)
		FinishSend(n int) error
	}
	receiver interface {
		TryStartReceive() (client.Message, error)
		FinishReceive() error
	}
)

func relay(out sender, in receiver) func() {
	return func() {
		bench.Put(bench.Must(out.TryStartSend())[countedSize-bench.Touched:], 1)
		bench.Check(out.FinishSend(countedSize))
		readEnd(bench.Must(in.TryStartReceive()))
		bench.Check(in.FinishReceive())
	}
}

func countQueue(w *bench.Worker) {
	c, spec := w.Connect(), client.QueueSpec{Size: countedSize, Capacity: 64}
	open := func(name string) func() {
		return relay(bench.Must(c.OpenProducer(w.Context, name, spec)), bench.Must(c.OpenConsumer(w.Context, name, spec)))
	}
	count(w, open("rehearsal"), open(bench.Topic))
}

func countChannel(w *bench.Worker) {
	c := w.Connect()
	open := func() func() {
		a, b, err := c.Pair(w.Context, client.ChannelSpec{Size: countedSize})
		bench.Check(err)
		return relay(a, b)
	}
	count(w, open(), open())
}

func countWriter(w *bench.Worker) {
	out := bench.Must(w.Connect().OpenWriter(w.Context, bench.Topic, client.Spec{Size: countedSize}))
	write(out) // the hostile reader waits for a value
	count(w, func() { write(out) }, func() { write(out) })
}

func countControl(w *bench.Worker) {
	page := bench.Must(unix.Mmap(-1, 0, os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON))
	var kept atomic.Pointer[[bench.Touched]byte]
	cycle := func() {
		kept.Store(new([bench.Touched]byte))
		dropPage(page)
		page[0] = 1
	}
	count(w, cycle, cycle)
}
