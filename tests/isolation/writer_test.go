package isolation_test

import (
	"bytes"
	"context"
	"math"
	"math/rand/v2"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// The layout of a data segment.
const (
	latestAt   = 2 * shm.Line
	headerSize = 16 * shm.Line
	bufferBits = 11
)

var sensorSpec = &pb.Spec{Size: valueSize, Readers: sensorSlots}

// pen is a writer that publishes by hand, to one reader.
type pen struct {
	data, page []byte
	pageShare  *share
	word       *shm.Word32
	seq        uint64
}

// fill puts a value into the first buffer, under any label.
func (p *pen) fill(seq, length uint64) {
	*shm.At[[2]uint64](p.data, headerSize) = [2]uint64{seq, length}
	copy(p.data[headerSize+shm.Line:], value(seq))
}

func (p *pen) deliver(word uint32) {
	p.word.Store(word)
	p.word.Wake()
}

// wild returns a number that is likely to be near some limit.
func wild() uint64 {
	edges := []uint64{0, sensorSlots + 2, valueSize, 1 << 31, 1 << 32, 1 << 53, 1 << 63, rand.Uint64()}
	return edges[rand.N(len(edges))] + rand.Uint64N(5) - 2
}

var writerTricks = map[string]func(*pen){
	"wild ids": func(p *pen) { p.deliver(uint32(wild())) },
	"wild lengths": func(p *pen) {
		p.seq++
		p.fill(p.seq, wild())
		p.deliver(delivery)
	},
	"wild sequence numbers": func(p *pen) {
		p.fill(wild(), valueSize)
		shm.At[shm.Word64](p.data, latestAt).Store(wild()<<bufferBits | wild()%(1<<bufferBits))
		p.deliver(delivery)
	},
	"rewrites its headers": func(p *pen) {
		scribble(p.data)
		p.deliver(delivery + rand.Uint32N(sensorSlots+2))
	},
	"rewrites the reader's page": func(p *pen) { scribble(p.page); p.word.Wake() },
	"punches the reader's page":  func(p *pen) { check(punch(p.pageShare.fd, len(p.page))) },
	"wakes without end":          func(p *pen) { p.word.Wake() },
	"never wakes": func(p *pen) {
		p.seq++
		p.fill(p.seq, valueSize)
		p.word.Store(delivery)
	},
	"moves sleepers to another word": func(p *pen) {
		const futexRequeue = 3
		_, _, errno := unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p.word)), futexRequeue, 0, math.MaxInt32, uintptr(unsafe.Pointer(&p.data[0])), 0)
		assert(errno == 0, "requeue: %v", errno)
	},
	"stalls": func(*pen) { stay() },
}

// hostileWriter publishes one good value, which shows that it has the layout right.
var hostileWriter = define(func(p *peer) {
	m := p.open(pb.Role_ROLE_WRITER, "bad", sensorSpec)
	hand := &pen{data: m.get(pb.Use_USE_DATA).own(), seq: 1}
	mailbox.Format().Put(hand.data)
	lockAll(m.get(pb.Use_USE_DATA).fd) // or it would be taken for dead
	hand.pageShare = m.get(pb.Use_USE_PAGE)
	hand.page = hand.pageShare.own()
	hand.word = wordOf(hand.pageShare, hand.page)
	m.answer()
	hand.fill(1, valueSize)
	hand.deliver(delivery)
	testkit.Hear()
	keepOn(func() { writerTricks[p.args[0]](hand) })
})

// endure reads a hostile writer's mailbox, and an honest one in the same wait.
func (w *world) endure(bad, good *client.Reader) {
	w.Helper()
	var last uint64
	for range 25 {
		w.oneOf(w.briefly(bad.Wait), nil, context.DeadlineExceeded, client.ErrEvicted, client.ErrResources)
		if m, ok := bad.StartRead(); ok {
			if len(bytes.Clone(m.Data)) > valueSize || m.Seq < last {
				w.Fatalf("value %d came after %d, with %d bytes", m.Seq, last, len(m.Data))
			}
			last = m.Seq
			bad.FinishRead()
		}
		for ready := 0; ready != 1; {
			ready, _ = client.WaitAny(w.ctx, bad, good)
			w.ok(w.ctx.Err())
		}
		w.follow(good, 1)
		w.inspect("bad")
	}
}

// replaceWriter evicts a writer that goes on regardless, and opens an honest one.
func (w *world) replaceWriter(r *client.Reader) {
	w.Helper()
	w.oneOf(errOf(w.OpenWriter(w.ctx, "bad", client.Spec{})), client.ErrInUse)
	w.ok(errOf(w.rpc.Evict(w.ctx, &pb.EvictRequest{Name: "bad", Label: "hostile"})))
	writer, first := w.writer("bad"), value(1<<40)
	w.ok(writer.Publish(first))
	testkit.Eventually(w, "the reader follows the honest writer", func() bool {
		m, _ := r.Latest()
		return bytes.Equal(m.Data, first)
	})
	for n := range uint64(20) {
		w.ok(writer.Publish(value(n)))
		w.follow(r, 1)
	}
}

func TestHostileWriter(t *testing.T) {
	eachTrick(t, testkit.OpenPolicy, writerTricks, func(w *world, trick string, _ func(*pen)) {
		w.startSensor("good")
		bad, good := w.reader("bad"), w.reader("good")
		hostile := w.hostile(hostileWriter, trick)
		w.follow(bad, 1)
		hostile.Say("go")
		hostile.Expect(atWork)
		w.endure(bad, good)

		// This writer never seats a second reader, which so goes by the header.
		late, err := w.OpenReader(w.ctx, "bad")
		if w.oneOf(err, nil, client.ErrResources); err == nil {
			w.endure(late, good)
		}
		w.replaceWriter(bad)
	})
}

var stalledOpener = define(func(p *peer) {
	p.open(pb.Role_ROLE_WRITER, "bad", sensorSpec).get(pb.Use_USE_DATA)
	stay()
})

func TestWriterStallsWhileOpening(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		w.hostile(stalledOpener).Expect(atWork)
		r := w.reader("bad")
		w.oneOf(w.briefly(r.Wait), context.DeadlineExceeded)
		w.replaceWriter(r)
	})
}

var spoilings = map[string]func(*share){
	"forbids the seal against writers": func(s *share) {
		mailbox.Format().Put(s.own())
		check(s.seal(unix.F_SEAL_SEAL))
	},
	"leaves its pages for readers to pay": func(*share) {},
}

var spoiler = define(func(p *peer) {
	m := p.open(pb.Role_ROLE_WRITER, "imu", &pb.Spec{Size: 1 << 16})
	spoilings[p.args[0]](m.get(pb.Use_USE_DATA))
	refused(m.step(), pb.Reason_REASON_INVALID, "spoilt its segment")
})

func TestSpoiltSegmentReachesNoReader(t *testing.T) {
	eachTrick(t, testkit.OpenPolicy, spoilings, func(w *world, trick string, _ func(*share)) {
		r := w.reader("imu")
		w.hostile(spoiler, trick).Finish()
		if info := w.inspect("imu"); info.GetGeneration() != 0 || info.GetMemoryBytes() != 0 {
			w.Fatalf("the registrar kept the segment: %v", info)
		}
		w.ok(w.writer("imu").Publish(value(1)))
		w.follow(r, 1)
	})
}
