// Package daemon is the mailboxd command.
package daemon

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

const description = `mailboxd is the registrar. It creates the shared memory of mailboxes, queues and
channels, and gives each process the share that the policy allows. It is never
on the data path: open handles go on working while it is stopped or restarted.

It stays in the foreground and logs to standard error. SIGHUP reloads the
policy; SIGTERM and SIGINT stop it. Under systemd it takes its socket from
socket activation, and says when it is ready.

Without --socket it listens on $MAILBOX_SOCKET, else on
/run/mailboxd/mailboxd.sock for root and /tmp/mailboxd-UID/mailboxd.sock for
other users.

The exit status is 0 after a clean stop or a passed check, 1 if it cannot start
or the policy is wrong, and 2 if the command line is wrong.`

const examples = `  # For this user and root, with no set-up
  mailboxd

  # For several users, with metrics for Prometheus
  mailboxd --config /etc/mailboxd/policy.toml --metrics 127.0.0.1:9747

  # Check a policy before a reload
  mailboxd --check --config /etc/mailboxd/policy.toml`

// options are the command line's flags.
type options struct {
	socket, policy, metrics string
	check                   bool
}

// usageError is a mistake in the command line.
type usageError struct{ error }

// Main runs the command, and returns its exit status.
func Main() int {
	err := Command().Execute()
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "mailboxd:", err)
	if errors.As(err, new(usageError)) {
		fmt.Fprintln(os.Stderr, "Run 'mailboxd --help' for usage.")
		return exitUsage
	}
	return exitFailure
}

// Command returns the command line.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:               "mailboxd",
		Short:             "Hand out shared memory to processes that do not trust each other",
		Long:              description,
		Example:           examples,
		Version:           wire.Version(),
		Args:              noArguments,
		ValidArgsFunction: cobra.NoFileCompletions,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		SilenceUsage:      true,
		SilenceErrors:     true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// An unset shell variable must not replace a policy with the default one.
			if o.policy == "" && (o.check || cmd.Flags().Changed("config")) {
				return usageError{errors.New("no policy file is named; give one with --config FILE")}
			}
			if err := checkAddress(o.metrics); err != nil {
				return usageError{err}
			}
			if !o.check {
				return serve(o)
			}
			if _, err := policy.Load(o.policy); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), o.policy, "is a valid policy")
			return nil
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	flags := cmd.Flags()
	flags.StringVar(&o.socket, "socket", "", "listen on `PATH`")
	flags.StringVar(&o.policy, "config", "", "read the policy from `FILE` (default: only this user and root)")
	flags.StringVar(&o.metrics, "metrics", "", "serve /metrics, /healthz and /readyz on `ADDR` (default: off)")
	flags.BoolVar(&o.check, "check", false, "check the policy file and exit")
	return cmd
}

func noArguments(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return usageError{fmt.Errorf("unexpected argument %q; mailboxd takes only flags, and mbctl has the commands", args[0])}
	}
	return nil
}
