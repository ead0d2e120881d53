package queue

import (
	"encoding/binary"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/shm"
)

// Each step of the script is a call, then a word of the segment and its new
// value. Places from 4 on are dead.
func FuzzHostileBytes(f *testing.F) {
	const push, pop, turn, length = 2 * shm.Line, 6 * shm.Line, headerSize, headerSize + 8
	for _, offset := range []int{push, pop, turn, length} {
		for _, value := range []uint64{1<<64 - 1, 1 << 63, oneLap - 1, 9<<phaseBits | reading, oneLap | void, 7, 9} {
			var script []byte
			for call := range byte(12) {
				script = binary.LittleEndian.AppendUint64(append(script, call, byte(offset/8)), value)
			}
			f.Add(byte(value), script)
		}
	}
	f.Fuzz(func(t *testing.T, capacity byte, script []byte) {
		w := newWorld(1+int(capacity%4), 0)
		mem, probes := w.memory.Bytes(), 0
		seat := func(place int) Seat {
			s := w.seat(place)
			s.Alive = func(place int) bool {
				if probes++; probes > 2*w.slots.Capacity {
					t.Fatal("a call probes more than once a slot")
				}
				return w.alive(place)
			}
			return s
		}
		p, c := NewProducer(seat(0)), NewConsumer(seat(1))
		var writes, reads bool
		for ; len(script) >= 10; script, probes = script[10:], 0 {
			switch script[0] % 6 {
			case 0, 1:
				if writes && script[0]%2 == 0 {
					p.Abort()
				} else if writes {
					_ = p.Commit(8, 1)
				}
				buf, err := p.Reserve()
				if writes = err == nil; writes && cap(buf) != w.slots.Size {
					t.Fatalf("reserved %d bytes", cap(buf))
				}
			case 2:
				if reads {
					_ = c.Release()
				}
				item, err := c.Take()
				if reads = err == nil; cap(item.Data) > w.slots.Size {
					t.Fatalf("took %d bytes", cap(item.Data))
				}
			case 3:
				p.Arm(nil)
				c.Arm(nil)
				_, _ = p.Ready(), c.Ready()
			case 4:
				if sum := w.summary(); sum.Depth+len(sum.Holders) > w.slots.Capacity {
					t.Fatalf("%+v", sum)
				}
			case 5:
				p, c, writes, reads = NewProducer(seat(2)), NewConsumer(seat(3)), false, false
			}
			copy(mem[int(script[1])*8%len(mem):], script[2:10])
		}
	})
}

// A hostile member that puts a dead owner back after each repair holds no call.
func TestEndlessRepairsDoNotHoldACall(t *testing.T) {
	w := newWorld(1, 0)
	seat, probes := w.seat(0), 0
	seat.Alive = func(place int) bool {
		if probes++; probes > 1000 {
			t.Fatal("the call does not end")
		}
		w.slot(0).turn.Store(uint64(place^1)<<phaseBits | writing)
		return false
	}
	w.slot(0).turn.Store(8<<phaseBits | writing)
	_, err := NewConsumer(seat).Take()
	is(t, err, flow.ErrBusy)
}
