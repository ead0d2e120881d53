package mbctl

import (
	"bytes"
	"errors"
	"reflect"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	pb "github.com/mailboxd/mailboxd/proto"
)

func echoCommand(d *daemon) *cobra.Command {
	dr := drain{kind: pb.Kind_KIND_MAILBOX}
	cmd := &cobra.Command{
		Use:        "echo NAME",
		SuggestFor: []string{"sub", "read", "cat", "tail", "get"},
		Short:      "Print a mailbox's values as they come",
		Long: `Print a mailbox's last value, and then each new one. It may start before the writer.

` + drainHelp,
		Example: `  mbctl echo imu
  mbctl echo imu --count 1 --timeout 2s
  mbctl echo imu --json | jq .age_ns
  mbctl echo map --count 1 --raw > map.png`,
		Args:              oneName,
		ValidArgsFunction: d.completeNames(pb.Kind_KIND_MAILBOX),
		RunE: func(cmd *cobra.Command, args []string) error {
			return dr.run(cmd, d, args[0], func(c *client.Client) (source, error) {
				r, err := c.OpenReader(cmd.Context(), args[0])
				return mailboxSource{r}, err
			})
		},
	}
	dr.addFlags(cmd)
	return cmd
}

type mailboxSource struct{ *client.Reader }

func (s mailboxSource) take() (client.Message, uintptr, error) {
	m, ok := s.StartRead()
	if !ok || !m.Fresh {
		s.FinishRead()
		return m, 0, client.ErrEmpty // the wait that follows tells of any trouble
	}
	place := reflect.ValueOf(m.Data).Pointer()
	m.Data = bytes.Clone(m.Data)
	s.FinishRead()
	if err := s.Err(); errors.Is(err, client.ErrEvicted) || errors.Is(err, client.ErrClosed) {
		return m, 0, err // the copy may not be whole
	}
	return m, place, nil
}
