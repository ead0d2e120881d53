package mailbox

import (
	"bytes"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

func TestMain(m *testing.M) { testkit.Main(m, nil) }

func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// await is the client's wait, on the real futex.
func await(r *Reader, bell *shm.Bell) {
	for !r.Take() {
		rings := bell.Rings()
		watches, limit := r.Arm(nil)
		if !r.Ready() {
			bell.Sleep(rings, watches, limit)
		}
		r.Disarm()
	}
}

// Readers come, poll or sleep, and go, while the writer runs flat out.
//
// A late reader's copy races with the writer by design, and is then thrown away.
// The race detector would rightly report it, so under the detector the writer
// pauses for each reader's first Take. Without it, and in the interleaving
// tests, that copy does race.
func TestConcurrentReaders(t *testing.T) {
	const readers, visits, reads = 3, 60, 30
	g := newGeneration(Geometry{Size: 512, Readers: readers})
	var (
		finished       atomic.Uint64
		stop           atomic.Bool
		pause, seating sync.Mutex
		roster         []*Seat
		writer, crowd  sync.WaitGroup
		gated          = raceDetector()
	)
	value := func(seq uint64) []byte { return bytes.Repeat([]byte{byte(seq)}, 256+int(seq%257)) }
	g.w.Publish(copy(g.w.Buffer(), value(1)), 0)
	finished.Store(1)
	writer.Go(func() {
		for seq := uint64(2); !stop.Load(); seq++ {
			pause.Lock()
			g.w.Publish(copy(g.w.Buffer(), value(seq)), shm.Now())
			pause.Unlock()
			if finished.Store(seq); seq%16 == 0 {
				runtime.Gosched()
			}
		}
	})
	visit := func(sleep bool) {
		r, bell := new(Reader), new(shm.Bell)
		seating.Lock()
		s, seat := g.page(0)
		roster = append(slices.Clone(roster), seat)
		g.w.Seat(roster)
		seating.Unlock()
		s.Seated()
		r.Offer(s)
		for i := range reads {
			floor := max(finished.Load(), r.Value.Seq)
			switch {
			case i == 0 && gated:
				pause.Lock()
				r.Take()
				pause.Unlock()
			case sleep:
				await(r, bell)
			case !r.Idle():
				r.Take()
			}
			if runtime.Gosched(); r.Value.Seq < floor || !bytes.Equal(r.Value.Data, value(r.Value.Seq)) {
				t.Errorf("value %d is torn, or older than %d", r.Value.Seq, floor)
			}
		}
		seating.Lock()
		roster = slices.DeleteFunc(slices.Clone(roster), func(s *Seat) bool { return s == seat })
		g.w.Seat(roster)
		seating.Unlock()
	}
	for reader := range readers {
		crowd.Go(func() {
			for i := 0; i < visits && !t.Failed(); i++ {
				visit(reader == 0)
			}
		})
	}
	crowd.Wait()
	stop.Store(true)
	writer.Wait()
	testkit.OK(t, g.audit())
}

// Each value is the answer to the last, so one lost wake stops the game.
func TestSleepingPingPong(t *testing.T) {
	const rounds = 2000
	var boxes [2]*generation
	var readers [2]Reader
	var done atomic.Int32
	for i := range boxes {
		boxes[i] = newGeneration(small)
		boxes[i].join(&readers[i], 0)
	}
	boxes[0].publish("serve")
	for i := range boxes {
		go func() {
			bell := new(shm.Bell)
			for range rounds {
				await(&readers[i], bell)
				boxes[1-i].publish("return")
			}
			done.Add(1)
		}()
	}
	testkit.Eventually(t, "both players finish", func() bool { return done.Load() == 2 })
}

// A reader that parks many threads on its word must not make Publish wake them all.
func TestPublishDoesNotWakeACrowd(t *testing.T) {
	const crowd, futexWait, futexRequeue = 16, 0, 3
	g := newGeneration(small)
	word := &g.join(new(Reader), 0).at.word
	futex := func(op, value, most uintptr) int {
		n, _, _ := unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(word)), op, value, most, uintptr(unsafe.Pointer(word)), 0)
		return int(n)
	}
	word.Store(sleeping)
	var threads sync.WaitGroup
	for range crowd {
		threads.Go(func() {
			for word.Load() == sleeping {
				futex(futexWait, sleeping, 0)
			}
		})
	}
	asleep := func() int { return futex(futexRequeue, 0, crowd) } // onto the same word, to count them
	testkit.Eventually(t, "all sleep", func() bool { return asleep() == crowd })
	g.publish("x")
	if left := asleep(); left < crowd/2 || left == crowd {
		t.Errorf("%d of %d still sleep", left, crowd)
	}
	word.Wake()
	threads.Wait()
}

func TestHotPathAllocatesNothing(t *testing.T) {
	g, r := newGeneration(small), new(Reader)
	g.join(r, 0)
	watches := make([]shm.Watch, 0, 1)
	if n := testing.AllocsPerRun(100, func() {
		r.Arm(watches)
		g.w.Publish(8, shm.Now())
		if r.Disarm(); !r.Ready() || !r.Take() || !r.Idle() || r.Evicted() {
			t.Error("no value")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkPublishAndTake(b *testing.B) {
	g, r := newGeneration(small), new(Reader)
	g.join(r, 0)
	b.ReportAllocs()
	for b.Loop() {
		g.w.Publish(8, 0)
		r.Take()
	}
}
