// Package bench measures mailboxd between real, pinned processes. It is the
// engine of "mbctl bench", and of the comparison with peers in bench/.
//
// A scenario is one table, and a case is one of its rows. Each round runs a
// trial of every case, in a new order. A trial starts workers, which play roles.
package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"
)

// Scenario is a set of cases that are measured by one method.
type Scenario struct {
	Name, Title string
	Columns     []Column
	Cases       []Case
	MaxRounds   int // if set, for a scenario that is slow
	Stretch     int // if set, multiplies the duration
}

// Case is one peer in one setting.
type Case struct {
	Name, Peer string
	Against    string // the case by which the first column is divided
	Unprepared bool   // Run does without Peer.Prepare
	AllCPUs    bool   // rather than two
	Run        func(t *Trial) Figures
}

// Plan says what to measure, and for how long.
type Plan struct {
	Scenarios []Scenario
	Peers     map[string]Peer // cases of other peers are left out
	Rounds    int
	Duration  time.Duration // of one trial
	CPUs      []int         // by default as DefaultCPUs says
	Profiles  string        // if set, a folder for CPU profiles
	Progress  func(round int, name string)
}

// job is a case, and where its figures go.
type job struct {
	Case
	scenario   Scenario
	table, row int
}

// Run carries the plan out. It ends at the first harness that fails.
func (p Plan) Run(ctx context.Context) (*Result, error) {
	if p.Rounds < 1 || p.Duration < time.Millisecond {
		return nil, fmt.Errorf("%d rounds of %v measure nothing; give at least 1 round and 1ms", p.Rounds, p.Duration)
	}
	if p.CPUs == nil {
		p.CPUs = DefaultCPUs()
	}
	result := &Result{Machine: describeMachine(p.CPUs), Rounds: p.Rounds, Duration: p.Duration}
	jobs := p.layOut(result)
	for round := range p.Rounds {
		rand.Shuffle(len(jobs), func(i, j int) { jobs[i], jobs[j] = jobs[j], jobs[i] })
		for _, j := range jobs {
			row := &result.Tables[j.table].Rows[j.row]
			if most := j.scenario.MaxRounds; most != 0 && round >= most || row.Skipped != "" {
				continue
			}
			name := j.scenario.Name + " " + j.Name
			if p.Progress != nil {
				p.Progress(round+1, name)
			}
			switch f, err := p.trial(j, name).run(ctx, j.Case); {
			case errors.Is(err, ErrSkipped):
				row.Skipped = err.Error()
			case err != nil:
				return nil, fmt.Errorf("%s: %w", name, err)
			default:
				row.add(f)
			}
		}
	}
	return result, nil
}

// layOut gives the result its empty tables, and returns the jobs that fill them.
func (p Plan) layOut(result *Result) (jobs []job) {
	for _, s := range p.Scenarios {
		table := Table{Name: s.Name, Title: s.Title, Columns: s.Columns}
		for _, c := range s.Cases {
			if _, ok := p.Peers[c.Peer]; ok {
				jobs = append(jobs, job{c, s, len(result.Tables), len(table.Rows)})
				table.Rows = append(table.Rows, Row{Name: c.Name, Peer: c.Peer, Against: c.Against})
			}
		}
		if table.Rows != nil {
			result.Tables = append(result.Tables, table)
		}
	}
	return jobs
}

func (p Plan) trial(j job, name string) *Trial {
	t := &Trial{peer: p.Peers[j.Peer], CPUs: p.CPUs, Duration: p.Duration * time.Duration(max(j.scenario.Stretch, 1))}
	if !j.AllCPUs {
		t.CPUs = t.CPUs[:min(len(t.CPUs), 2)]
	}
	if p.Profiles != "" {
		t.profile = filepath.Join(p.Profiles, fileName(name)+".prof")
	}
	return t
}
