package channel

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// exercise makes one of the calls that an end has. Any error will do, but
// whatever is returned must lie within a slot.
func exercise(t *testing.T, h *holder, call byte) {
	switch in, out := &h.Receiver, &h.Sender; call % 6 {
	case 0:
		_ = h.trySend("", "mine")
	case 1:
		if item, err := in.Take(); err == nil {
			if cap(item.Data) > in.shape.Size || len(in.Tag().Label) > MaxLabel {
				t.Fatalf("took %d bytes labelled %q", cap(item.Data), in.Tag().Label)
			}
			_ = string(item.Data)
			testkit.OK(t, in.Release())
		}
	case 2:
		_, _ = in.PeekEnd()
		if p, err := in.TakeEnd(); err == nil {
			p.Terms.Size, p.Terms.Capacity = 8, 1 // which are the new holder's to judge
			if e, err := tryOpen(t, p); err == nil {
				exercise(t, e, 0)
				exercise(t, e, 1)
			}
		}
	case 3:
		for _, half := range []half{in, out} {
			half.Arm(nil)
			half.Ready()
			half.Disarm()
		}
	case 4:
		if texts := h.unreceived(); len(texts) > h.own.Slots.Capacity || strings.Join(texts, "") != strings.Repeat("mine", len(texts)) {
			t.Fatalf("unreceived: %q", texts)
		}
	case 5:
		Inspect(h.own.Memory.Bytes())
	}
}

// Each step of the script is a call, then a word of the peer's segment and its
// new value.
func FuzzHostileRing(f *testing.F) {
	step := func(call byte, offset int, value uint64) []byte {
		return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint16([]byte{call}, uint16(offset/8)), value)
	}
	const taken, number, length, kind, label = 4 * shm.Line, headerSize, headerSize + 8, headerSize + 24, headerSize + 32
	for _, protocol := range []bool{false, true} {
		for _, offset := range []int{2 * shm.Line, 2*shm.Line + 8, 2*shm.Line + 16, taken, length, kind, label} {
			for _, value := range []uint64{1, 65, 1<<64 - 1} {
				script := append(step(0, offset, value), step(0, number, 1)...)
				for _, call := range []byte{0, 4, 3, 2, 1, 0, 4} {
					script = append(script, step(call, 8, 0)...)
				}
				f.Add(protocol, script)
			}
		}
	}
	f.Fuzz(func(t *testing.T, protocol bool, script []byte) {
		a, rogue := pairWith(t, 2, map[bool]string{true: "rec X.?{a.!b.X, chan.X}"}[protocol])
		mem := rogue.own.Memory.Bytes()
		for ; len(script) >= 11; script = script[11:] {
			exercise(t, a, script[0])
			copy(mem[int(binary.LittleEndian.Uint16(script[1:]))*8%len(mem):], script[3:11])
		}
	})
}

// Each line of the script is a direction, the kinds of three descriptors, and a
// packet. The peer's ring is over, with one end in it.
func FuzzHostileRecords(f *testing.F) {
	const ring = `"ring":{"id":1,"size":64,"capacity":2,"next":0}`
	for _, script := range []string{
		">r  {" + ring + "}",
		">rs {" + ring + `,"socket":true}`,
		">rss{" + ring + `,"socket":true,"terms":{"protocol":"?a.!b.end","state":2,"ahead":["b"]}}`,
		">s  " + `{"terms":{},"over":"ended","unheard":"died"}`,
		">rr " + `{"socket":true,"terms":{}}`,
		">s  {" + ring + "}\n>u  {" + ring + "}\n>r  " + `{"ring":{"size":-1}}`,
		"<r  {" + ring + `,"ack":{"of":1,"base":18446744073709551615}}`,
		"<u  {" + ring + `,"ack":{"of":1}}`,
		"<   " + `{"ack":{"of":1}}` + "\n<   null\n<   \n>   [",
	} {
		f.Add(script, false)
		f.Add(script, true)
	}
	f.Fuzz(func(t *testing.T, script string, withEnd bool) {
		noLeaks(t)
		a, rogue := pairWith(t, 2, "")
		forwards, backwards := rogue.Sender.socket, rogue.Receiver.socket.Socket
		for _, line := range strings.SplitN(script, "\n", 8) {
			if len(line) < 4 {
				continue
			}
			var files []*shm.File
			for _, kind := range line[1:4] {
				switch kind {
				case 'r':
					files = append(files, rogue.own.File)
				case 'u':
					files = append(files, unsealed(t, Bytes(rogue.own.Slots)))
				case 's':
					socket, _ := socketPair(t)
					files = append(files, socket)
				}
			}
			packet := []byte(strings.ReplaceAll(line[4:], `"of":1`, fmt.Sprint(`"of":`, a.own.ID)))
			_ = map[bool]*shm.Socket{true: forwards, false: backwards}[line[0] == '>'].Send(packet, files...)
		}
		if withEnd {
			testkit.OK(t, rogue.Sender.commit(Tag{Kind: KindEnd}, 0, 0))
		}
		rogue.head.sending.stop()
		for call := range byte(18) {
			exercise(t, a, call)
		}
	})
}

