// Bench measures mailboxd beside its peers and the hardware's floor, and says
// which targets it meets. docs/benchmarks.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/mailboxd/mailboxd/internal/bench"
)

type options struct {
	only, peers, cpus    string
	rounds               int
	duration             time.Duration
	quick, needPeers     bool
	profiles, from       string
	json, markdown, draw string
	docs                 bool
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == "worker" {
		bench.Check(bench.Work(roles(), os.Args[2:]))
	}
	if err := run(parseFlags()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags() (o options) {
	flag.StringVar(&o.only, "only", "", "run only these `scenarios`: "+bench.Names(scenarios("", false)))
	flag.StringVar(&o.peers, "peers", "", "run only these `peers`: "+strings.Join(peerNames, ", "))
	flag.StringVar(&o.cpus, "cpus", "", "pin to these `CPUs`, such as 2,3 (default: all allowed, separate cores first)")
	flag.IntVar(&o.rounds, "rounds", 7, "measure each case this many times")
	flag.DurationVar(&o.duration, "duration", 250*time.Millisecond, "measure for this long each time")
	flag.BoolVar(&o.quick, "quick", false, "one short round, to check the harnesses")
	flag.BoolVar(&o.needPeers, "need-peers", false, "fail if a peer is missing")
	flag.StringVar(&o.profiles, "profile", "", "write a CPU profile of each case's first Go worker into this `folder`")
	flag.StringVar(&o.from, "from", "", "measure nothing, and take the result from this JSON `file`")
	flag.StringVar(&o.json, "json", "", "write the result, with every round, to this `file`")
	flag.StringVar(&o.markdown, "markdown", "", "write the tables to this `file`")
	flag.StringVar(&o.draw, "svg", "", "write the chart to this `file`")
	flag.BoolVar(&o.docs, "docs", false, "rewrite the figures in README.md and docs/, and their chart")
	flag.Parse()
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	if o.quick && !given["rounds"] {
		o.rounds = 1
	}
	if o.quick && !given["duration"] {
		o.duration = 20 * time.Millisecond
	}
	return o
}

func run(o options) error {
	if flag.NArg() > 0 {
		return fmt.Errorf("%q is no flag; name scenarios with -only", flag.Arg(0))
	}
	for _, path := range []string{o.json, o.markdown, o.draw} { // now, not after minutes of measuring
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return fmt.Errorf("cannot write %s: %w", path, err)
		}
	}
	obtain := measure
	if o.from != "" {
		obtain = load
	}
	result, err := obtain(o)
	if err != nil {
		return err
	}
	r := report{result, judge(result)}
	r.print(os.Stdout)
	return r.save(o)
}

func measure(o options) (result *bench.Result, err error) {
	signal.Ignore(syscall.SIGPIPE) // it would skip the cleaning up
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	dir, err := os.MkdirTemp("", "mbbench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	plan := bench.Plan{Rounds: o.rounds, Duration: o.duration, Profiles: o.profiles}
	if plan.Scenarios, err = bench.Select(scenarios(site(dir), o.quick), list(o.only)); err != nil {
		return nil, err
	}
	if plan.CPUs, err = parseCPUs(o.cpus); err != nil {
		return nil, err
	}
	if o.profiles != "" {
		if err := os.MkdirAll(o.profiles, 0o755); err != nil {
			return nil, err
		}
	}
	if plan.Peers, err = site(dir).buildPeers(ctx, plan.Scenarios, list(o.peers), o.needPeers); err == nil {
		defer plan.ShowProgress(os.Stderr)()
		result, err = plan.Run(ctx)
	}
	if ctx.Err() != nil {
		return nil, errors.New("interrupted")
	}
	return result, err
}

func scenarios(s site, quick bool) []bench.Scenario {
	return append(bench.Scenarios(), tail(), stopped(), counts(), idle(), daemons(s), scale(quick), paper(), loop())
}

func roles() map[string]bench.Role {
	r := bench.Roles()
	r["abstain"], r["linger"], r["busy"], r["hostile"] = abstain, linger, busy, hostile
	r["alternate"] = alternate
	r["count-mailbox"], r["count-queue"], r["count-channel"] = countMailbox, countQueue, countChannel
	r["count-writer"], r["count-control"] = countWriter, countControl
	r["doze"], r["open"] = doze, openMany
	r["minimum"], r["minimum-unsynchronised"] = minimum, minimumUnsynchronised
	r["sensor"], r["control"], r["litter"] = sensor, control, litter
	return r
}

func list(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })
}

func parseCPUs(text string) (cpus []int, err error) {
	allowed := bench.DefaultCPUs()
	for _, word := range list(text) {
		cpu, err := strconv.Atoi(word)
		if err != nil || !slices.Contains(allowed, cpu) {
			return nil, fmt.Errorf("cannot pin to CPU %q; choose from %v", word, allowed)
		}
		cpus = append(cpus, cpu)
	}
	return cpus, nil
}
