package mbctl

import (
	"context"
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

const (
	// maxDebt is the longest delay that a pacer makes up for.
	maxDebt = time.Second
	// dryInput is a wait for input that is the source's doing, not the scheduler's.
	dryInput = 10 * time.Millisecond
	// coarse is how late Go's timers may be on an idle machine.
	coarse = 2 * time.Millisecond
)

// pacer spaces messages by a timetable, so that late wakes do not add up.
type pacer struct {
	rate  float64
	start time.Time
	sent  int64 // since start
	// nap is a short sleep, more exact than a timer's. With a timer a fast stream
	// would come in bursts, of which a mailbox's readers see only the last message.
	nap func(time.Duration)
}

func newPacer(rate float64) *pacer {
	bell := new(shm.Bell)
	return &pacer{rate: rate, nap: func(d time.Duration) { bell.Sleep(bell.Rings(), nil, d) }}
}

func (p *pacer) due() time.Time {
	return p.start.Add(time.Duration(float64(p.sent) / p.rate * float64(time.Second)))
}

// forgive gives up on time that was lost, rather than make it up in a burst.
func (p *pacer) forgive() {
	if now := time.Now(); p.rate > 0 && now.After(p.due()) {
		p.start, p.sent = now, 0
	}
}

// wait returns when the next message is due.
func (p *pacer) wait(ctx context.Context) error {
	if p.rate == 0 {
		return ctx.Err()
	}
	if time.Since(p.due()) > maxDebt {
		p.forgive()
	}
	due := p.due()
	p.sent++
	for left := time.Until(due); left > 0 && ctx.Err() == nil; left = time.Until(due) {
		if left <= 2*coarse {
			p.nap(left)
			continue
		}
		select {
		case <-time.After(left - coarse):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
