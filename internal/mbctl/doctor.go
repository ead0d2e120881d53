package mbctl

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/show"
)

// The results of a check. Only a failure changes the exit status.
const (
	checkOK      = "ok"
	checkWarn    = "warn"
	checkFail    = "fail"
	checkSkipped = "skipped"
)

// check is one thing that doctor looked at.
type check struct {
	Name   string `json:"name"`
	Status string `json:"status"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy"`
}

// unless turns a check bad where a need is not met.
func (c check) unless(met bool, status, remedy string) check {
	if c.Status = checkOK; !met {
		c.Status, c.Remedy = status, remedy
	}
	return c
}

type checkup struct {
	OK     bool    `json:"ok"`
	Checks []check `json:"checks"`
}

func doctorCommand(d *daemon) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:        "doctor",
		SuggestFor: []string{"check", "health"},
		Short:      "Check the kernel, the socket, permissions, limits and the clock",
		Long: `Check all that a client needs, and give the remedy for what is wrong. Run it as
the client's user, in the client's container. It exits with 1 if a check fails.`,
		Example: `  mbctl doctor
  sudo -u brakes mbctl doctor --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			checks := slices.Concat(checkMachine(os.DirFS("/")), d.checkDaemon(cmd.Context()))
			if err := cmd.Context().Err(); err != nil {
				return err
			}
			var failed []string
			for _, c := range checks {
				if c.Status == checkFail {
					failed = append(failed, c.Name)
				}
			}
			err := report(cmd, asJSON, checkup{len(failed) == 0, checks}, checkup.text)
			if len(failed) > 0 {
				return fmt.Errorf("failed: %s", strings.Join(failed, ", "))
			}
			return err
		},
	}
	addJSON(cmd, &asJSON)
	return cmd
}

func (c checkup) text() string {
	var b strings.Builder
	for _, c := range c.Checks {
		fmt.Fprintf(&b, "%-9s%-19s%s\n", c.Status, c.Name, show.Escape(c.Detail))
		if c.Remedy != "" {
			fmt.Fprintf(&b, "%28sremedy: %s\n", "", show.Escape(c.Remedy))
		}
	}
	return b.String()
}
