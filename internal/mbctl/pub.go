package mbctl

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func pubCommand(d *daemon) *cobra.Command {
	var f feed
	var to mailboxSink
	cmd := &cobra.Command{
		Use:        "pub NAME",
		SuggestFor: []string{"write"},
		Short:      "Publish lines to a mailbox",
		Long: `Publish to a mailbox, as its writer.

` + feedHelp + `

A mailbox keeps only its latest value, so a reader that is slower than the input
skips lines. It always ends with the last one. Use a queue where each must arrive.`,
		Example: `  echo 21.5 | mbctl pub temperature
  mbctl pub imu --file imu.csv --rate 100
  echo 'de ad be ef' | mbctl pub frame --hex
  mbctl pub map --file map.png --binary`,
		Args:              oneName,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_MAILBOX),
		RunE: func(cmd *cobra.Command, args []string) error {
			to.name = args[0]
			return f.run(cmd, d, &to)
		},
	}
	f.addFlags(cmd)
	cmd.Flags().Var(bounded{&to.readers, wire.MaxReaders}, "readers", "allow `N` readers at a time (default: 8, or as many as wait)")
	return cmd
}

type mailboxSink struct {
	name    string
	readers int
	client  *client.Client
	writer  *client.Writer
}

func (s *mailboxSink) open(ctx context.Context, c *client.Client, size, longest int) (err error) {
	if size == 0 && longest > wire.DefaultSize {
		size = longest
	}
	s.client = c
	s.writer, err = c.OpenWriter(ctx, s.name, client.Spec{Size: size, Readers: s.readers})
	return err
}

// fit opens a larger generation, to which readers move by themselves.
func (s *mailboxSink) fit(ctx context.Context, n int) error {
	if n <= s.writer.Size() {
		return nil
	}
	_ = s.writer.Close()
	err := s.open(ctx, s.client, roomy(n), 0)
	if errors.Is(err, client.ErrQuota) || errors.Is(err, client.ErrMismatch) { // the policy may allow just enough
		err = s.open(ctx, s.client, n, 0)
	}
	return err
}

func (s *mailboxSink) send(_ context.Context, data []byte) error { return s.writer.Publish(data) }
