// Package queue is a bounded multi-producer multi-consumer queue over plain
// memory that survives the death of any member at any instruction.
// Applications use package client instead.
//
// As in Folly's MPMCQueue there are two ticket dispensers, a slot for each
// ticket and a turn for each slot. There, a ticket is drawn by fetch-and-add,
// and one drawn by a process that then dies is lost with nobody's name on it.
// Here a ticket is drawn by a compare-and-swap on its slot's turn, which names
// the owner in the same step, and only when the turn has come. The dispensers
// just say where to look. So a waiter holds nothing, and whatever a dead member
// held can be found and passed on.
//
//	free ──▶ writing ──▶ full ──▶ reading ──▶ free, in the next lap
//	            └──▶ void (abandoned) ──────────▲
//
// model/queue.pml has the same steps.
package queue

import (
	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// Format marks a queue's segment.
func Format() shm.Format { return shm.Format{Magic: 0x55455551, Version: 1} } // "QUEU"

// MaxMembers is the number of places (see shm.File.Hold) in a queue.
const MaxMembers = 1 << ownerBits

// Bytes returns the size of a queue's segment. Zeros are an empty queue.
func Bytes(s flow.Slots) int { return headerSize + s.Bytes() }

const headerSize = 16 * shm.Line

type header struct {
	_         [2 * shm.Line]byte // the format
	push, pop side
}

// side is the producers' or the consumers' half of the header.
type side struct {
	// dispenser is a ticket such that all before it have been drawn. It may lag.
	dispenser shm.Word64
	_         [2*shm.Line - 8]byte
	// sleepers is odd while someone sleeps on it. A waker makes it even by
	// counting up, so that a sleeper who is late finds it changed.
	sleepers shm.Word32
	_        [2*shm.Line - 4]byte
}

// slot is the line before each payload.
type slot struct {
	turn          shm.Word64 // lap | owner<<phaseBits | phase
	length, stamp shm.Cell   // published by the step to full
	// lost is count<<32 | the low bits of the lap after the last loss, so that
	// several members can count one loss, and die doing so, and it counts once.
	lost shm.Word64
}

// A ticket is lap | index. Laps sit in the high bits, wrap with the word, and
// are compared only by their difference.
const (
	lapShift  = 20
	oneLap    = 1 << lapShift
	phaseBits = 3
	ownerBits = 8
)

const (
	free = iota
	writing
	full
	reading
	void
)

func lapOf(word uint64) uint64   { return word &^ (oneLap - 1) }
func indexOf(ticket uint64) int  { return int(ticket & (oneLap - 1)) }
func phaseOf(turn uint64) uint64 { return turn & (1<<phaseBits - 1) }
func ownerOf(turn uint64) int    { return int(turn >> phaseBits & (MaxMembers - 1)) }
func owned(turn uint64) bool     { return phaseOf(turn) == writing || phaseOf(turn) == reading }

// counted reports whether a slot's lost word covers the message of this turn.
func counted(lost, turn uint64) bool { return uint32(lost) == uint32(turn>>lapShift+1) && lost != 0 }

// Summary is the state of a queue as an onlooker sees it.
type Summary struct {
	Depth  int    // messages waiting
	Lost   uint64 // messages that consumers took and died with
	Oldest int64  // the stamp of the oldest message waiting, or 0
	// Holders are the places of living members that have a slot in hand, and
	// Blocker is the one whose slot the others must wait for, or -1.
	Holders []int
	Blocker int
}

// Summarize looks at every slot, and changes nothing.
func Summarize(mem []byte, s flow.Slots, alive func(place int) bool) Summary {
	sum := Summary{Blocker: -1}
	var first uint64 // the ticket that Blocker holds
	var living [MaxMembers]bool
	// A place may be taken anew during the look, so only life is remembered.
	// Honest members hold one slot each, and never use up the probes.
	probes := 2 * MaxMembers
	for i := range s.Capacity {
		sl := shm.At[slot](s.At(mem[headerSize:], i), 0)
		turn := sl.turn.Load()
		owner, ticket := ownerOf(turn), lapOf(turn)|uint64(i)
		if owned(turn) && !living[owner] && probes > 0 {
			probes--
			if living[owner] = alive(owner); living[owner] {
				sum.Holders = append(sum.Holders, owner)
			}
		}
		sum.Lost += sl.losses(turn, phaseOf(turn) == reading && !living[owner])
		switch {
		case phaseOf(turn) == full:
			sum.Depth++
			if stamp := int64(sl.stamp.Get()); sum.Oldest == 0 || stamp < sum.Oldest {
				sum.Oldest = stamp
			}
		case owned(turn) && living[owner]:
			if sum.Blocker < 0 || int64(ticket-first) < 0 {
				sum.Blocker, first = owner, ticket
			}
		}
	}
	return sum
}

// losses counts a slot's lost messages. If the turn is a dead consumer's, that
// includes its message, which is on record only once someone has needed the slot.
func (s *slot) losses(turn uint64, dead bool) uint64 {
	if dead {
		if lost := s.lost.Load(); s.turn.Load() == turn && !counted(lost, turn) {
			return lost>>32 + 1
		}
	}
	return s.lost.Load() >> 32
}
