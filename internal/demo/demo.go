// Package demo is mbctl demo: a sensor, two controllers and a reader that
// misbehaves, each a process of its own, around a private registrar.
package demo

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/mailboxd/mailboxd/internal/show"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/registrar"
)

const (
	rate = 1000 // values a second
	// A phase lasts this long, and then until each controller has read enough.
	phaseTime = time.Second
	enough    = 100
)

var controllers = []string{brakes, steering}

type demo struct {
	*cast
	story  io.Writer
	result Result
}

// Run tells the story as it happens. command, with a role added, must call Play.
// An error means that the demo could not finish; the Result says what held.
func Run(ctx context.Context, story io.Writer, command ...string) (*Result, error) {
	dir, err := privateFolder()
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	r, err := registrar.Start(registrar.Config{Socket: filepath.Join(dir, "s")})
	if err != nil {
		return nil, err
	}
	defer r.Close()
	d := &demo{cast: newCast(ctx, r.Socket(), command), story: story}
	defer d.dismiss()

	d.say("A sensor publishes to the mailbox %q %d times a second. Three other processes read it.\n\n", mailbox, rate)
	for _, role := range []string{sensor, brakes, steering, intruder} {
		if err := d.start(role); err != nil {
			return nil, err
		}
	}
	// All have their memory now. Without the folder, even a kill leaves nothing.
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	for _, role := range []string{sensor, brakes, steering, intruder} {
		d.say("  %-9s pid %d\n", role, d.players[role].pid)
	}
	for _, act := range []func() error{d.flow, d.intrude, d.finish} {
		if err := act(); err != nil {
			return nil, err
		}
	}
	return &d.result, nil
}

// privateFolder makes a folder that only this user can enter, and whose path
// leaves room for a socket's name.
func privateFolder() (dir string, err error) {
	for _, parent := range []string{os.TempDir(), "/tmp"} {
		if dir, err = os.MkdirTemp(parent, "mbctl-demo"); err != nil {
			continue
		}
		if err = wire.CheckPath(filepath.Join(dir, "s")); err == nil {
			return dir, nil
		}
		_ = os.Remove(dir)
	}
	return "", fmt.Errorf("%w; set TMPDIR to a folder that you can write", err)
}

// say adds to the story. Once nobody reads that, the demo ends.
func (d *demo) say(format string, args ...any) {
	if _, err := fmt.Fprintf(d.story, format, args...); err != nil {
		d.cancel(err)
	}
}

func (d *demo) flow() error {
	d.say("\n1. Values flow. Latency is from publication until a sleeping reader has the value.\n\n")
	return d.observe(calm)
}

func (d *demo) intrude() error {
	d.say("\n2. The intruder, under the sensor's own uid %d, tries to change the data.\n\n", os.Geteuid())
	a, err := d.ask(intruder, order{})
	if err != nil {
		return err
	}
	d.result.Attempts = a.Attempts
	for _, try := range a.Attempts {
		if try.Refused {
			d.say("  %-41s refused: %s, %s\n", try.What, try.Errno, try.Error)
		} else {
			d.say("  %-41s NOT REFUSED %s\n", try.What, try.Error)
		}
	}
	d.say("\n3. It fills its own page, the only memory that it can write, with garbage.\n\n")
	return d.observe(attack)
}

// observe lets a phase pass, and shows what the controllers saw of it.
func (d *demo) observe(phase string) error {
	if err := d.pause(phaseTime); err != nil {
		return err
	}
	t := show.Table{Columns: []show.Column{
		{Title: "READER"}, {Title: "VALUES", Right: true}, {Title: "CORRUPT", Right: true}, {Title: "BACKWARD", Right: true},
		{Title: "P50", Right: true}, {Title: "P99", Right: true}, {Title: "LATEST"},
	}}
	for _, role := range controllers {
		a, err := d.count(role, phase, order{Values: enough})
		if err != nil {
			return err
		}
		t.Add(role, fmt.Sprint(a.Tally.Values), fmt.Sprint(a.Tally.Corrupt), fmt.Sprint(a.Tally.Backward),
			show.Duration(a.Tally.P50), show.Duration(a.Tally.P99), fmt.Sprintf("#%d roll %+.2f pitch %+.2f", a.Seq, a.Roll, a.Pitch))
	}
	for _, line := range t.Lines(0) {
		d.say("  %s\n", line)
	}
	return nil
}

// count adds a controller's tally to the result.
func (d *demo) count(role, phase string, o order) (answer, error) {
	a, err := d.ask(role, o)
	a.Tally.Reader, a.Tally.Phase, a.Tally.LastSeq = role, phase, a.Seq
	d.result.Tallies = append(d.result.Tallies, a.Tally)
	return a, err
}

func (d *demo) finish() error {
	scribbled, err := d.ask(intruder, order{Stop: true})
	if err != nil {
		return err
	}
	published, err := d.ask(sensor, order{Stop: true})
	if err != nil {
		return err
	}
	d.result.Scribbles, d.result.Published = scribbled.Scribbles, published.Seq
	for _, role := range controllers {
		if _, err := d.count(role, after, order{Seq: published.Seq}); err != nil {
			return err
		}
	}
	d.result.judge()
	d.say("\n4. Did the others notice?\n\n")
	for _, c := range d.result.Checks {
		d.say("  %-7s %s\n", map[bool]string{true: "ok", false: "FAILED"}[c.OK], c.Claim)
	}
	return nil
}
