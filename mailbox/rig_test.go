package mailbox

import (
	"fmt"

	"github.com/mailboxd/mailboxd/shm"
)

// generation is one writer's tenure, in heap memory.
type generation struct {
	geometry Geometry
	data     *shm.Mapping
	w        *Writer
	pages    uint
}

func newGeneration(g Geometry) *generation {
	data := shm.Heap(g.Bytes())
	return &generation{geometry: g, data: data, w: NewWriter(data, g)}
}

// page returns both sides of a new location page.
func (g *generation) page(base uint64) (*Source, *Seat) {
	page := shm.Heap(PageSize)
	g.pages++
	return NewSource(g.data, g.geometry, page, g.pages, base), NewSeat(page, g.pages)
}

// join makes r the only reader, and returns its source.
func (g *generation) join(r *Reader, base uint64) *Source {
	s, seat := g.page(base)
	g.w.Seat([]*Seat{seat})
	s.Seated()
	r.Offer(s)
	return s
}

func (g *generation) publish(text string) { g.w.Publish(copy(g.w.Buffer(), text), 0) }

// audit compares the writer's pins and free list with its seats.
func (g *generation) audit() error {
	w := g.w
	pins, spare := make([]int16, len(w.pins)), make([]int, len(w.pins))
	for _, s := range w.seats {
		if s.taken != none {
			pins[s.taken]++
		}
	}
	if w.latest != none {
		pins[w.latest]++
	}
	spare[w.next]++
	for _, id := range w.free {
		spare[id]++
	}
	for id := range pins {
		if pins[id] != w.pins[id] || spare[id] != 1-min(int(pins[id]), 1) {
			return fmt.Errorf("pins %v, want %v; free %v and %d", w.pins, pins, w.free, w.next)
		}
	}
	return nil
}
