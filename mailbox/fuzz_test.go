package mailbox

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
)

// A script is a list of moves of three bytes: what to do, where, and with what.
func addScripts(f *testing.F) {
	rng := rand.NewChaCha8([32]byte{})
	for range 200 {
		script := make([]byte, 300)
		_, _ = rng.Read(script) // it never fails
		f.Add(script)
	}
}

// junk turns a byte into a number that is small, or near a limit of the layout.
func junk(b byte) uint64 {
	edges := [...]uint64{0, 0, 0, 16, 1 << bufferBits, 2 << bufferBits, 1 << 31, 1 << 32, 1 << (64 - bufferBits), 1 << 63, math.MaxUint64 - 3}
	return edges[int(b>>3)%len(edges)] + uint64(b&7)
}

func scribble(mem []byte, b byte) {
	for ; len(mem) >= 8; mem = mem[8:] {
		binary.LittleEndian.PutUint64(mem, junk(b))
	}
}

// Whatever one reader puts in its page, the writer and the other reader go on.
func FuzzHostileReader(f *testing.F) {
	addScripts(f)
	f.Fuzz(func(t *testing.T, script []byte) {
		g, good := newGeneration(Geometry{Size: 16, Readers: 2}), new(follower)
		bad, badSeat := g.page(0)
		s, seat := g.page(0)
		g.w.Seat([]*Seat{badSeat, seat})
		good.Offer(s)
		var latest reference
		for ; len(script) >= 3; script = script[3:] {
			switch what, with := script[0]%16, script[2]; {
			case what < 6:
				latest = reference{fmt.Sprint(latest.seq), latest.seq + 1}
				g.publish(latest.text)
			case what < 9:
				testkit.OK(t, good.take(latest))
			case what < 14:
				bad.at.word.Store(uint32(junk(with)))
			case what < 15:
				scribble(bad.page.Bytes(), with)
			default:
				badSeat.Evict()
				bad, badSeat = g.page(0)
				g.w.Seat([]*Seat{badSeat, seat})
			}
			testkit.OK(t, g.audit())
			if got := (reference{string(good.Value.Data), good.Value.Seq}); got != good.has {
				t.Fatalf("the good reader holds %v, want %v", got, good.has)
			}
		}
	})
}

// Whatever a writer puts in the segment and the page, the reader stays in
// bounds, counts upwards, comes to rest, and follows the next writer.
func FuzzHostileWriter(f *testing.F) {
	addScripts(f)
	f.Fuzz(func(t *testing.T, script []byte) {
		g, r := newGeneration(small), new(Reader)
		s := g.join(r, 0)
		for ; len(script) >= 3; script = script[3:] {
			l := labelOf(small.buffer(s.mem, int(script[1])%small.buffers()))
			with, before := script[2], r.Value.Seq
			switch script[0] % 12 {
			case 0:
				g.publish("honest")
			case 1:
				s.at.word.Store(uint32(junk(with)))
			case 2:
				s.head.latest.Store(junk(with))
			case 3:
				l.seq.Set(junk(with))
			case 4:
				l.length.Set(junk(with))
			case 5:
				l.stamp.Set(junk(with))
			case 6:
				scribble([][]byte{s.mem, s.page.Bytes()}[script[1]%2], with)
			case 7:
				if v, length, ok := Peek(s.mem, small, 4); ok && (len(v.Data) > 4 || length > small.Size) {
					t.Fatalf("peeked %d bytes of %d", len(v.Data), length)
				}
			case 8:
				r.Arm(nil)
				r.Ready()
				r.Disarm()
			default:
				fresh := r.Take()
				if v := r.Value; fresh != (v.Seq > before) || v.Seq < before || cap(v.Data) > small.Size {
					t.Fatalf("after %d came %+v, fresh %v", before, v, fresh)
				}
				if r.Ready() {
					t.Fatal("a waiter would spin on bytes that no longer change")
				}
			}
		}
		r.Take()
		next := newGeneration(small)
		next.join(r, 0)
		next.publish("honest")
		expect(t, r, "honest", r.Value.Seq+1, 0)
	})
}

func TestMalformedValuesAreCounted(t *testing.T) {
	for name, spoil := range map[string]func(*Source, *label){
		"wild buffer":  func(s *Source, _ *label) { s.at.word.Store(uint32(delivery + small.buffers())) },
		"long value":   func(_ *Source, l *label) { l.length.Set(uint64(small.Size + 1)) },
		"older number": func(_ *Source, l *label) { l.seq.Set(1) },
		"huge number":  func(_ *Source, l *label) { l.seq.Set(1 << (64 - bufferBits)) },
	} {
		g, r := newGeneration(small), new(Reader)
		s := g.join(r, 0)
		g.publish("first")
		g.publish("good")
		r.Take()
		g.publish("bad")
		spoil(s, labelOf(g.w.buffers[g.w.latest]))
		if r.Take() || r.Value.Seq != 2 || s.counts.Faults.Get() != 1 {
			t.Errorf("%s: %+v, %d faults", name, r.Value, s.counts.Faults.Get())
		}
	}
}
