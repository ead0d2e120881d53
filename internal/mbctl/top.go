package mbctl

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

func topCommand(d *daemon) *cobra.Command {
	var asJSON bool
	t := top{interval: time.Second}
	cmd := &cobra.Command{
		Use:        "top [PATTERN]...",
		SuggestFor: []string{"watch", "monitor", "stats"},
		Short:      "Watch rates, latencies and who is behind",
		Long: `Watch each name's rate, its latency from send to first read, the age of its
value, and the member that is furthest behind. Press q to leave.

Into a pipe or a file, or with --json, it measures one interval and prints that.`,
		Example: `  mbctl top
  mbctl top 'sensors/*' --interval 250ms
  mbctl top --json | jq '.[] | {name, rate_hz, p99_ns}'`,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_UNSPECIFIED),
		RunE: func(cmd *cobra.Command, patterns []string) (err error) {
			ctx := cmd.Context()
			if t.control, err = d.control(); err != nil {
				return err
			}
			defer t.close()
			if t.patterns, t.last = patterns, t.sample(ctx); t.last.err != nil {
				return t.last.err
			}
			if out, ok := cmd.OutOrStdout().(*os.File); ok && isTerminal(out) && !asJSON && os.Getenv("TERM") != "dumb" {
				return t.watch(ctx, out)
			}
			if t.update(t.nextSample(ctx)); t.last.err != nil {
				return t.last.err
			}
			return report(cmd, asJSON, t.rows, func(rows []activity) string { return activityTable(rows).String() })
		},
	}
	cmd.Flags().Var(span{&t.interval, 50 * time.Millisecond}, "interval", "measure over `D`")
	addJSON(cmd, &asJSON)
	return cmd
}

type top struct {
	*control
	interval time.Duration
	patterns []string
	last     sample
	rows     []activity
}

func (t *top) sample(ctx context.Context) sample {
	list, err := t.list(ctx)
	return sample{list, time.Now(), err}
}

func (t *top) nextSample(ctx context.Context) sample {
	select {
	case <-time.After(t.interval):
		return t.sample(ctx)
	case <-ctx.Done():
		return sample{err: ctx.Err()}
	}
}

func (t *top) update(now sample) { t.rows, t.last = activities(t.last, now, t.patterns), now }

func (t *top) watch(ctx context.Context, out *os.File) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	samples := make(chan sample, 1) // keys and resizing work while the registrar is stopped
	ask := func() { samples <- t.nextSample(ctx) }
	go ask()
	t.rows = activities(sample{}, t.last, t.patterns)
	s := openScreen(out)
	defer s.close()
	for {
		if err := s.draw(t.frame); err != nil {
			return err
		}
		select {
		case now := <-samples:
			t.update(now)
			go ask()
		case <-time.After(t.interval + overdue): // to say that the figures are old
		case <-s.resized:
		case key := <-s.keys:
			if s.quits(key) {
				return nil
			}
		case <-ctx.Done():
			return nil
		}
	}
}

// frame lays out one screen. Where not all rows fit, those in trouble come first.
func (t *top) frame(width, height int) []string {
	if err := t.last.err; err != nil {
		return append([]string{"waiting for mailboxd; q quits"}, show.Wrap(show.Escape(err.Error()), width)...)
	}
	var lines []string
	if waited := time.Since(t.last.at); waited >= t.interval+overdue {
		lines = append(lines, "mailboxd does not answer: these figures are "+show.Duration(waited.Round(time.Second))+" old")
	} else if height > 4 {
		lines = append(lines, fmt.Sprintf("%s, every %v; q quits", show.Count(len(t.rows), "name"), t.interval))
	}
	var troubled, well []activity
	for _, a := range t.rows {
		if a.Status == statusOK {
			well = append(well, a)
		} else {
			troubled = append(troubled, a)
		}
	}
	rows, room := t.rows, max(height-len(lines)-1, 1)
	if len(rows) > room {
		rows = slices.Concat(troubled, well)[:max(room-1, 1)]
	}
	table := activityTable(rows).Lines(width)
	if height == 1 {
		return append(lines, table[len(table)-1])
	}
	lines = append(lines, table...)
	if hidden := len(t.rows) - len(rows); hidden > 0 {
		return append(lines, fmt.Sprintf("and %d more", hidden))
	}
	lines = append(lines, "")
	for _, a := range troubled {
		lines = append(lines, show.Wrap(a.Name+": "+show.Escape(a.Findings[0]), width)...)
	}
	return lines
}
