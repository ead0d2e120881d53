// Package daemon is the mailboxd command.
package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/registrar"
)

// Command returns the command line.
func Command() *cobra.Command {
	var config registrar.Config
	var check bool
	cmd := &cobra.Command{
		Use:           "mailboxd",
		Short:         "Hand out shared memory to processes that do not trust each other",
		Version:       wire.Version(),
		Args:          cobra.NoArgs,
		SilenceUsage:  true,
		SilenceErrors: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !check {
				return serve(config)
			}
			if config.PolicyFile == "" {
				return errors.New("--check needs a file to check; add --config FILE")
			}
			if _, err := policy.Load(config.PolicyFile); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), config.PolicyFile, "is a valid policy")
			return nil
		},
	}
	cmd.Flags().StringVar(&config.Socket, "socket", "", "listen on `PATH` (default $MAILBOX_SOCKET, else a path for this user)")
	cmd.Flags().StringVar(&config.PolicyFile, "config", "", "read the policy from `FILE` (default: only this user and root)")
	cmd.Flags().BoolVar(&check, "check", false, "check the policy file and exit")
	return cmd
}

func serve(config registrar.Config) error {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	config.Logger = log
	r, err := registrar.Start(config)
	if err != nil {
		return err
	}
	log.Info("ready", "socket", r.Socket(), "version", wire.Version())
	for <-signals == syscall.SIGHUP {
		if err := r.Reload(); err != nil {
			log.Error("reload failed", "error", err)
		} else {
			log.Info("reloaded")
		}
	}
	return r.Close()
}
