package isolation_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Values of a page's word.
const (
	sleeping = 1
	delivery = 2 // plus a buffer's number
)

// wordOf finds the exchange word in a page.
func wordOf(page *share, mem []byte) *shm.Word32 {
	return shm.At[shm.Word32](mem, int(page.GetLine())*shm.Line%mailbox.PageSize)
}

// sitDown joins as an honest reader would, and returns once the writer delivers.
func sitDown(m *member) (page []byte, word *shm.Word32) {
	s := m.get(pb.Use_USE_PAGE)
	page = s.own()
	m.seated()
	for word = wordOf(s, page); word.Load() < delivery; {
		nap()
	}
	return page, word
}

// sealFirst is a reader that seals its page before the writer has it.
func sealFirst(seals int) func(*member) {
	return func(m *member) {
		page := m.get(pb.Use_USE_PAGE)
		must(unix.Write(page.fd, make([]byte, page.size())))
		check(page.seal(seals))
		awaitRejection(m)
	}
}

func awaitRejection(m *member) {
	m.until(func() bool { return m.status.GetSeated() != 0 || m.status.GetProblem() != nil }).answer()
	assert(m.status.GetSeated() == 0, "the writer took a page that it cannot rely on")
	stay()
}

var readerTricks = map[string]func(*member){
	"fills its page with garbage": func(m *member) {
		page, _ := sitDown(m)
		keepOn(func() { scribble(page) })
	},
	"hammers its word": func(m *member) {
		_, word := sitDown(m)
		keepOn(func() { word.Swap(rand.Uint32N(delivery + sensorSlots + 4)) })
	},
	"claims to sleep for ever": func(m *member) {
		_, word := sitDown(m)
		keepOn(func() { word.Store(sleeping) })
	},
	"punches holes once seated": func(m *member) {
		sitDown(m)
		keepOn(func() {
			for _, s := range m.shares {
				assert(punch(s.fd, s.size()) != nil, "punched a hole in the %v", s.GetUse())
			}
		})
	},
	"punches holes while joining": func(m *member) {
		page := m.get(pb.Use_USE_PAGE)
		page.own()
		check(punch(page.fd, page.size()))
		go m.farewell() //nolint:errcheck // it only answers
		keepOn(func() { _ = punch(page.fd, page.size()) })
	},
	"forbids further seals":       sealFirst(unix.F_SEAL_SEAL),
	"seals against future writes": sealFirst(unix.F_SEAL_FUTURE_WRITE),
	"takes locks and spoils modes": func(m *member) {
		sitDown(m)
		for _, s := range m.shares {
			lockAll(s.fd)
			if fd, err := reopen(s.fd, unix.O_RDWR); err == nil {
				lockAll(fd)
			}
			_ = unix.Fchmod(s.fd, 0) // only the owner and root can
		}
		stay()
	},
	"stalls before it fetches": func(m *member) {
		must(m.Recv())
		stay()
	},
	"stalls before it answers": func(m *member) {
		m.get(pb.Use_USE_PAGE).own()
		stay()
	},
	"refuses its shares, and joins again": func(m *member) {
		for fmt.Println(atWork); ; m = m.p.open(pb.Role_ROLE_READER, "imu", nil) {
			check(m.step())
			refusals := map[uint64]string{}
			for _, s := range m.shares {
				refusals[s.GetId()] = "no"
				check(unix.Close(s.fd))
			}
			m.owed = false
			check(m.Send(&pb.Report{Done: true, Refused: refusals}))
			refused(m.farewell(), pb.Reason_REASON_RESOURCES, "could not join")
		}
	},
}

var hostileReader = define(func(p *peer) { readerTricks[p.args[0]](p.open(pb.Role_ROLE_READER, "imu", nil)) })

func TestHostileReader(t *testing.T) {
	eachTrick(t, testkit.OpenPolicy, readerTricks, func(w *world, trick string, _ func(*member)) {
		writer := w.startSensor("imu")
		runner, holder := w.reader("imu"), w.reader("imu")
		hostile := w.hostile(hostileReader, trick)
		hostile.Expect(atWork)

		w.follow(holder, 3)
		kept, _ := holder.StartRead()
		before := bytes.Clone(kept.Data)
		w.follow(runner, 100)
		if !whole(before) || !bytes.Equal(kept.Data, before) {
			w.Fatalf("a value changed while a reader held it: %x, then %x", before, kept.Data)
		}
		w.follow(w.reader("imu"), 10)
		w.inspect("imu")

		writer.Kill()
		w.startSensor("imu")
		w.follow(runner, 10)

		hostile.Signal(unix.SIGKILL)
		if status := hostile.Wait(); status != -1 {
			w.Fatalf("the hostile reader ended early, with status %d", status)
		}
		testkit.Eventually(w, "its slot comes back", func() bool { return len(w.inspect("imu").GetMembers()) == sensorSlots })
		w.follow(w.reader("imu"), 10)
	})
}

// tellWhatShows answers each line with whether some memory holds that text.
func tellWhatShows(memory ...[]byte) {
	for text := testkit.Hear(); text != ""; text = testkit.Hear() {
		fmt.Println(bytes.Contains(bytes.Join(memory, nil), []byte(text)))
	}
}

func (w *world) shows(child *testkit.Child, text string, want bool) {
	w.Helper()
	child.Say(text)
	if got := child.Line(); got != fmt.Sprint(want) {
		w.Fatalf("it is %s that the former holder sees %q", got, text)
	}
}

var leaver = define(func(p *peer) {
	m := p.open(pb.Role_ROLE_READER, "imu", nil)
	page := m.get(pb.Use_USE_PAGE).own()
	m.seated().leave()
	go keepOn(func() { scribble(page) })
	tellWhatShows(view(m.get(pb.Use_USE_DATA).fd))
})

func TestReaderKeepsItsMappingsAfterLeaving(t *testing.T) {
	const oneSlot = testkit.OpenPolicy + "[[mailbox]]\nname = \"imu\"\nreaders = 1\n"
	underBothUIDs(t, oneSlot, func(w *world) {
		open := func() *client.Writer { return must(w.OpenWriter(w.ctx, "imu", client.Spec{Size: valueSize})) }
		writer := open()
		former := w.hostile(leaver)
		former.Expect(atWork)

		heir := w.reader("imu") // of the only slot
		for n := range uint64(1000) {
			w.ok(writer.Publish(value(n)))
			if m, err := heir.Next(w.ctx); err != nil || !bytes.Equal(m.Data, value(n)) {
				w.Fatalf("value %d came as %x, %v", n, m.Data, err)
			}
		}
		w.ok(writer.Publish([]byte("same generation")))
		w.shows(former, "same generation", true)
		w.ok(writer.Close())
		w.ok(open().Publish([]byte("next generation")))
		w.shows(former, "next generation", false)
	})
}
