package demo

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Result is what the demo saw.
type Result struct {
	OK        bool      `json:"ok"`
	Published uint64    `json:"published"`
	Scribbles uint64    `json:"scribbles"`
	Attempts  []Attempt `json:"attempts"`
	Tallies   []Tally   `json:"tallies"`
	Checks    []Check   `json:"checks"`
}

// Attempt is one of the bad reader's tries at changing the data.
type Attempt struct {
	What    string `json:"what"`
	Refused bool   `json:"refused"`
	Errno   string `json:"errno"`
	Error   string `json:"error"`
}

// The phases of the demo.
const (
	calm   = "calm"
	attack = "attack"
	after  = "after"
)

// Tally is what one controller read in one phase.
type Tally struct {
	Reader   string        `json:"reader"`
	Phase    string        `json:"phase"`
	Values   uint64        `json:"values"`
	Corrupt  uint64        `json:"corrupt"`
	Backward uint64        `json:"backward"`
	LastSeq  uint64        `json:"last_seq"`
	P50      time.Duration `json:"p50_ns"`
	P99      time.Duration `json:"p99_ns"`
}

// Check is a claim, and whether it held.
type Check struct {
	Claim string `json:"claim"`
	OK    bool   `json:"ok"`
}

// judge decides the claims. Latency is not among them: it depends on the machine.
func (r *Result) judge() {
	var values, wrong uint64
	flowing, finished := 0, 0
	for _, t := range r.Tallies {
		values, wrong = values+t.Values, wrong+t.Corrupt+t.Backward
		if t.Phase == attack && t.Values >= enough {
			flowing++
		}
		if t.Phase == after && t.LastSeq == r.Published {
			finished++
		}
	}
	refused := !slices.ContainsFunc(r.Attempts, func(a Attempt) bool { return !a.Refused })
	r.Checks = []Check{
		{fmt.Sprintf("the kernel refused all %d attempts to change the data", len(r.Attempts)), refused && len(r.Attempts) > 0},
		{fmt.Sprintf("values kept flowing while the intruder overwrote its page %d times", r.Scribbles), flowing == len(controllers) && r.Scribbles > 0},
		{fmt.Sprintf("all %d values that the controllers read were whole, right and in order", values), wrong == 0},
		{fmt.Sprintf("both controllers ended on the sensor's last value, number %d", r.Published), finished == len(controllers)},
	}
	r.OK = r.Err() == nil
}

// Err names the claims that did not hold, if any.
func (r *Result) Err() error {
	var failed []string
	for _, c := range r.Checks {
		if !c.OK {
			failed = append(failed, c.Claim)
		}
	}
	if len(failed) > 0 {
		return fmt.Errorf("the demo failed: it is not true that %s", strings.Join(failed, ", or that "))
	}
	return nil
}
