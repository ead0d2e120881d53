package mbctl

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/flow"
	pb "github.com/mailboxd/mailboxd/proto"
)

// source is the mailbox of echo, or the queue of queue recv.
type source interface {
	client.Waitable
	// take returns a copy of the next message, or a transient error. It also
	// returns where the message lay, which differs once its type may.
	take() (m client.Message, place uintptr, err error)
}

// drain carries messages from a source to the output.
type drain struct {
	printer
	kind    pb.Kind
	label   string
	count   int
	timeout time.Duration
}

const drainHelp = `Into a pipe or a file, each payload is followed by a newline, and nothing else is
printed. On a terminal, control characters are escaped. A typed payload shows as
named fields to a user who may inspect the name.

--timeout ends the command with status 0, or with 1 where --count was not reached.`

var errSilence = errors.New("silence")

// lossError is about a message that left its queue and reached nobody.
type lossError struct{ error }

func isLoss(err error) bool {
	_, ok := errors.AsType[lossError](err)
	return ok
}

func (dr *drain) addFlags(cmd *cobra.Command) {
	cmd.Flags().Var(bounded{&dr.count, math.MaxInt}, "count", "end after `N` messages")
	cmd.Flags().Var(span{&dr.timeout, 0}, "timeout", "end after a silence of `D`, such as 2s (default: never)")
	dr.printer.addFlags(cmd)
	addLabel(cmd, &dr.label)
}

func (dr *drain) run(cmd *cobra.Command, d *daemon, name string, open func(*client.Client) (source, error)) error {
	err := dr.serve(cmd, d, name, open)
	if cmd.Context().Err() != nil && dr.count == 0 && !isLoss(err) {
		return nil // with no count, a signal is the usual end
	}
	return err
}

func (dr *drain) serve(cmd *cobra.Command, d *daemon, name string, open func(*client.Client) (source, error)) error {
	ctx, stderr := cmd.Context(), cmd.ErrOrStderr()
	dr.out, dr.terminal = cmd.OutOrStdout(), isTerminal(cmd.OutOrStdout())
	c, err := d.connect(ctx, dr.label)
	if err != nil {
		return err
	}
	defer c.Close()
	r, err := d.control()
	if err != nil {
		return err
	}
	defer r.close()
	from, err := open(c)
	if err != nil {
		return err
	}

	hidden, unused, hint := dr.survey(ctx, r, name)
	types := typeWatch{control: r, name: name, off: hidden || !dr.wantsTypes()}
	if unused && isTerminal(stderr) {
		warn(stderr, fmt.Sprintf("waiting: nobody has written to %q yet%s", name, hint))
		hint = ""
	}

	pump := func() error {
		got, err := dr.pump(ctx, from, &types)
		if !errors.Is(err, errSilence) {
			return err
		}
		if got == 0 && hint != "" {
			warn(stderr, fmt.Sprintf("nobody has written to %q%s", name, hint))
		}
		if dr.count > 0 {
			return fmt.Errorf("only %d of %d messages came before %q was silent for %v", got, dr.count, name, dr.timeout)
		}
		return nil
	}
	if dr.kind == pb.Kind_KIND_QUEUE {
		return pump() // a message in hand is printed, however long that takes
	}
	return abandonable(ctx, pump)
}

// survey tells whether the user may not inspect a name that is open, and whether
// nobody has written to it, perhaps because it is mistyped. It asks by List,
// since Inspect would put a denial in the log.
func (dr *drain) survey(ctx context.Context, r *control, name string) (hidden, unused bool, hint string) {
	ctx, cancel := context.WithTimeout(ctx, typePatience)
	defer cancel()
	list, err := r.list(ctx)
	i := slices.IndexFunc(list.GetInfos(), func(info *pb.Info) bool { return info.GetName() == name })
	if i < 0 || list.GetInfos()[i].GetMemoryBytes() > 0 {
		return i < 0 && err == nil, false, ""
	}
	return false, true, suggestFrom(namesOf(list, dr.kind), name, "")
}

func (dr *drain) pump(ctx context.Context, from source, types *typeWatch) (got int, _ error) {
	for ; got < dr.count || dr.count == 0; got++ {
		m, place, err := dr.next(ctx, from)
		if err != nil {
			return got, err
		}
		if err = dr.print(m, types.at(place, m.Seq)); err != nil && dr.kind == pb.Kind_KIND_QUEUE && !closedPipe(err) {
			return got, lossError{fmt.Errorf("%w; this message has left the queue: %q", err, m.Data)}
		} else if err != nil {
			return got, err
		}
	}
	return got, nil
}

// next waits for a message. It looks once more after the timeout, which may
// have passed while this process was not running.
func (dr *drain) next(ctx context.Context, from source) (client.Message, uintptr, error) {
	waiting := ctx
	for ctx.Err() == nil {
		over := waiting.Err() != nil
		m, place, err := from.take()
		switch {
		case !flow.Transient(err):
			return m, place, err
		case over:
			return m, 0, errSilence
		case waiting == ctx && dr.timeout > 0:
			var cancel context.CancelFunc
			waiting, cancel = context.WithTimeout(ctx, dr.timeout)
			defer cancel()
		}
		if i, err := client.WaitAny(waiting, from); i >= 0 && err != nil {
			return m, 0, err
		}
	}
	return client.Message{}, 0, ctx.Err()
}
