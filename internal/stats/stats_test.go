package stats

import (
	"math"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/mailboxd/mailboxd/shm"
)

func totals(blocks ...*Block) (t Totals) {
	for _, b := range blocks {
		t.Add(b)
	}
	return t
}

func timed(t Totals) (n uint64) {
	for _, count := range t.Buckets {
		n += count
	}
	return n
}

func TestLayout(t *testing.T) {
	if size := unsafe.Sizeof(Block{}); size != 280 || size > Size || !slices.IsSorted(Bounds[:]) {
		t.Errorf("a block has %d bytes, and bounds %v", size, Bounds)
	}
}

func TestTotalsAddUp(t *testing.T) {
	var a, b Block
	a.Count(3, 7)
	a.Count(4, 9)
	a.Skipped.Add(5)
	b.Count(10, 1)
	b.Skipped.Add(1)
	b.Faults.Add(2)
	if got, want := totals(&a, &b), (Totals{Messages: 3, Bytes: 17, Skipped: 6, Faults: 2}); got != want || a.Stamp.Get() != 9 {
		t.Errorf("got %+v and stamp %d, want %+v", got, a.Stamp.Get(), want)
	}
}

func TestOnlySpacedMessagesAreTimed(t *testing.T) {
	var b Block
	start := shm.Now()
	for i := range int64(100) {
		b.Receive(1, start+i*int64(SampleGap)/10)
	}
	if got := totals(&b); got.Messages != 100 || timed(got) != 10 {
		t.Errorf("timed %d of %d, want 10 of 100", timed(got), got.Messages)
	}
}

func TestLatencyLandsInItsBucket(t *testing.T) {
	for _, age := range append(Bounds[:], int64(time.Hour)) {
		var b Block
		stamp := shm.Now() - age
		b.Receive(1, stamp)
		most, got := shm.Now()-stamp, totals(&b)
		latency := int64(got.LatencySum)
		if bucket, _ := slices.BinarySearch(Bounds[:], latency); latency < age || latency > most || got.Buckets[bucket] != 1 {
			t.Errorf("age %d to %d: %+v", age, most, got)
		}
	}
}

func TestWildStampsAreNeverNegativeAges(t *testing.T) {
	for _, stamp := range []int64{shm.Now() + int64(time.Hour), math.MaxInt64, math.MinInt64} {
		var b Block
		b.Receive(1, stamp)
		if got := totals(&b); got.LatencySum != 0 || got.Buckets[0] != 1 {
			t.Errorf("stamp %d: %+v", stamp, got)
		}
	}
}
