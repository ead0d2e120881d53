package bench

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mailboxd/mailboxd/registrar"
)

// Command returns "mbctl bench".
func Command() *cobra.Command {
	var plan Plan
	var asJSON bool
	var only []string
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure latency and throughput on this machine",
		Long: "Measure mailboxes, queues and channels between pinned processes, in about ten\n" +
			"seconds. It uses a registrar of its own, and keeps two CPUs busy.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if plan.Scenarios, err = Select(Scenarios(), only); err != nil {
				return err
			}
			worker := slices.Concat([]string{"/proc/self/exe"}, strings.Fields(cmd.CommandPath())[1:], []string{"worker"})
			plan.Peers = map[string]Peer{Ours: {Command: worker, Prepare: embedRegistrar}}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			erase := plan.ShowProgress(cmd.ErrOrStderr())
			result, err := plan.Run(ctx)
			erase()
			if err != nil {
				return err
			}
			if !asJSON {
				result.Print(cmd.OutOrStdout())
				return nil
			}
			out := json.NewEncoder(cmd.OutOrStdout())
			out.SetIndent("", "  ")
			return out.Encode(result)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, with every round's figures")
	cmd.Flags().StringSliceVar(&only, "only", nil, "run only these `NAMES` of "+Names(Scenarios()))
	cmd.Flags().IntVar(&plan.Rounds, "rounds", 3, "measure each case `N` times")
	cmd.Flags().DurationVar(&plan.Duration, "duration", 120*time.Millisecond, "measure for `D` each time")
	cmd.AddCommand(&cobra.Command{
		Use: "worker", Hidden: true, DisableFlagParsing: true,
		RunE: func(_ *cobra.Command, args []string) error { return Work(Roles(), args) },
	})
	return cmd
}

func embedRegistrar(t *Trial) {
	r, err := registrar.Start(registrar.Config{Socket: t.Socket})
	if t.OK(err); err == nil {
		t.Cleanup(func() { _ = r.Close() })
	}
}

// Names lists scenarios.
func Names(scenarios []Scenario) string {
	var names []string
	for _, s := range scenarios {
		names = append(names, s.Name)
	}
	return strings.Join(names, ", ")
}

// Select returns the scenarios of some names, or all where there is no name.
func Select(all []Scenario, names []string) ([]Scenario, error) {
	for _, name := range names {
		if !slices.ContainsFunc(all, func(s Scenario) bool { return s.Name == name }) {
			return nil, fmt.Errorf("there is no scenario %q; choose from %s", name, Names(all))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(s Scenario) bool {
		return len(names) > 0 && !slices.Contains(names, s.Name)
	}), nil
}

// ShowProgress keeps one line up to date, if w is a terminal.
func (p *Plan) ShowProgress(w io.Writer) (erase func()) {
	if f, ok := w.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return func() {}
	}
	const wipe = "\r\x1b[K"
	p.Progress = func(round int, name string) { fmt.Fprintf(w, wipe+"round %d of %d: %s", round, p.Rounds, name) }
	return func() { fmt.Fprint(w, wipe) }
}
