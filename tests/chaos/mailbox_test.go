package chaos

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/testkit/sample"
)

// One mailbox keeps its writer, and the other has one after another.
var mailboxNames = [...]string{"steady", "changing"}

const (
	steady = iota
	changing
)

const (
	readerSlots     = 16
	longReaderKills = 10_000
	longReads       = 1e9
)

type mailboxBoard struct {
	// claimed is past every serial number that a mailbox's writers have used.
	claimed [len(mailboxNames)]atomic.Uint64
	// seen is the last serial number that each lane has read from each mailbox.
	seen         [maxLanes][len(mailboxNames)]atomic.Uint64
	reads, fresh atomic.Uint64
	// allowance is how many reads are due by now. Past it, readers leave the cores
	// to the victims, whose starting takes most of a run's time.
	allowance atomic.Uint64
}

func TestMailboxes(t *testing.T) {
	r, b := newRun[mailboxBoard](t, 100)
	r.survive("writer", mailboxNames[steady])
	readers := []int{r.survive("reader"), r.survive("reader")}
	r.doom("writer", mailboxNames[changing])
	for range 4 {
		lane := r.doom("reader")
		r.lanes[lane].buried = func(context.Context, stage) error {
			b.allowance.Add(longReads / longReaderKills)
			return nil
		}
	}
	r.aim(1000, r.kills["writer"].total)
	r.aim(longReaderKills, r.kills["reader"].total)
	r.aim(longReads, b.reads.Load)

	r.rest = func() {
		c, err := client.Connect(testkit.Context(t), client.WithSocket(r.daemon.Socket))
		testkit.OK(t, err)
		defer c.Close()
		w, err := c.OpenWriter(testkit.Context(t), mailboxNames[changing], client.Spec{Size: 64, Readers: readerSlots})
		testkit.OK(t, err)
		want := [...]uint64{b.claimed[steady].Load(), b.claimed[changing].Add(1)}
		sample.Fill(w.StartWrite(), want[changing])
		testkit.OK(t, w.FinishWrite(w.Size()))
		for i, name := range mailboxNames {
			for _, lane := range readers {
				r.await("a surviving reader follows "+name, func() bool { return b.seen[lane][i].Load() >= want[i] })
			}
			r.await("only survivors have slots in "+name, func() bool {
				info := r.inspect(name)
				return info.GetSlotsUsed() == int64(len(readers)) && len(info.GetMembers()) == len(readers)+1
			})
		}
	}
	r.play()
	t.Logf("checked reads: %d, of which %d fresh; none torn, none backward", b.reads.Load(), b.fresh.Load())
}

// write publishes in bursts at full speed.
func write(a *actor[mailboxBoard]) error {
	spec, claimed := client.Spec{Size: 4096, Readers: readerSlots}, &a.board.claimed[steady]
	if a.doomed {
		spec.Size, claimed = between(a.Rand, sample.Min, 64<<10), &a.board.claimed[changing]
	}
	w, err := a.OpenWriter(a.ctx, a.args[0], spec)
	if err != nil {
		return err
	}
	a.dieWithin(10*time.Millisecond, 600*time.Millisecond)
	for {
		a.enter(writing)
		burst := uint64(between(a.Rand, 1, 20_000))
		last := claimed.Add(burst)
		for serial := last - burst + 1; serial <= last; serial++ {
			if a.Uint32()%64 == 0 {
				clear(w.StartWrite()[:sample.Min])
				w.AbortWrite()
			}
			n := length(a.Rand, w.Size())
			sample.Fill(w.StartWrite()[:n], serial)
			if err := w.FinishWrite(n); err != nil {
				return err
			}
		}
		a.enter(running)
		time.Sleep(between(a.Rand, 100*time.Microsecond, 20*time.Millisecond))
	}
}

// follower checks each read against the one before.
type follower struct {
	*client.Reader
	mailbox     int
	serial, seq uint64
}

// read polls in bursts, and sleeps in between. A victim reads one mailbox.
func read(a *actor[mailboxBoard]) error {
	mailboxes := []int{steady, changing}
	if a.doomed {
		mailboxes = mailboxes[a.IntN(2):][:1]
	}
	var followers []*follower
	var handles []client.Waitable
	for _, i := range mailboxes {
		r, err := a.OpenReader(a.ctx, mailboxNames[i])
		if err != nil {
			return err
		}
		followers, handles = append(followers, &follower{Reader: r, mailbox: i}), append(handles, r)
	}
	a.dieWithin(10*time.Microsecond, 5*time.Millisecond)
	for {
		a.enter(reading)
		burst := between(a.Rand, 100, 100_000)
		if !a.doomed && a.board.reads.Load() > a.board.allowance.Load() {
			time.Sleep(5 * time.Millisecond)
			burst = 100
		}
		for _, f := range followers {
			if err := f.burst(a.board, burst); err != nil {
				return fmt.Errorf("%s: %w", mailboxNames[f.mailbox], err)
			}
			a.board.seen[a.lane][f.mailbox].Store(f.serial)
		}
		a.enter(taking)
		ctx, cancel := context.WithTimeout(a.ctx, 20*time.Millisecond)
		_, err := client.WaitAny(ctx, handles...)
		if cancel(); err != nil && !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
	}
}

// burst checks every byte of each read, fresh or not: the writer must leave a
// value alone for as long as the reader has it.
func (f *follower) burst(b *mailboxBoard, most int) error {
	var reads, fresh uint64
	for budget := most * 64; budget > 0; {
		m, ok := f.StartRead()
		if !ok {
			if f.serial != 0 {
				return errors.Join(fmt.Errorf("value %d is gone", f.serial), f.Err())
			}
			break
		}
		serial, err := sample.Check(m.Data)
		switch {
		case err != nil:
			return errors.Join(err, f.Err())
		case serial < f.serial, m.Seq < f.seq, m.Fresh != (serial > f.serial), m.Fresh != (m.Seq > f.seq):
			return fmt.Errorf("value %d (Seq %d, Fresh %v) came after value %d (Seq %d)", serial, m.Seq, m.Fresh, f.serial, f.seq)
		case m.Fresh:
			fresh++
		}
		f.FinishRead()
		f.serial, f.seq, reads, budget = serial, m.Seq, reads+1, budget-max(len(m.Data), 64)
	}
	b.reads.Add(reads)
	b.fresh.Add(fresh)
	return f.Err()
}
