package mbctl

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/bits"
	"os"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/show"
	"github.com/mailboxd/mailboxd/internal/wire"
)

// sink is the mailbox of pub, or the queue of queue send.
type sink interface {
	// open asks for a size, or with 0 for one that suits messages of up to longest.
	open(ctx context.Context, c *client.Client, size, longest int) error
	// fit makes room for a message of n bytes, or says why there is none.
	fit(ctx context.Context, n int) error
	send(ctx context.Context, data []byte) error
}

// feed carries input to a sink.
type feed struct {
	format
	file, label string
	rate        hertz
	size        int

	input    io.Reader
	live     bool    // the input cannot be read ahead
	longest  payload // of input that can; its data is only for its length
	progress progress
}

const feedHelp = `Each line is one message, without its line end. Blank lines are skipped. UTF-16,
a byte-order mark and CRLF are understood. A file is checked before anything is
sent, and no line is ever cut.`

func (f *feed) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.file, "file", "", "read `FILE` (default: standard input)")
	flags.Var(&f.rate, "rate", "send `HZ` messages a second (default: as fast as they come)")
	flags.Var(bounded{&f.size, wire.MaxSize}, "size", "allow `N` bytes in a message (default: to suit the input)")
	flags.BoolVar(&f.hex, "hex", false, "read each line as hex digits")
	flags.BoolVar(&f.binary, "binary", false, "send the whole input, unchanged, as one message")
	cmd.MarkFlagsMutuallyExclusive("hex", "binary")
	addLabel(cmd, &f.label)
}

func (f *feed) run(cmd *cobra.Command, d *daemon, to sink) error {
	ctx := cmd.Context()
	c, err := d.connect(ctx, f.label)
	if err != nil {
		return err
	}
	defer c.Close()
	defer f.progress.show(cmd.ErrOrStderr())()
	return abandonable(ctx, func() error {
		if f.input = cmd.InOrStdin(); f.file != "" && f.file != "-" {
			file, err := os.Open(f.file)
			if err != nil {
				return fmt.Errorf("%w; check the path after --file", err)
			}
			defer file.Close()
			f.input = file
		}
		err := f.prepare(ctx, c, to)
		if err == nil {
			err = f.pump(ctx, to, cmd.ErrOrStderr())
		}
		switch sent := f.progress.sent.Load(); {
		case err != nil && sent > 0:
			return fmt.Errorf("%w (%s sent before that)", err, show.Count(sent, "message"))
		case err != nil:
			return fmt.Errorf("%w (nothing was sent)", err)
		case sent == 0 && !f.binary:
			warn(cmd.ErrOrStderr(), "the input is empty or blank, so nothing was sent")
		}
		return nil
	})
}

// prepare opens the sink, and finds whatever can be found wrong before a send.
func (f *feed) prepare(ctx context.Context, c *client.Client, to sink) error {
	if err := f.measure(); err != nil {
		return err
	}
	if err := f.checkSize(f.longest); err != nil {
		return err
	}
	if err := to.open(ctx, c, f.size, len(f.longest.data)); err != nil {
		return err
	}
	return f.fit(ctx, to, f.longest)
}

// measure reads a regular file once ahead, and a single message from anywhere.
func (f *feed) measure() error {
	if f.binary {
		return f.scan(f.input, func(p payload) error {
			f.longest = p
			return nil
		})
	}
	f.live = true
	file, ok := f.input.(*os.File)
	if !ok {
		return nil
	}
	info, err := file.Stat()
	if err != nil {
		return err
	} else if info.IsDir() {
		return fmt.Errorf("%s is a folder; name a file in it", file.Name())
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if f.live = err != nil || !info.Mode().IsRegular(); f.live {
		return nil
	}
	var total int64
	if err := f.scan(file, func(p payload) error {
		if total++; len(p.data) > len(f.longest.data) {
			f.longest = p
		}
		return nil
	}); err != nil {
		return err
	}
	f.progress.total.Store(total)
	_, err = file.Seek(start, io.SeekStart)
	return err
}

func (f *feed) checkSize(p payload) error {
	if f.size != 0 && len(p.data) > f.size {
		return fmt.Errorf("%v has %d bytes, and --size is %d; raise --size, or leave it out", p, len(p.data), f.size)
	}
	return nil
}

func (f *feed) fit(ctx context.Context, to sink, p payload) error {
	if err := f.checkSize(p); err != nil {
		return err
	}
	if err := to.fit(ctx, len(p.data)); err != nil {
		return fmt.Errorf("%v has %d bytes: %w", p, len(p.data), err)
	}
	return nil
}

func (f *feed) pump(ctx context.Context, to sink, stderr io.Writer) error {
	if f.binary {
		return to.send(ctx, f.longest.data)
	}
	pace, warned, asked := newPacer(float64(f.rate)), f.hex, time.Now()
	return f.scan(f.input, func(p payload) error {
		if f.live && time.Since(asked) > dryInput {
			pace.forgive()
		}
		if !warned && (!utf8.Valid(p.data) || bytes.IndexByte(p.data, 0) >= 0) {
			warned = true
			warn(stderr, p.String()+" is not UTF-8 text, and is sent as it is; convert a code page with iconv, or send other data with --binary")
		}
		if err := f.fit(ctx, to, p); err != nil {
			return err
		}
		if err := pace.wait(ctx); err != nil {
			return err
		}
		if err := to.send(ctx, p.data); err != nil {
			return err
		}
		f.progress.sent.Add(1)
		asked = time.Now()
		return nil
	})
}

// roomy returns a size for messages like one of n bytes: the next power of two.
func roomy(n int) int { return min(1<<bits.Len(uint(n-1)), wire.MaxSize) }
