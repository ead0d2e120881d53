// Package mbctl is the mbctl command.
package mbctl

import (
	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/wire"
)

// Command returns the command line.
func Command() *cobra.Command {
	return &cobra.Command{
		Use:     "mbctl",
		Short:   "Publish, read and inspect mailboxes, queues and channels",
		Version: wire.Version(),
	}
}

// Main runs the command line, and returns the exit status.
func Main() int {
	if Command().Execute() != nil {
		return 1
	}
	return 0
}
