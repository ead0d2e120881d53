package mbctl

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// progress is how far a feed has come.
type progress struct {
	sent, total atomic.Int64 // total is 0 where it is not known
	full        atomic.Bool  // a send waits for room in a queue
}

func (p *progress) String() (text string) {
	if sent, total := p.sent.Load(), p.total.Load(); total > 0 {
		text = fmt.Sprintf("sent %d of %d (%d%%) ", sent, total, 100*sent/total)
	}
	if p.full.Load() {
		text += "queue full: waiting for a receiver"
	}
	return text
}

// show keeps a line up to date on a terminal, until the function that it
// returns erases it. Short work shows nothing.
func (p *progress) show(w io.Writer) (stop func()) {
	if !isTerminal(w) {
		return func() {}
	}
	done := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		shown := ""
		draw := func(text string) {
			if text != shown {
				fmt.Fprint(w, "\r", noWrap, text, wrap, eraseLine)
			}
			shown = text
		}
		defer draw("")
		for pause := 500 * time.Millisecond; ; pause = 200 * time.Millisecond {
			select {
			case <-time.After(pause):
				draw(p.String())
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
	}
}
