package mbctl

import (
	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	pb "github.com/mailboxd/mailboxd/proto"
)

func recvCommand(d *daemon) *cobra.Command {
	dr := drain{kind: pb.Kind_KIND_QUEUE}
	cmd := &cobra.Command{
		Use:        "recv NAME",
		SuggestFor: []string{"receive", "read", "get"},
		Short:      "Take messages from a queue, and print them",
		Long: `Take messages from a queue, one at a time, and print them. What it has taken is
printed before --count, --timeout or Ctrl-C ends it, and the rest stay in the queue.
Use --count rather than head, which drops what it has read and does not need.

` + drainHelp,
		Example: `  mbctl queue recv commands
  mbctl queue recv commands --count 1
  mbctl queue recv can --timeout 1s > frames.log`,
		Args:              oneName,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_QUEUE),
		RunE: func(cmd *cobra.Command, args []string) error {
			return dr.run(cmd, d, args[0], func(c *client.Client) (source, error) {
				consumer, err := c.OpenConsumer(cmd.Context(), args[0], client.QueueSpec{})
				return queueSource{consumer}, err
			})
		},
	}
	dr.addFlags(cmd)
	return cmd
}

type queueSource struct{ *client.Consumer }

// take frees the slot before the message is printed, so that a slow output holds
// up no other member. A queue's type never changes, so one place does for all.
func (s queueSource) take() (client.Message, uintptr, error) {
	m, err := s.TryReceive()
	return m, 0, err
}