func unsealed(t *testing.T, size int) *shm.File {
	file, err := shm.Create("mailboxd-test", size)
	testkit.OK(t, err)
	t.Cleanup(file.Close)
	testkit.OK(t, file.Allocate(size))
	memory, err := file.Map(size, true)
	testkit.OK(t, err)
	Format().Put(memory.Bytes())
	memory.Retire()
	return file
}

func TestBadRecordsAreRefusedAndClosed(t *testing.T) {
	slots := flow.Slots{Size: 64, Capacity: 2}
	marked := func(t *testing.T) *shm.File {
		ring := newRing(t, slots)
		Format().Put(ring.Memory.Bytes())
		return ring.File
	}
	socket := func(t *testing.T) *shm.File { s, _ := socketPair(t); return s }
	const ring = `{"ring":{"size":64,"capacity":2}}`
	for name, c := range map[string]struct {
		packet string
		file   func(*testing.T) *shm.File
	}{
		"not JSON":            {"{", marked},
		"spare descriptor":    {"{}", marked},
		"missing descriptor":  {`{"ring":{"size":64,"capacity":2},"socket":true}`, marked},
		"ring for a socket":   {`{"socket":true}`, marked},
		"socket for a ring":   {ring, socket},
		"ring not sealed":     {ring, func(t *testing.T) *shm.File { return unsealed(t, Bytes(slots)) }},
		"ring with no mark":   {ring, func(t *testing.T) *shm.File { return newRing(t, slots).File }},
		"ring that is short":  {`{"ring":{"size":64,"capacity":200}}`, marked},
		"ring with no slots":  {`{"ring":{"size":64,"capacity":0}}`, marked},
		"size that overflows": {`{"ring":{"size":4611686018427387968,"capacity":2}}`, marked},
	} {
		t.Run(name, func(t *testing.T) {
			noLeaks(t)
			file := c.file(t)
			pa, pb := parcels(t, 2, "")
			a := open(t, pa)
			forwards, err := pb.outbound.Socket()
			testkit.OK(t, err)
			testkit.OK(t, forwards.Send([]byte(c.packet), file))
			a.expectOver(flow.ErrCorrupt)
			open(t, pb).expectOver(ErrCancelled)
		})
	}
}

func TestEndWithoutItsRecord(t *testing.T) {
	a, rogue := pair(t)
	testkit.OK(t, rogue.Sender.commit(Tag{Kind: KindEnd}, 0, 0))
	_, err := a.Receiver.PeekEnd()
	is(t, err, flow.ErrCorrupt)
}

func TestEndlessRecordsDoNotHoldACall(t *testing.T) {
	a, rogue := pair(t)
	last := rogue.Sender.socket
	for range 12 {
		in, out := socketPair(t)
		next, err := out.Socket()
		testkit.OK(t, err)
		for range 100 {
			testkit.OK(t, new(record).send(last))
		}
		testkit.OK(t, (&record{Socket: true, socket: in}).send(last))
		last = next
	}
	rogue.head.sending.stop()
	_, err := a.tryReceive()
	is(t, err, flow.ErrBusy)
	_, err = a.tryReceive()
	is(t, err, flow.ErrEmpty)
}
