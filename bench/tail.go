package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/mailbox"
)

func tail() bench.Scenario {
	s := bench.Scenario{
		Name: "tail", Title: "one publication and one clock read, beside a reader that behaves or does not",
		Columns: []bench.Column{{Key: "p99.9", Unit: "ns"}, {Key: "p50", Unit: "ns"}, {Key: "p99", Unit: "ns"}, {Key: "max", Unit: "ns"}},
	}
	for _, peer := range []string{bench.Ours, bench.Lock} {
		alone := peer + " alone"
		s.Cases = append(s.Cases,
			bench.Case{Name: alone, Peer: peer, Run: beside("")},
			bench.Case{Name: peer + ", idle reader", Peer: peer, Run: beside("abstain"), Against: alone},
			bench.Case{Name: peer + ", stopped reader", Peer: peer, Run: beside("linger"), Against: alone},
			bench.Case{Name: peer + ", busy reader", Peer: peer, Run: beside("busy"), Against: alone},
			bench.Case{Name: peer + ", hostile reader", Peer: peer, Run: beside("hostile"), Against: alone})
	}
	return s
}

func beside(role string) func(*bench.Trial) bench.Figures {
	return func(t *bench.Trial) bench.Figures {
		writer := t.Start("publish", bench.Args{Count: 1})
		if role != "" {
			if reader := t.Start(role, bench.Args{}); role == "linger" && t.OK(nil) {
				t.OK(syscall.Kill(reader.PID, syscall.SIGSTOP))
			}
		}
		t.Go()
		return t.Times(writer, 1)
	}
}

func openReader(w *bench.Worker) *client.Reader {
	return bench.Must(w.Connect().OpenReader(w.Context, bench.Topic))
}

// abstain is attached to mailbox number Count, and never reads.
func abstain(w *bench.Worker) {
	bench.Must(w.Connect().OpenReader(w.Context, topic(w.Count)))
	w.Ready()
}

// linger is stopped in the middle of a read.
func linger(w *bench.Worker) {
	r := openReader(w)
	bench.Check(r.Wait(w.Context))
	if _, ok := r.StartRead(); !ok {
		bench.Check(errors.New("there is no value to hold"))
	}
	w.Ready()
}

// busy reads as fast as it can.
func busy(w *bench.Worker) {
	r := openReader(w)
	for w.Ready(); ; r.FinishRead() {
		if m, ok := r.StartRead(); ok {
			bench.Get(m.Data)
		}
	}
}

// hostile does the worst that its page allows: it claims to be asleep, again and
// again. That takes the word's cache line from the writer, and asks for a wake.
func hostile(w *bench.Worker) {
	word, asleep := learnToSleep(w, openReader(w))
	for w.Ready(); ; {
		word.Store(asleep)
	}
}

// learnToSleep watches what an honest Wait does to the reader's own page, so
// that it need not know the layout.
func learnToSleep(w *bench.Worker, r *client.Reader) (word *atomic.Uint32, asleep uint32) {
	bench.Must(r.Next(w.Context))
	page := ownPage()
	look := func() (words []uint32) {
		for i := range page {
			words = append(words, page[i].Load())
		}
		return words
	}
	before := look()
	ctx, cancel := context.WithCancel(w.Context)
	var waiting sync.WaitGroup
	waiting.Go(func() { _ = r.Wait(ctx) })
	defer waiting.Wait()
	defer cancel()
	for ; ; time.Sleep(time.Millisecond) {
		for i, v := range look() {
			if v != before[i] {
				return &page[i], v
			}
		}
	}
}

// ownPage finds the one segment that a reader has mapped writable.
func ownPage() []atomic.Uint32 {
	lines := strings.Split(string(bench.Must(os.ReadFile("/proc/self/maps"))), "\n")
	lines = slices.DeleteFunc(lines, func(line string) bool {
		return !strings.Contains(line, " rw-s ") || !strings.Contains(line, "memfd:mailboxd")
	})
	if len(lines) != 1 {
		bench.Check(fmt.Errorf("a reader should have one writable segment, not %q", lines))
	}
	var address uintptr
	bench.Must(fmt.Sscanf(lines[0], "%x-", &address))
	return unsafe.Slice((*atomic.Uint32)(unsafe.Add(nil, address)), mailbox.PageSize/4)
}
