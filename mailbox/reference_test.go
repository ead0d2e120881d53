package mailbox

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// reference is a mailbox with no buffers to manage: a value and its number.
type reference struct {
	text string
	seq  uint64
}

// follower is a real reader, and what the reference says that it has.
type follower struct {
	Reader
	seat *Seat
	has  reference
}

func (f *follower) take(latest reference) error {
	news := latest.seq != f.has.seq
	if f.Ready() != news || news && f.Idle() || f.Take() != news {
		return fmt.Errorf("has %v of %v, and is wrong about whether that is news", f.has, latest)
	}
	if news && f.Value.Skipped != min(f.has.seq, 1)*(latest.seq-f.has.seq-1) { // none before the first
		return fmt.Errorf("skipped %d from %v to %v", f.Value.Skipped, f.has, latest)
	}
	f.has = latest
	return nil
}

func TestAgainstReference(t *testing.T) {
	for seed := range uint64(300) {
		if err := runProgram(rand.New(rand.NewPCG(seed, 0))); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func runProgram(rng *rand.Rand) error {
	var (
		slots     = 1 + rng.IntN(5)
		g         = newGeneration(Geometry{Size: 8, Readers: slots})
		base      uint64
		latest    reference
		valued    *generation // the last earlier generation with a value
		valuedAt  uint64
		followers []*follower
	)
	reseat := func() {
		var roster []*Seat
		for _, f := range followers {
			roster = append(roster, f.seat)
		}
		g.w.Seat(roster)
	}
	attach := func(f *follower) {
		var s *Source
		s, f.seat = g.page(base)
		s.Seated() // nothing is published before reseat
		f.Offer(s)
	}
	for step := range 400 {
		var err error
		switch n, i := rng.IntN(100), rng.IntN(max(len(followers), 1)); {
		case n < 35:
			text := fmt.Sprintf("%016x", rng.Uint64())[:rng.IntN(min(g.geometry.Size, 16)+1)]
			g.publish(text)
			if latest = (reference{text, latest.seq + 1}); string(g.w.Latest()) != text {
				err = fmt.Errorf("the writer's latest is %q, want %q", g.w.Latest(), text)
			}
		case n < 40:
			clear(g.w.Buffer()) // an abandoned write
		case n < 45:
			if g.w.seq > 0 {
				valued, valuedAt = g, base
			}
			g, base = newGeneration(Geometry{Size: 1 + rng.IntN(100), Readers: slots}), latest.seq
			for _, f := range followers {
				attach(f)
			}
			reseat()
		case n < 55 && len(followers) < slots:
			f := new(follower)
			if valued != nil {
				f.Offer(heapOnly(valued, valuedAt))
			}
			attach(f)
			followers = append(followers, f)
			reseat()
		case len(followers) == 0:
		case n < 59:
			followers = slices.Delete(followers, i, i+1)
			reseat()
		case n < 65:
			followers[i].Arm(nil)
		case n < 68:
			followers[i].Disarm()
		default:
			err = followers[i].take(latest)
		}
		for _, f := range followers {
			if got := (reference{string(f.Value.Data), f.Value.Seq}); err == nil && (got != f.has || f.current != nil && f.current.Done()) {
				err = fmt.Errorf("holds %v, want %v in memory that is kept", got, f.has)
			}
		}
		if err == nil {
			err = g.audit()
		}
		if err != nil {
			return fmt.Errorf("step %d: %w", step, err)
		}
	}
	return nil
}

func TestEveryReaderHoldsItsOwnValue(t *testing.T) {
	g := newGeneration(Geometry{Size: 8, Readers: 1024})
	readers := make([]Reader, g.geometry.Readers)
	var roster []*Seat
	for i := range readers {
		s, seat := g.page(0)
		readers[i].Offer(s)
		roster = append(roster, seat)
	}
	g.w.Seat(roster)
	for i := range len(readers) + 3 {
		if g.publish(fmt.Sprint(i)); i < len(readers) {
			readers[i].Take()
		}
	}
	testkit.OK(t, g.audit())
	for i := range readers {
		if got := string(readers[i].Value.Data); got != fmt.Sprint(i) {
			t.Fatalf("reader %d holds %q", i, got)
		}
	}
	if v, _, _ := Peek(g.data.Bytes(), g.geometry, 8); string(v.Data) != "1026" {
		t.Errorf("the header names %q", v.Data)
	}
}
