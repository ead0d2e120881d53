// Package stats is the block of counters that each member keeps in shared
// memory, and that the registrar reads when someone asks.
package stats

import (
	"time"

	"github.com/mailboxd/mailboxd/shm"
)

// Size is the room that a layout leaves for a Block.
const Size = 6 * shm.Line

// Bounds are the upper ends of the latency buckets, in nanoseconds. One more
// bucket takes the rest. They are part of the memory layout.
var Bounds = [...]int64{
	100, 200, 500, 1e3, 2e3, 5e3, 1e4, 2e4, 5e4, 1e5, 2e5, 5e5,
	1e6, 2e6, 5e6, 1e7, 2e7, 5e7, 1e8, 2e8, 5e8, 1e9, 2e9, 5e9, 1e10,
}

// SampleGap is the least time between the stamps of two timed messages. Slower
// streams are timed in full; faster ones would pay a clock read for each.
const SampleGap = 50 * time.Microsecond

// Block is written by one member, and believed by nobody.
type Block struct {
	Messages shm.Cell
	Bytes    shm.Cell
	Skipped  shm.Cell
	Faults   shm.Cell // malformed messages from a peer
	Stamp    shm.Cell // when the last message was sent
	Position shm.Cell // the kind says what: a sequence number or a ring index
	Holding  shm.Cell // a reader's buffer plus one, or 0
	sampled  shm.Cell // Stamp of the last timed message
	sum      shm.Cell
	buckets  [len(Bounds) + 1]shm.Cell
}

// Count records a message of n bytes that was sent at stamp.
func (b *Block) Count(n int, stamp int64) {
	b.Messages.Add(1)
	b.Bytes.Add(uint64(n))
	b.Stamp.Set(uint64(stamp))
}

// Receive is Count for the receiving side, which also times the message.
func (b *Block) Receive(n int, stamp int64) {
	b.Count(n, stamp)
	if uint64(stamp)-b.sampled.Get() >= uint64(SampleGap) {
		b.sample(stamp)
	}
}

func (b *Block) sample(stamp int64) {
	b.sampled.Set(uint64(stamp))
	latency := max(shm.Now()-stamp, 0)
	i := 0
	for i < len(Bounds) && latency > Bounds[i] {
		i++
	}
	b.buckets[i].Add(1)
	b.sum.Add(uint64(latency))
}

// Totals is a copy of the counters that add up across members.
type Totals struct {
	Messages, Bytes, Skipped, Faults uint64
	LatencySum                       uint64
	Buckets                          [len(Bounds) + 1]uint64
}

// Add adds a member's counters.
func (t *Totals) Add(b *Block) {
	t.Messages += b.Messages.Get()
	t.Bytes += b.Bytes.Get()
	t.Skipped += b.Skipped.Get()
	t.Faults += b.Faults.Get()
	t.LatencySum += b.sum.Get()
	for i := range t.Buckets {
		t.Buckets[i] += b.buckets[i].Get()
	}
}
