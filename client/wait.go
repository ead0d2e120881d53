package client

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

// Waitable is a handle that WaitAny can wait for: a reader, a producer, a
// consumer, a listener or an endpoint, typed or not.
type Waitable interface{ waiter() *waiter }

// WaitAny sleeps until one of the handles is ready, and returns its index. A
// reader is ready with a value that it has not seen, a consumer or an endpoint
// with a message or the conversation's end, a producer with room, and a listener
// with a call. The call that follows then does not wait, except in a queue, where
// another member may be quicker: use a Try call there. Handles take turns where
// several are ready.
//
// A handle that is closed or cannot be served gives its index and its error. The
// end of ctx gives -1. For this call the goroutine uses all the handles.
func WaitAny(ctx context.Context, handles ...Waitable) (int, error) {
	if len(handles) == 0 {
		return -1, errInvalid("WaitAny needs at least one handle")
	}
	lead := handles[0].waiter()
	group := lead.group[:0]
	for _, h := range handles {
		group = append(group, h.waiter())
	}
	lead.group = group
	defer clear(group)
	return lead.waitFor(ctx, group)
}

// source is one thing to wait for.
type source interface {
	// poll reports whether the wait is over. It makes no system call.
	poll() (bool, error)
	// arm asks the peer for a wake, and adds the shared word to sleep on. The
	// sleep must end after limit, unless that is 0.
	arm(watches []shm.Watch) (_ []shm.Watch, limit time.Duration)
	disarm()
}

// spins is how often a wait looks before it sleeps: a few microseconds, or about
// half of what sleeping and waking cost.
const spins = 100

// waiter is the one way to wait, for every role.
type waiter struct {
	source source
	// listening is the bell of the goroutine that waits for source, if one does.
	listening atomic.Pointer[shm.Bell]
	// unhook stops the last context from ringing the bell.
	unhook atomic.Pointer[func() bool]

	// The rest belongs to the goroutine that waits.
	bell    *shm.Bell
	hooked  <-chan struct{}
	watches []shm.Watch
	alone   [1]*waiter
	group   []*waiter
	turn    int
	yielded int64 // when it last passed through Go's scheduler
}

func (w *waiter) init(h *handle, s source) {
	w.source, w.bell, w.alone[0] = s, new(shm.Bell), w
	h.waiters = append(h.waiters, w)
}

// notify follows a change that poll can see and no shared word shows.
func (w *waiter) notify() {
	if bell := w.listening.Load(); bell != nil {
		bell.Ring()
	}
}

func (w *waiter) close() {
	w.notify()
	w.setUnhook(nil)
}

func (w *waiter) setUnhook(unhook *func() bool) {
	if old := w.unhook.Swap(unhook); old != nil {
		(*old)()
	}
}

// hook makes ctx ring the bell. A loop that waits with one context pays once.
func (w *waiter) hook(ctx context.Context) {
	if done := ctx.Done(); done != w.hooked && done != nil {
		w.hooked = done
		w.setUnhook(new(context.AfterFunc(ctx, w.bell.Ring)))
	}
}

func (w *waiter) wait(ctx context.Context) error {
	_, err := w.waitFor(ctx, w.alone[:])
	return err
}

// first returns the index of a source whose wait is over, or -1.
func (w *waiter) first(group []*waiter) (int, error) {
	for range group {
		if w.turn++; w.turn >= len(group) {
			w.turn = 0
		}
		if over, err := group[w.turn].source.poll(); over || err != nil {
			return w.turn, err
		}
	}
	return -1, nil
}

func (w *waiter) waitFor(ctx context.Context, group []*waiter) (int, error) {
	for range max(spins/len(group), 1) {
		if err := ctx.Err(); err != nil {
			return -1, err
		}
		if i, err := w.first(group); i >= 0 {
			return i, err
		}
		shm.Pause()
	}
	w.hook(ctx)
	w.yieldIfDue()
	for _, member := range group {
		member.listening.Store(w.bell)
	}
	i, err := w.sleepOn(ctx, group)
	for _, member := range group {
		member.source.disarm()
		member.listening.Store(nil)
	}
	return i, err
}

// yieldGap is just under the 10 ms after which Go preempts a goroutine. It is no
// shorter because a locked thread needs another thread's help with each yield.
const yieldGap = 8 * time.Millisecond

// yieldIfDue passes through Go's scheduler while there is nothing to do. A sleep in
// the kernel does not, so the runtime would take a waiting loop for a hog: it would
// preempt it just as it wakes, and then poll on a thread of its own every 20 µs.
func (w *waiter) yieldIfDue() {
	if now := shm.Now(); now-w.yielded > int64(yieldGap) {
		w.yielded = now
		runtime.Gosched()
	}
}

func (w *waiter) sleepOn(ctx context.Context, group []*waiter) (int, error) {
	for vain := 0; ; vain++ {
		rings := w.bell.Rings() // before the looks at what a ring announces
		if err := ctx.Err(); err != nil {
			return -1, err
		}
		var limit time.Duration
		w.watches = w.watches[:0]
		for _, member := range group {
			var most time.Duration
			if w.watches, most = member.source.arm(w.watches); most != 0 && (limit == 0 || most < limit) {
				limit = most
			}
		}
		if i, err := w.first(group); i >= 0 {
			return i, err
		}
		began := shm.Now()
		w.bell.Sleep(rings, w.watches, limit)
		if i, err := w.first(group); i >= 0 {
			return i, err
		}
		// A peer that wakes us for nothing, without end, must not cost a core.
		if shm.Now()-began > int64(calm) {
			vain = 0
		} else if vain >= maxVain {
			w.bell.Sleep(w.bell.Rings(), nil, calm)
			vain = 0
		}
	}
}

// After this many wakes in a row for nothing, a wait ignores wakes for a while.
const (
	maxVain = 16
	calm    = time.Millisecond
)
