package queue

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// reference is the queue as a list that only grows.
type reference struct {
	capacity int
	entries  []*entry
	lost     uint64
}

type entry struct {
	text  string
	stamp int64
	phase int // free once it is done with, in whatever way
	owner int
}

func (r *reference) reserve(owner int) (*entry, error) {
	if n := len(r.entries) - r.capacity; n >= 0 && r.entries[n].phase == full {
		return nil, flow.ErrFull
	} else if n >= 0 && r.entries[n].phase != free {
		return nil, flow.ErrBusy
	}
	e := &entry{text: strconv.Itoa(len(r.entries)), stamp: int64(len(r.entries) + 1), phase: writing, owner: owner}
	r.entries = append(r.entries, e)
	return e, nil
}

func (r *reference) take(owner int) (*entry, error) {
	for _, e := range r.entries {
		switch e.phase {
		case writing:
			return nil, flow.ErrBusy
		case full:
			e.phase, e.owner = reading, owner
			return e, nil
		}
	}
	return nil, flow.ErrEmpty
}

func (r *reference) summary() Summary {
	sum := Summary{Lost: r.lost, Blocker: -1}
	for _, e := range slices.Backward(r.entries) {
		switch e.phase {
		case full:
			sum.Depth, sum.Oldest = sum.Depth+1, e.stamp
		case writing, reading:
			sum.Holders, sum.Blocker = append(sum.Holders, e.owner), e.owner
		}
	}
	slices.Sort(sum.Holders)
	return sum
}

// actor is a member, with the entry that it holds in the reference.
type actor struct {
	*Producer
	*Consumer
	hand *entry
}

// act takes the member's next step, and compares the outcome.
func (a *actor) act(t *testing.T, ref *reference, abort bool) {
	var want error
	switch p, c := a.Producer, a.Consumer; {
	case a.hand == nil && p != nil:
		p.probed = 0
		buf, err := p.Reserve()
		if a.hand, want = ref.reserve(p.Place); a.hand != nil {
			copy(buf, a.hand.text)
		}
		is(t, err, want)
	case a.hand == nil:
		c.probed = 0
		item, err := c.Take()
		a.hand, want = ref.take(c.Place)
		if is(t, err, want); err == nil && (string(item.Data) != a.hand.text || item.Stamp != a.hand.stamp) {
			t.Fatalf("took %q, want %q", item.Data, a.hand.text)
		}
	case c != nil:
		testkit.OK(t, c.Release())
		a.hand.phase, a.hand = free, nil
	case abort:
		p.Abort()
		a.hand.phase, a.hand = free, nil
	default:
		testkit.OK(t, p.Commit(len(a.hand.text), a.hand.stamp))
		a.hand.phase, a.hand = full, nil
	}
}

// Members come, act, abort and die at random, places are taken anew, and
// dispensers are set back. Every result and every summary is the reference's.
func TestRandomProgramsAgreeWithTheReference(t *testing.T) {
	for seed := range 400 {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(uint64(seed), 6))
			ref := &reference{capacity: []int{1, 2, 3, 5, 8}[seed%5]}
			lap := firstLaps[seed%4]
			w := newWorld(ref.capacity, lap)
			hints := [][2]uint64{{lap, lap}}
			var actors [6]*actor
			for range 500 {
				place, head := random.IntN(len(actors)), w.header()
				switch a, n := actors[place], random.IntN(100); {
				case a == nil && n < 15:
					actors[place] = &actor{Producer: w.producer(place)}
				case a == nil && n < 30:
					actors[place] = &actor{Consumer: w.consumer(place)}
				case a == nil:
				case n < 8:
					w.kill(place)
					if actors[place] = nil; a.hand != nil {
						if a.hand.phase == reading {
							ref.lost++
						}
						a.hand.phase = free
					}
				case n < 12:
					hints = append(hints, [2]uint64{head.push.dispenser.Load(), head.pop.dispenser.Load()})
					head.push.dispenser.Store(hints[random.IntN(len(hints))][0])
					head.pop.dispenser.Store(hints[random.IntN(len(hints))][1])
				default:
					a.act(t, ref, n < 25)
				}
				got, want := w.summary(), ref.summary()
				if slices.Sort(got.Holders); fmt.Sprint(got) != fmt.Sprint(want) {
					t.Fatalf("summary %+v, want %+v", got, want)
				}
			}
		})
	}
}
