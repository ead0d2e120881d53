package shm

import (
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestEveryBriskCallIsInterrupted(t *testing.T) {
	for range 2 { // the second time, after the timer has run out
		var calls sync.WaitGroup
		for sleeps := range 4 {
			calls.Go(func() {
				briskly(func() {
					for range sleeps { // only a signal ends one early
						if err := unix.Nanosleep(new(unix.NsecToTimespec(int64(testkit.Patience))), nil); err == nil {
							t.Error("a call slept its time out")
						}
					}
				})
			})
		}
		calls.Wait()
		testkit.Eventually(t, "the watchdog rests", func() bool {
			brisk.mu.Lock()
			defer brisk.mu.Unlock()
			return brisk.gap == 0
		})
	}
}
