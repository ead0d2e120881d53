package main

import (
	"fmt"
	"slices"

	"github.com/mailboxd/mailboxd/internal/bench"
)

// figure names one number of a result.
type figure struct{ row, key string }

// target bounds a figure, or its ratio to another of the same scenario.
type target struct {
	scenario, text string
	of, to         figure
	bound          bound
	limit          float64
}

type bound string

const (
	atMost  bound = "at most"
	atLeast bound = "at least"
	below   bound = "below"
)

func p50(row string) figure { return figure{row, "p50"} }

var none figure

var targets = slices.Concat([]target{
	{"spin", "p50 to bare C's", p50("mailboxd 64 B"), p50("bare C"), atMost, 1.25},
	{"spin", "p50 to iceoryx's", p50("mailboxd 64 B"), p50("iceoryx 64 B"), atMost, 0.25},
	{"spin", "p99 to bare C's", figure{"mailboxd 64 B", "p99"}, figure{"bare C", "p99"}, atMost, 1.5},
	{"spin", "4 MiB to 64 B", p50("mailboxd 4 MiB"), p50("mailboxd 64 B"), atMost, 1.1},
	{"sleep", "p50 to a bare futex's", p50("mailboxd"), p50("bare futex"), atMost, 1.15},
	{"sleep", "p50 to iceoryx's WaitSet", p50("mailboxd"), p50("iceoryx WaitSet"), below, 1},
	{"sleep", "waits that really slept, %", figure{"mailboxd", "slept"}, none, atLeast, 90},
	{"publish", "iceoryx's time to ours, 1 reader", p50("iceoryx to 1"), p50("mailboxd to 1"), atLeast, 10},
	{"publish", "iceoryx's time to ours, 8 readers", p50("iceoryx to 8"), p50("mailboxd to 8"), atLeast, 10},
	{"publish", "iceoryx's time to ours, 64 readers", p50("iceoryx to 64"), p50("mailboxd to 64"), atLeast, 10},
	{"publish", "time for each reader, 1,024 to 64", figure{"mailboxd to 1,024", "a reader"}, figure{"mailboxd to 64", "a reader"}, atMost, 3},
	{"publish", "1 reader, 1,024 slots to 1 slot", p50("mailboxd to 1 in 1,024 slots"), p50("mailboxd to 1"), atMost, 1.1},
	{"poll", "p50 to iceoryx's empty take", p50("mailboxd"), p50("iceoryx"), atMost, 0.5},
	{"queue", "rate to a Unix socket's", figure{"mailboxd 1 to 1", "rate"}, figure{"Unix socket 1 to 1", "rate"}, atLeast, 10},
	{"queue", "rate to iceoryx's", figure{"mailboxd 1 to 1", "rate"}, figure{"iceoryx 1 to 1", "rate"}, atLeast, 2},
	{"queue", "rate of four pairs to one pair's", figure{"mailboxd 4 to 4", "rate"}, figure{"mailboxd 1 to 1", "rate"}, atLeast, 0.5},
	{"channel", "p50 to bare C's", p50("mailboxd direct"), p50("bare C"), atMost, 1.5},
	{"channel", "p50 to iceoryx's", p50("mailboxd direct"), p50("iceoryx"), atMost, 0.3},
	{"channel", "after 100 links to direct", p50("mailboxd after 100 links"), p50("mailboxd direct"), atMost, 1.1},
	{"stopped", "p99.9 beside a stopped reader to alone", figure{"mailboxd", "stopped reader"}, figure{"mailboxd", "alone"}, atMost, 1.1},
	{"stopped", "the same, to a reader that is not stopped", figure{"mailboxd", "stopped reader"}, figure{"mailboxd", "idle reader"}, atMost, 1.1},
	{"counts", "system calls a publication, hostile reader", figure{"writer, hostile reader", "calls a cycle"}, none, atMost, 1},
}, zeros("mailbox", allocations, faults, calls), zeros("queue", allocations), zeros("channel", allocations), []target{
	{"idle", "sleeping reader, µs of CPU a second", figure{"mailboxd", "sleeping reader"}, none, atMost, 100},
	{"idle", "daemon, µs of CPU a second", figure{"mailboxd", "daemon"}, none, atMost, 100},
	{"daemon", "memory to iox-roudi's", figure{"mailboxd", "memory"}, figure{"iox-roudi", "memory"}, atMost, 0.1},
	{"daemon", "time to ready to iox-roudi's", figure{"mailboxd", "ready"}, figure{"iox-roudi", "ready"}, atMost, 0.1},
	{"scale", "time, 1,000 mailboxes to 100", figure{"1,000 mailboxes", "time"}, figure{"100 mailboxes", "time"}, atMost, 11},
	{"scale", "memory, 1,000 mailboxes to 100", figure{"1,000 mailboxes", "memory"}, figure{"100 mailboxes", "memory"}, atMost, 11},
	{"scale", "p50 of an open, ns", p50("1,000 mailboxes"), none, atMost, 1.5e6},
})

func zeros(kind string, keys ...string) (all []target) {
	for _, key := range keys {
		all = append(all, target{"counts", key + " of a " + kind, figure{kind, key}, none, atMost, 0})
	}
	return all
}

// What can become of a target.
const (
	met        = "met"
	missed     = "MISSED"
	unmeasured = "not measured"
)

type verdict struct {
	Scenario string   `json:"scenario"`
	Target   string   `json:"target"`
	Bound    string   `json:"bound"`
	Measured *float64 `json:"measured,omitempty"`
	Outcome  string   `json:"outcome"`
}

// judge holds a result against the targets of the scenarios that it has.
func judge(r *bench.Result) (verdicts []verdict) {
	for _, t := range targets {
		table := r.Table(t.scenario)
		if table.Rows == nil {
			continue
		}
		v := verdict{Scenario: t.scenario, Target: t.text, Bound: fmt.Sprint(t.bound, " ", bench.Number(t.limit)), Outcome: unmeasured}
		if got, ok := t.measure(table); ok {
			v.Measured, v.Outcome = &got, missed
			if t.bound == atMost && got <= t.limit || t.bound == atLeast && got >= t.limit || t.bound == below && got < t.limit {
				v.Outcome = met
			}
		}
		verdicts = append(verdicts, v)
	}
	return verdicts
}

func (t target) measure(table bench.Table) (float64, bool) {
	row := table.Row(t.of.row)
	got, ok := row.Median[t.of.key]
	switch {
	case ok && t.scenario == "counts": // a count has no noise, so every round must hold
		return slices.Max(row.Sorted(t.of.key)), true
	case t.to == none:
		return got, ok
	}
	base := table.Row(t.to.row).Median[t.to.key]
	return got / base, ok && base > 0
}
