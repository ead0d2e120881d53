package channel

import (
	"errors"
	"os"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

func TestMain(m *testing.M) { testkit.Main(m, nil) }

// noLeaks fails a test that leaves a descriptor open or a segment mapped. The
// collector would tidy up after it, so it is off meanwhile.
func noLeaks(t *testing.T) {
	count := func() [2]int { return [2]int{len(testkit.Descriptors(os.Getpid())), testkit.Segments(os.Getpid())} }
	percent, before := debug.SetGCPercent(-1), count()
	t.Cleanup(func() {
		defer debug.SetGCPercent(percent)
		if after := count(); after[0] > before[0] || after[1] > before[1] {
			t.Errorf("descriptors and mappings: %v before, %v after", before, after)
		}
	})
}

// holder uses an End as package client does.
type holder struct {
	*End
	t                  testing.TB
	sending, receiving shm.Bell
}

var ringIDs atomic.Uint64

func newRing(t testing.TB, slots flow.Slots) Ring {
	t.Helper()
	file, err := shm.Create("mailboxd-test", Bytes(slots))
	testkit.OK(t, err)
	testkit.OK(t, file.Allocate(Bytes(slots)))
	memory, err := file.Map(Bytes(slots), true)
	testkit.OK(t, err)
	testkit.OK(t, file.Seal(shm.Closed))
	ring := Ring{ID: ringIDs.Add(1), Slots: slots, File: file, Memory: memory}
	t.Cleanup(func() { release(ring) })
	return ring
}

func release(ring Ring) {
	ring.Memory.Retire()
	ring.File.Close()
}

func tryOpen(t testing.TB, p *Parcel) (*holder, error) {
	t.Helper()
	h := &holder{t: t}
	var err error
	h.End, err = Open(p, newRing(t, flow.Slots{Size: p.Terms.Size, Capacity: p.Terms.Capacity}), func() {
		h.sending.Ring()
		h.receiving.Ring()
	})
	if err == nil {
		t.Cleanup(func() { h.Close(true) })
	}
	return h, err
}

func open(t testing.TB, p *Parcel) *holder {
	t.Helper()
	h, err := tryOpen(t, p)
	testkit.OK(t, err)
	return h
}

func socketPair(t testing.TB) (a, b *shm.File) {
	t.Helper()
	a, b, err := shm.SocketPair()
	testkit.OK(t, err)
	t.Cleanup(func() { shm.CloseAll([]*shm.File{a, b}) })
	return a, b
}

func parcels(t testing.TB, capacity int, protocol string) (a, b *Parcel) {
	t.Helper()
	aIn, bOut := socketPair(t)
	bIn, aOut := socketPair(t)
	return NewParcel(aIn, aOut, Terms{Name: "test", Size: 64, Capacity: capacity, Protocol: protocol}),
		NewParcel(bIn, bOut, Terms{Name: "test", Size: 64, Capacity: capacity, Protocol: Dual(protocol)})
}

// pairWith returns the ends of a new channel. The first follows protocol.
func pairWith(t testing.TB, capacity int, protocol string) (a, b *holder) {
	t.Helper()
	pa, pb := parcels(t, capacity, protocol)
	return open(t, pa), open(t, pb)
}

func pair(t testing.TB) (a, b *holder) { t.Helper(); return pairWith(t, 8, "") }

// The ways to give up an end, each followed by the release of its ring.

func (h *holder) close(cancel bool) {
	h.Close(cancel)
	release(h.own)
}

// die leaves what the kernel would: closed descriptors, and not a word.
func (h *holder) die() {
	file, _ := h.Sender.surrender()
	file.Close()
	if lane := h.Receiver.surrender(); lane != nil {
		lane.close()
	}
	release(h.own)
}

func link(a, b *holder) error {
	err := Link(a.End, b.End)
	if !errors.Is(err, ErrProtocol) {
		release(a.own)
		release(b.own)
	}
	return err
}

func (h *holder) delegate(e *holder) error {
	if err := h.Sender.ParcelRoom(); err != nil {
		return err
	}
	err := h.Sender.SendEnd(e.End, 0)
	if !errors.Is(err, ErrProtocol) {
		release(e.own)
	}
	return err
}

func (h *holder) accept() *holder {
	h.t.Helper()
	p, err := h.Receiver.TakeEnd()
	testkit.OK(h.t, err)
	return open(h.t, p)
}

// moved gives the end to a new holder, over a channel made for that.
func (h *holder) moved() *holder {
	h.t.Helper()
	from, to := pair(h.t)
	defer from.close(false)
	defer to.close(false)
	testkit.OK(h.t, from.delegate(h))
	return to.accept()
}

func (h *holder) trySend(label, text string) error {
	buf, err := h.Sender.Reserve()
	if err != nil {
		return err
	}
	h.Sender.SetTag(Tag{Label: label})
	return h.Sender.Commit(copy(buf, text), 0)
}

func (h *holder) tryReceive() (string, error) {
	item, err := h.Receiver.Take()
	if err != nil {
		return "", err
	}
	text := string(item.Data)
	return text, h.Receiver.Release()
}

type half interface {
	Arm([]shm.Watch) ([]shm.Watch, time.Duration)
	Ready() bool
	Disarm()
}

var errLostWake = errors.New("slept until the test gave up")

// await never spins and never polls, so that a lost wake shows.
func await(bell *shm.Bell, h half, try func() error) error {
	for {
		rings := bell.Rings()
		if err := try(); !flow.Transient(err) {
			return err
		}
		watches, limit := h.Arm(nil)
		if limit == 0 {
			limit = patience
		}
		start := time.Now()
		if !h.Ready() {
			bell.Sleep(rings, watches, limit)
		}
		h.Disarm()
		if time.Since(start) >= patience {
			return errLostWake
		}
	}
}

const patience = testkit.Patience / 3

func (h *holder) send(text string) error {
	return await(&h.sending, &h.Sender, func() error { return h.trySend("", text) })
}

func (h *holder) receive() (text string, err error) {
	err = await(&h.receiving, &h.Receiver, func() (err error) {
		text, err = h.tryReceive()
		return err
	})
	return text, err
}

// say sends each text without waiting. In a protocol, a text is its own label.
func (h *holder) say(texts ...string) {
	h.t.Helper()
	for _, text := range texts {
		label := ""
		if h.session != nil {
			label = text
		}
		testkit.OK(h.t, h.trySend(label, text))
	}
}

// expect receives each text without waiting.
func (h *holder) expect(texts ...string) {
	h.t.Helper()
	for _, want := range texts {
		if got, err := h.tryReceive(); got != want || err != nil {
			h.t.Fatalf("received %q, %v; want %q", got, err, want)
		}
	}
}

// expectOver makes sure that nothing more comes, and that both halves know why.
func (h *holder) expectOver(want error) {
	h.t.Helper()
	_, err := h.receive()
	is(h.t, err, want)
	is(h.t, h.trySend("", "late"), want)
}

func is(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func (h *holder) unreceived() (texts []string) {
	for _, item := range h.Sender.Unreceived() {
		texts = append(texts, string(item.Data))
	}
	return texts
}
