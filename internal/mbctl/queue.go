package mbctl

import "github.com/spf13/cobra"

func queueCommand(d *daemon) *cobra.Command {
	cmd := &cobra.Command{
		Use:        "queue",
		SuggestFor: []string{"send", "recv", "receive"},
		Short:      "Send to a queue, or receive from one",
		Long: `A queue carries every message, in order, to exactly one receiver. Either command
creates it on first use, and they may start in any order.`,
		Example: `  mbctl queue send can --file candump.log
  mbctl queue recv can --timeout 1s`,
	}
	cmd.AddCommand(sendCommand(d), recvCommand(d))
	return cmd
}
