package shm

import "sync/atomic"

// Line is the size of a cache line, and the alignment of every payload.
const Line = 64

// Lines rounds n up to whole cache lines.
func Lines(n int) int { return (n + Line - 1) &^ (Line - 1) }

// Word32 is a word that other processes may change at any time. It can be
// slept on. All operations are sequentially consistent.
type Word32 struct{ v uint32 }

// Load returns the word.
func (w *Word32) Load() uint32 { w.step(); return atomic.LoadUint32(&w.v) }

// Store sets the word.
func (w *Word32) Store(v uint32) { w.step(); atomic.StoreUint32(&w.v, v) }

// Swap sets the word and returns what it held.
func (w *Word32) Swap(v uint32) uint32 { w.step(); return atomic.SwapUint32(&w.v, v) }

// Add adds to the word and returns the sum.
func (w *Word32) Add(v uint32) uint32 { w.step(); return atomic.AddUint32(&w.v, v) }

// CompareAndSwap sets the word if it holds old.
func (w *Word32) CompareAndSwap(old, v uint32) bool {
	w.step()
	return atomic.CompareAndSwapUint32(&w.v, old, v)
}

// Word64 is the wide form of Word32. It cannot be slept on.
type Word64 struct{ v uint64 }

// Load returns the word.
func (w *Word64) Load() uint64 { w.step(); return atomic.LoadUint64(&w.v) }

// Store sets the word.
func (w *Word64) Store(v uint64) { w.step(); atomic.StoreUint64(&w.v, v) }

// CompareAndSwap sets the word if it holds old.
func (w *Word64) CompareAndSwap(old, v uint64) bool {
	w.step()
	return atomic.CompareAndSwapUint64(&w.v, old, v)
}

// Hint sets the word with a plain store, which orders nothing. It suits a word
// whose readers check what they find there against something else.
//
//go:norace
func (w *Word64) Hint(v uint64) { w.step(); w.v = v }

// Cell is a shared number that takes no part in synchronisation: a counter, or
// a field that a later store to a word publishes. One process writes it.
type Cell struct{ v uint64 }

// Get loads the cell exactly once, so that a check of the result holds.
func (c *Cell) Get() uint64 { c.note(); return atomic.LoadUint64(&c.v) }

// Set stores without a fence; an atomic store costs as much as an exchange.
//
//go:norace
func (c *Cell) Set(v uint64) { c.v = v }

// Add increases the cell without a fence.
//
//go:norace
func (c *Cell) Add(v uint64) { c.v += v }

// Handoff passes work from a background goroutine to a hot path without a lock.
type Handoff[T any] struct{ p atomic.Pointer[T] }

// Load returns what is on offer, or nil.
func (h *Handoff[T]) Load() *T { h.step(nil); return h.p.Load() }

// Swap replaces what is on offer and returns it.
func (h *Handoff[T]) Swap(v *T) *T { h.step(v); return h.p.Swap(v) }

// CompareAndSwap replaces old if it is still on offer.
func (h *Handoff[T]) CompareAndSwap(old, v *T) bool { h.step(v); return h.p.CompareAndSwap(old, v) }
