// Package mbctl is the mbctl command. Each subcommand has a file of its name.
package mbctl

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mailboxd/mailboxd/internal/bench"
	"github.com/mailboxd/mailboxd/internal/show"
	"github.com/mailboxd/mailboxd/internal/wire"
)

// Command returns the command line.
func Command() *cobra.Command {
	d := new(daemon)
	root := &cobra.Command{
		Use:   "mbctl",
		Short: "Publish, read and inspect mailboxes, queues and channels",
		Long: `Publish, read and inspect the mailboxes, queues and channels of a mailboxd.

` + statusHelp,
		Example: `  mbctl demo                                  # see it work, with no set-up
  mbctl pub imu --file imu.csv --rate 100     # publish a recording
  mbctl echo imu                              # and read it in another terminal
  mbctl inspect imu                           # who is behind, and why?`,
		Version:           wire.Version(),
		SilenceUsage:      true,
		SilenceErrors:     true,
		DisableAutoGenTag: true,
	}
	root.PersistentFlags().StringVar(&d.flag, "socket", "", "reach mailboxd at `PATH` (default $"+wire.SocketEnv+", else this user's or the system's)")
	root.SetFlagErrorFunc(hintAtFlag)
	root.AddCommand(
		pubCommand(d), echoCommand(d), queueCommand(d),
		lsCommand(d), inspectCommand(d), topCommand(d), doctorCommand(d),
		rmCommand(d), evictCommand(d), demoCommand(), bench.Command(),
	)
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	walk(root, func(cmd *cobra.Command) {
		if cmd.Name() == "help" {
			cmd.Args = hintAtTopic
		}
		if cmd.HasSubCommands() && !cmd.Runnable() {
			cmd.Args, cmd.RunE = hintAtCommand, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		}
	})
	return root
}

// Main runs the command line, and returns the exit status.
func Main() int {
	ctx := catchSignals()
	root, began := Command(), false
	walk(root, func(cmd *cobra.Command) {
		if run := cmd.RunE; run != nil {
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				began = true
				return run(cmd, args)
			}
		}
	})
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !began {
		err = usageError{fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())}
	}
	if err != nil && ctx.Err() != nil && !isLoss(err) {
		err = context.Cause(ctx)
	}
	status, quiet := statusOf(err)
	if !quiet {
		warn(os.Stderr, err.Error())
	}
	return status
}

func walk(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		walk(sub, visit)
	}
}

// warn prints one line, which may quote what another client chose.
func warn(w io.Writer, text string) { fmt.Fprintln(w, "mbctl:", show.Escape(text)) }

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// report prints v as JSON, or else what text makes of it.
func report[T any](cmd *cobra.Command, asJSON bool, v T, text func(T) string) error {
	if asJSON {
		return show.JSON(cmd.OutOrStdout(), v, true)
	}
	_, err := io.WriteString(cmd.OutOrStdout(), text(v))
	return err
}
