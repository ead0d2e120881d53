package mbctl

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func sendCommand(d *daemon) *cobra.Command {
	var f feed
	to := queueSink{progress: &f.progress}
	cmd := &cobra.Command{
		Use:   "send NAME",
		Short: "Send lines to a queue",
		Long: `Send to a queue, and wait whenever it is full. Messages stay after the command ends.

` + feedHelp + `

The first sender sets the queue's size and capacity. Later ones use it as it is.`,
		Example: `  echo stop | mbctl queue send commands
  mbctl queue send can --file candump.log
  tail -f events.log | mbctl queue send events --size 65536`,
		Args:              oneName,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_QUEUE),
		RunE: func(cmd *cobra.Command, args []string) error {
			to.name = args[0]
			return f.run(cmd, d, &to)
		},
	}
	f.addFlags(cmd)
	cmd.Flags().Var(bounded{&to.capacity, flow.MaxCapacity}, "capacity", "let `N` messages wait (default: what fits 16 MiB, from 2 to 4096)")
	return cmd
}

type queueSink struct {
	name     string
	capacity int
	progress *progress
	producer *client.Producer
}

func (s *queueSink) open(ctx context.Context, c *client.Client, size, longest int) (err error) {
	sizes := []int{size}
	if size == 0 && longest > wire.DefaultSize {
		// Room for other senders' lines too, else just enough, else what exists.
		sizes = []int{roomy(longest), longest, 0}
	}
	for _, size := range sizes {
		s.producer, err = c.OpenProducer(ctx, s.name, client.QueueSpec{Size: size, Capacity: s.capacity})
		if !errors.Is(err, client.ErrMismatch) && (!errors.Is(err, client.ErrQuota) || size == longest) {
			break
		}
	}
	return err
}

func (s *queueSink) fit(_ context.Context, n int) error {
	if n > s.producer.Size() {
		return fmt.Errorf("the queue %q takes %d at most; send with --size %d to a new queue, or once mbctl rm has removed this one",
			s.name, s.producer.Size(), roomy(n))
	}
	return nil
}

func (s *queueSink) send(ctx context.Context, data []byte) error {
	if err := s.producer.TrySend(data); !flow.Transient(err) {
		return err
	}
	s.progress.full.Store(true)
	defer s.progress.full.Store(false)
	return s.producer.Send(ctx, data)
}
