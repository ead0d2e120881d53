//go:build interleave

package queue

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mailboxd/mailboxd/shm"
)

// monitor watches the turns between steps, unseen by the search, and panics at
// a change that a FIFO queue of living owners would not make.
type monitor struct {
	*world
	turns  []uint64
	next   uint64   // the ticket that must be drawn next
	order  []uint64 // the tickets drawn, and neither taken nor abandoned
	lost   uint64
	orphan []bool // whether a slot's owner is dead
}

func newMonitor(w *world, lap uint64) *monitor {
	return &monitor{world: w, turns: slices.Repeat([]uint64{lap}, w.slots.Capacity), next: lap, orphan: make([]bool, w.slots.Capacity)}
}

func must(holds bool, what string) {
	if !holds {
		panic(what)
	}
}

// unseen runs f without steps, and keeps what it reads from the search.
func unseen(f func()) {
	step, saw := shm.Step, shm.Saw
	defer func() { shm.Step, shm.Saw = step, saw }()
	shm.Step, shm.Saw = nil, nil
	f()
}

// look checks the step that the member at place has just taken.
func (m *monitor) look(place int) {
	for i, old := range m.turns {
		turn := binary.NativeEndian.Uint64(m.slots.At(m.memory.Bytes()[headerSize:], i))
		if turn != old {
			m.turns[i] = turn
			m.check(place, lapOf(old)|uint64(i), old, turn)
		}
	}
}

func (m *monitor) check(place int, ticket, old, turn uint64) {
	rescued := m.orphan[indexOf(ticket)]
	m.orphan[indexOf(ticket)] = false
	must(!owned(old) || rescued || ownerOf(old) == place, "took the slot of a living member")
	mine := lapOf(old) | uint64(place)<<phaseBits
	switch from := phaseOf(old); {
	case from == free && turn == mine|writing:
		must(ticket == m.next, "drew a ticket out of order")
		if m.next++; indexOf(m.next) == m.slots.Capacity {
			m.next = lapOf(m.next) + oneLap
		}
		m.order = append(m.order, ticket)
	case from == writing && turn == lapOf(old)|full && !rescued:
	case from == writing && turn == lapOf(old)|void:
		m.order = slices.DeleteFunc(m.order, func(t uint64) bool { return t == ticket })
	case from == full && turn == mine|reading:
		must(ticket == m.order[0], "took a message out of order")
		m.order = m.order[1:]
	case from == reading && turn == lapOf(old)+oneLap:
		if rescued {
			m.lost++
		}
	case from == void && turn == lapOf(old)+oneLap:
		must(len(m.order) == 0 || int64(m.order[0]-ticket) > 0, "freed a void slot that is not at the front")
	default:
		panic(fmt.Sprintf("turn %#x became %#x", old, turn))
	}
}

// losses is the number of messages that dead consumers have taken.
func (m *monitor) losses() uint64 {
	n := m.lost
	for i, turn := range m.turns {
		if phaseOf(turn) == reading && m.orphan[i] {
			n++
		}
	}
	return n
}

// kill ends the member at place, and marks what it holds.
func (m *monitor) kill(place int) {
	m.world.kill(place)
	for i, turn := range m.turns {
		if owned(turn) && ownerOf(turn) == place {
			m.orphan[i] = true
		}
	}
}
