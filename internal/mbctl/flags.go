package mbctl

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/internal/wire"
)

const defaultLabel = "mbctl"

// bounded is a flag for a whole number from 1 to most. It is 0 when absent.
type bounded struct {
	n    *int
	most int
}

func (b bounded) String() string { return strconv.Itoa(*b.n) }
func (bounded) Type() string     { return "int" }

func (b bounded) Set(text string) (err error) {
	if *b.n, err = strconv.Atoi(text); err != nil || *b.n < 1 || *b.n > b.most {
		if b.most == math.MaxInt {
			return errors.New("use a whole number, 1 or more")
		}
		return fmt.Errorf("use a whole number from 1 to %d", b.most)
	}
	return nil
}

// span is a flag for a time of at least least. A bare number means seconds.
type span struct {
	d     *time.Duration
	least time.Duration
}

func (span) Type() string { return "duration" }

func (s span) String() string {
	if *s.d == 0 {
		return "0" // which help does not show as a default
	}
	return s.d.String()
}

func (s span) Set(text string) (err error) {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	if *s.d, err = time.ParseDuration(text); err != nil || *s.d < s.least {
		return fmt.Errorf("use a time of %v or more, such as 500ms, 2s or 1m", s.least)
	}
	return nil
}

// hertz is a flag for a rate. It is 0 for no limit.
type hertz float64

func (h *hertz) String() string { return strconv.FormatFloat(float64(*h), 'g', -1, 64) }
func (*hertz) Type() string     { return "float" }

func (h *hertz) Set(text string) error {
	f, err := strconv.ParseFloat(text, 64)
	if err != nil || f != 0 && !(f >= 1e-6 && f <= 1e9) {
		return errors.New("use a number of messages a second, such as 100 or 0.5, or 0 for no limit")
	}
	*h = hertz(f)
	return nil
}

func addLabel(cmd *cobra.Command, label *string) {
	cmd.Flags().StringVar(label, "client", defaultLabel, "appear as `NAME` in inspect, top and the metrics")
}

func addJSON(cmd *cobra.Command, asJSON *bool) {
	cmd.Flags().BoolVar(asJSON, "json", false, "print JSON")
}

// someNames accepts the names of mailboxes, queues and channels.
func someNames(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return errors.New("a NAME is missing")
	}
	for _, name := range args {
		if err := wire.CheckName(name); err != nil && name != wire.PairName {
			return err
		}
	}
	return nil
}

func oneName(cmd *cobra.Command, args []string) error {
	if len(args) <= 1 {
		return someNames(cmd, args)
	}
	if cmd.Flags().Lookup("file") != nil {
		return fmt.Errorf("%q is one argument too many; messages come from standard input or --file", args[1])
	}
	return fmt.Errorf("%q is one argument too many; give one NAME", args[1])
}
