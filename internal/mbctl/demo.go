package mbctl

import (
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/demo"
	"github.com/mailboxd/mailboxd/internal/show"
)

func demoCommand() *cobra.Command {
	var asJSON bool
	var role string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch a sensor feed two controllers while a reader misbehaves",
		Long: `Run a private registrar, a sensor, two controllers and a reader that misbehaves.
It shows values flowing, their latency, what the kernel refuses the bad reader,
and that the others do not notice. It exits with 0 only if that was so.

It needs no mailboxd and no root, takes a few seconds, and leaves nothing behind.`,
		Example: `  mbctl demo
  mbctl demo --json | jq .checks`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if role != "" {
				return demo.Play(cmd.Context(), role, cmd.InOrStdin(), cmd.OutOrStdout())
			}
			self, err := os.Executable()
			if err != nil {
				return err
			}
			story := cmd.OutOrStdout()
			if asJSON {
				story = io.Discard
			}
			result, err := demo.Run(cmd.Context(), story, self, cmd.Name(), "--role")
			if err == nil && asJSON {
				err = show.JSON(cmd.OutOrStdout(), result, true)
			}
			if err != nil {
				return err
			}
			return result.Err()
		},
	}
	addJSON(cmd, &asJSON)
	cmd.Flags().StringVar(&role, "role", "", "be one of the demo's processes")
	_ = cmd.Flags().MarkHidden("role") // the flag exists
	return cmd
}
