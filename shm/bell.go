package shm

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Watch is a shared word and the value under which a sleeper stays asleep.
type Watch struct {
	Word  *Word32
	Value uint32
}

// Bell lets one goroutine sleep on shared words and lets others end that sleep.
// A peer can rewrite a shared word or requeue its sleepers, so ending a sleep
// never depends on one. A Bell must live on the heap.
type Bell struct {
	rings   Word32
	parked  atomic.Pointer[Word32] // without futex_waitv: the word slept on
	entries []waitvEntry
}

// parkLimit bounds a sleep that only a shared word can end.
const parkLimit = 100 * time.Millisecond

// longestLimit keeps a deadline from overflowing.
const longestLimit = 24 * time.Hour

// Rings counts the calls to Ring. Take it before checking what Ring announces.
func (b *Bell) Rings() uint32 { return b.rings.Load() }

// Ring ends the current Sleep, and any that starts from an older count.
func (b *Bell) Ring() {
	b.rings.Add(1)
	b.rings.wake(futexPrivate, math.MaxInt32)
	b.unpark(10)
}

// unpark wakes a parked sleeper, which may not have reached the kernel yet.
func (b *Bell) unpark(tries int) {
	if word := b.parked.Load(); word != nil && !word.Wake() && tries > 0 {
		time.AfterFunc(200*time.Microsecond, func() { b.unpark(tries - 1) })
	}
}

// Sleep returns when a watched word is woken or differs, when the bell has rung
// more than rings times, or after limit unless that is 0. It may return early.
func (b *Bell) Sleep(rings uint32, watches []Watch, limit time.Duration) {
	most := 1
	if hasWaitv() {
		most = futexMaxWait - 1
	}
	limit = min(limit, longestLimit)
	switch {
	case limit < 0: // a deadline that has passed
	case len(watches) == 0:
		b.rings.sleep(rings, futexPrivate, limit)
	case len(watches) > most:
		b.sleepInGroups(rings, watches, most, limit)
	case most == 1:
		b.park(rings, watches[0], limit)
	default:
		b.entries = append(b.entries[:0], entry(&b.rings, rings, futexPrivate))
		for _, w := range watches {
			b.entries = append(b.entries, entry(w.Word, w.Value, 0))
		}
		sleepv(b.entries, limit)
	}
}

func (b *Bell) park(rings uint32, w Watch, limit time.Duration) {
	if limit == 0 || limit > parkLimit {
		limit = parkLimit
	}
	b.parked.Store(w.Word)
	if b.rings.Load() == rings {
		w.Word.sleep(w.Value, 0, limit)
	}
	b.parked.Store(nil)
}

// sleepInGroups spends a thread on each group that fits one system call.
func (b *Bell) sleepInGroups(rings uint32, watches []Watch, most int, limit time.Duration) {
	var over atomic.Bool
	var helpers []*Bell
	var running sync.WaitGroup
	for group := range slices.Chunk(slices.Clone(watches), most) {
		helper := new(Bell)
		helpers = append(helpers, helper)
		running.Go(func() {
			helper.Sleep(0, group, 0)
			if !over.Swap(true) {
				b.Ring()
			}
		})
	}
	b.rings.sleep(rings, futexPrivate, limit)
	over.Store(true)
	for _, helper := range helpers {
		helper.Ring()
	}
	// A helper that lingers could use up a wake meant for the next Sleep. But
	// a peer can keep a parked one waiting, and parking has a limit anyway.
	if most > 1 {
		running.Wait()
	}
}
