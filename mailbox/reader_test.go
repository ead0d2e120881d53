package mailbox

import (
	"math"
	"testing"

	"github.com/mailboxd/mailboxd/shm"
)

var small = Geometry{Size: 16, Readers: 1}

func expect(t *testing.T, r *Reader, text string, seq, skipped uint64) {
	t.Helper()
	if !r.Ready() || r.Idle() || !r.Take() {
		t.Fatalf("no sign of %q", text)
	}
	if v := r.Value; string(v.Data) != text || v.Seq != seq || v.Skipped != skipped {
		t.Fatalf("got %q, number %d, %d skipped; want %q, %d, %d", v.Data, v.Seq, v.Skipped, text, seq, skipped)
	}
}

func TestZeroReader(t *testing.T) {
	var r Reader
	watches, limit := r.Arm(nil)
	r.Disarm()
	if r.Ready() || r.Take() || r.Evicted() || len(watches) != 0 || limit != 0 {
		t.Fatal("a reader with no generation has something")
	}
}

func TestOnlyALateReaderCopies(t *testing.T) {
	g, r := newGeneration(small), new(Reader)
	g.publish("early")
	g.join(r, 0)
	expect(t, r, "early", 1, 0)
	if &r.Value.Data[0] == &g.w.Latest()[0] {
		t.Error("a late reader looks at a buffer that nothing pins")
	}
	g.publish("next")
	expect(t, r, "next", 2, 0)
	if &r.Value.Data[0] != &g.w.Latest()[0] || !r.Idle() {
		t.Error("a delivery was copied, or left the reader busy")
	}
}

// With a read open the caller cannot Take, so the offer stays pending.
func TestReadyLooksIntoAnOffer(t *testing.T) {
	old, next, r := newGeneration(small), newGeneration(small), new(Reader)
	old.join(r, 0)
	old.publish("old")
	expect(t, r, "old", 1, 0)
	s := next.join(r, 1)
	watches, limit := r.Arm(nil)
	if r.Ready() {
		t.Fatal("ready for a generation with no value")
	}
	if want := (shm.Watch{Word: &s.at.word, Value: sleeping}); watches[0] != want || s.at.word.Load() != sleeping || limit != poll {
		t.Fatalf("armed %v with limit %v", watches, limit)
	}
	r.Offer(heapOnly(newGeneration(small), 1))
	if r.Disarm(); s.at.word.Load() != empty {
		t.Error("Disarm missed the word that Arm set")
	}

	third := newGeneration(small)
	third.join(r, 1)
	third.publish("new")
	r.Offer(heapOnly(newGeneration(small), 2))
	expect(t, r, "new", 2, 0)
}

// heapOnly returns a source that its writer never hears of.
func heapOnly(g *generation, base uint64) *Source {
	s, _ := g.page(base)
	return s
}

func TestRepeatedDeliveryIsNoNews(t *testing.T) {
	g, r := newGeneration(small), new(Reader)
	g.publish("once")
	s := g.join(r, 0)
	expect(t, r, "once", 1, 0)
	g.w.reseat(g.w.latest) // the second roster check, had it come this late
	watches, limit := r.Arm(nil)
	if r.Ready() || watches[0].Value != s.at.word.Load() || limit != poll {
		t.Fatalf("a waiter would return or spin: ready %v, %v, limit %v", r.Ready(), watches, limit)
	}
	r.Disarm()
	g.publish("twice")
	expect(t, r, "twice", 2, 0)
}

func TestOnlyAnUnseatedReaderPolls(t *testing.T) {
	s, r := heapOnly(newGeneration(small), 0), new(Reader)
	r.Offer(s)
	r.Take()
	if _, limit := r.Arm(nil); limit != poll {
		t.Errorf("unseated: limit %v", limit)
	}
	s.Seated()
	if _, limit := r.Arm(nil); limit != 0 {
		t.Errorf("seated: limit %v", limit)
	}
}

func TestNumbersOnlyGrow(t *testing.T) {
	r := new(Reader)
	for _, c := range []struct{ base, seq, skipped uint64 }{
		{10, 11, 0}, {20, 21, 9}, {0, 22, 0}, {math.MaxUint64, 23, 0},
	} {
		g := newGeneration(small)
		g.join(r, c.base)
		g.publish("x")
		expect(t, r, "x", c.seq, c.skipped)
	}
}

func TestSkippedSpansGenerations(t *testing.T) {
	old, next, r := newGeneration(small), newGeneration(small), new(Reader)
	old.join(r, 0)
	old.publish("seen")
	r.Take()
	old.publish("missed")
	next.join(r, 2)
	next.publish("new")
	expect(t, r, "new", 3, 1)
}

func TestIdleReaderKeepsFewGenerations(t *testing.T) {
	r := new(Reader)
	var sources []*Source
	for i := range 20 {
		g := newGeneration(small)
		sources = append(sources, g.join(r, uint64(i)))
		if i != 1 && i < 15 {
			g.publish(string(rune('a' + i)))
		}
		if i < 2 {
			r.Take()
		}
	}
	for i, s := range sources {
		if kept := i < 2 || i == 14 || i == 19; s.Done() == kept {
			t.Errorf("generation %d: done is %v", i, s.Done())
		}
	}
	expect(t, r, "o", 15, 13)
	if !sources[0].Done() || !sources[1].Done() || sources[14].Done() {
		t.Error("Take did not let go of just the older generations")
	}
}

func TestEviction(t *testing.T) {
	g, r := newGeneration(small), new(Reader)
	g.join(r, 0)
	g.publish("held")
	expect(t, r, "held", 1, 0)
	if r.Evicted() {
		t.Fatal("evicted too soon")
	}
	g.w.seats[0].Evict()
	if !r.Evicted() || r.Idle() {
		t.Fatal("the reader was not told")
	}
}
