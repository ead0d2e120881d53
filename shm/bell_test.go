package shm

import (
	"fmt"
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// requeue moves the sleepers of one shared word to another, and counts them.
func requeue(from, to *Word32) int {
	const futexRequeue = 3
	n, _, _ := unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(from)), futexRequeue, 0, math.MaxInt32, uintptr(unsafe.Pointer(to)), 0)
	return int(n)
}

func sleepers(w *Word32) int { return requeue(w, w) }

// bothWays runs a test with futex_waitv, and as on a kernel without it.
func bothWays(t *testing.T, test func(*testing.T)) {
	t.Run("waitv", func(t *testing.T) {
		testkit.Need(t, HasWaitv(), "futex_waitv")
		test(t)
	})
	t.Run("fallback", func(t *testing.T) {
		oldKernel.Store(true)
		goroutines := runtime.NumGoroutine()
		defer func() {
			testkit.Eventually(t, "the helpers end", func() bool { return runtime.NumGoroutine() <= goroutines })
			oldKernel.Store(false)
		}()
		test(t)
	})
}

func watching(m *Mapping, n int) (watches []Watch) {
	for i := range n {
		watches = append(watches, Watch{Word: At[Word32](m.Bytes(), 4*i)})
	}
	return watches
}

// background runs f, and returns a function that waits for it.
func background(t *testing.T, f func()) (wait func()) {
	var over atomic.Bool
	go func() { f(); over.Store(true) }()
	return func() { t.Helper(); testkit.Eventually(t, "the call returns", over.Load) }
}

// forCounts covers no word, one, a full system call, and more than that.
func forCounts(t *testing.T, test func(t *testing.T, b *Bell, watches []Watch)) {
	bothWays(t, func(t *testing.T) {
		for _, n := range []int{0, 1, 2, futexMaxWait - 1, futexMaxWait, futexMaxWait + 12} {
			t.Run(fmt.Sprint(n), func(t *testing.T) {
				_, m := segment(t)
				test(t, new(Bell), watching(m, n))
			})
		}
	})
}

// asleep starts a sleep that only a ring or a changed word ends, and waits
// until it is in the kernel.
func asleep(t *testing.T, b *Bell, watches []Watch) (wait func()) {
	t.Helper()
	var end atomic.Bool
	over := background(t, func() {
		for rings := b.Rings(); !end.Load(); rings = b.Rings() {
			if !end.Load() {
				b.Sleep(rings, watches, 0)
			}
		}
	})
	if len(watches) > 0 {
		testkit.Eventually(t, "it sleeps", func() bool { return sleepers(watches[len(watches)-1].Word) > 0 })
	}
	return func() { t.Helper(); end.Store(true); b.Ring(); over() }
}

func TestRingEndsASleep(t *testing.T) {
	forCounts(t, func(t *testing.T, b *Bell, watches []Watch) { asleep(t, b, watches)() })
}

func TestEarlierRingPreventsASleep(t *testing.T) {
	forCounts(t, func(t *testing.T, b *Bell, watches []Watch) {
		rings := b.Rings()
		b.Ring()
		background(t, func() { b.Sleep(rings, watches, 0) })()
	})
}

func TestChangedWordEndsASleep(t *testing.T) {
	forCounts(t, func(t *testing.T, b *Bell, watches []Watch) {
		for _, w := range watches[max(len(watches)-2, 0):] {
			wait := background(t, func() {
				for w.Word.Load() == 0 {
					b.Sleep(b.Rings(), watches, 0)
				}
			})
			testkit.Eventually(t, "it sleeps", func() bool { return sleepers(w.Word) > 0 })
			w.Word.Store(1)
			w.Word.Wake()
			wait()
			background(t, func() { b.Sleep(b.Rings(), watches, 0) })() // the word still differs
			w.Word.Store(0)
		}
	})
}

func TestLimitEndsASleep(t *testing.T) {
	forCounts(t, func(t *testing.T, b *Bell, watches []Watch) {
		for _, limit := range []time.Duration{-time.Second, time.Millisecond} {
			background(t, func() { b.Sleep(b.Rings(), watches, limit) })()
		}
	})
}

func TestHugeLimitStillSleeps(t *testing.T) {
	_, m := segment(t)
	b, watches := new(Bell), watching(m, 1)
	wait := background(t, func() {
		for b.Rings() == 0 {
			b.Sleep(0, watches, math.MaxInt64)
		}
	})
	defer wait()
	defer b.Ring()
	testkit.Eventually(t, "it sleeps", func() bool { return sleepers(watches[0].Word) > 0 })
}

// A peer moves the sleeper to another word, where no wake on its own finds it.
func TestRingDoesNotDependOnTheSharedWord(t *testing.T) {
	forCounts(t, func(t *testing.T, b *Bell, watches []Watch) {
		_, elsewhere := segment(t)
		wait := asleep(t, b, watches)
		for _, w := range watches {
			testkit.Eventually(t, "it is moved", func() bool { return requeue(w.Word, At[Word32](elsewhere.Bytes(), 0)) > 0 })
		}
		wait()
	})
}

func TestNoHelperOutlivesItsSleep(t *testing.T) {
	testkit.Need(t, HasWaitv(), "futex_waitv")
	_, m := segment(t)
	b, watches := new(Bell), watching(m, 3*futexMaxWait)
	for range 100 {
		b.Sleep(b.Rings(), watches, 200*time.Microsecond)
		if sleepers(watches[len(watches)-1].Word)+sleepers(watches[0].Word) > 0 {
			t.Fatal("a helper could take the next wake")
		}
	}
}

func TestWakeFewLeavesACrowdAsleep(t *testing.T) {
	const crowd = 3 * few
	_, m := segment(t)
	word := At[Word32](m.Bytes(), 0)
	var threads sync.WaitGroup
	for range crowd {
		threads.Go(func() {
			for word.Load() == 0 {
				word.sleep(0, 0, 0)
			}
		})
	}
	testkit.Eventually(t, "all sleep", func() bool { return sleepers(word) == crowd })
	word.Store(1)
	word.WakeFew()
	if left := sleepers(word); left != crowd-few {
		t.Errorf("%d of %d still sleep", left, crowd)
	}
	word.Wake()
	threads.Wait()
	if word.Wake() {
		t.Error("Wake found a sleeper where there is none")
	}
}

// waker wakes the first word of its segment, once someone sleeps there.
func waker([]string) error {
	m, err := inherited().Map(testSize, true)
	if err != nil {
		return err
	}
	defer m.Retire()
	word := At[Word32](m.Bytes(), 0)
	for !word.Wake() {
		time.Sleep(time.Millisecond)
	}
	word.Store(1)
	word.Wake()
	return nil
}

func TestWakeCrossesProcesses(t *testing.T) {
	bothWays(t, func(t *testing.T) {
		f, m := segment(t)
		b, watches := new(Bell), watching(m, 1)
		c := testkit.Run(t, with(f, testkit.Command("waker")))
		background(t, func() {
			for watches[0].Word.Load() == 0 {
				b.Sleep(0, watches, 0)
			}
		})()
		c.Finish()
	})
}
