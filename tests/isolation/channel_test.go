package isolation_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

var echoSpec = client.ChannelSpec{Size: valueSize, Capacity: 4, Protocol: "rec X. ?ask. !answer. X"}

// The layout of a ring.
const (
	overAt         = 2*shm.Line + 8
	ringHeaderSize = 32 * shm.Line
)

// end is an endpoint that is worked by hand.
type end struct {
	ring    *share
	mem     []byte
	in, out line
}

// newEnd takes a ring and two sockets, which for a dialer come on one stream.
func newEnd(ring, sockets *member) *end {
	e := &end{ring: ring.get(pb.Use_USE_RING), in: line(sockets.get(pb.Use_USE_INBOUND).fd), out: line(sockets.get(pb.Use_USE_OUTBOUND).fd)}
	e.mem = e.ring.own()
	channel.Format().Put(e.mem)
	ring.ready().answer()
	return e
}

// dialByHand returns once the listener has been offered the call.
func (p *peer) dialByHand(name string) *end {
	m := p.open(pb.Role_ROLE_DIALER, name, nil)
	return newEnd(m, m)
}

// show tells the peer that a descriptor is our ring, with slots of some size.
func (e *end) show(fd int, size int64) {
	_ = e.out.send(fmt.Appendf(nil, `{"ring":{"id":1,"size":%d,"capacity":%d}}`, size, e.ring.GetSpec().GetCapacity()), fd) // the peer may have had enough
}

// post puts a first message into the ring, and shows the ring.
func (e *end) post(label string, length uint64) {
	slot := e.mem[ringHeaderSize:]
	*shm.At[[2]uint64](slot, 0) = [2]uint64{1, length}
	slot[32] = byte(copy(slot[33:], label))
	copy(slot[shm.Line:], value(1))
	e.show(e.ring.fd, valueSize)
}

// endTrick is a misdeed, and how the honest end's conversation may then end.
type endTrick struct {
	play func(*end)
	want []error
}

func endsIn(play func(*end), want ...error) endTrick { return endTrick{play, want} }

var endTricks = map[string]endTrick{
	"tries to write the other ring": endsIn(func(e *end) {
		e.post("ask", valueSize)
		for _, lane := range []line{e.in, e.out} { // it comes as a ring to read, and as an acknowledgement
			_, fds := lane.receive()
			assertUnwritable("the peer's ring", fds[0])
			for theirs := view(fds[0]); !bytes.Contains(theirs, value(1)); {
				nap() // the answer shows that post has the layout right
			}
		}
		check(e.out.send([]byte(`{"over":"cancelled"}`)))
		e.out.close()
	}, client.ErrCancelled),
	"sends a wild length":   endsIn(func(e *end) { e.post("ask", 1<<63) }, client.ErrCorrupt),
	"steps out of protocol": endsIn(func(e *end) { e.post("order", valueSize) }, client.ErrProtocol),
	"fills its ring with garbage": endsIn(func(e *end) {
		e.show(e.ring.fd, valueSize)
		e.out.await() // the peer has mapped it
		go func() {
			for ; ; nap() {
				scribble(e.mem[8:])
				shm.At[shm.Word32](e.mem, overAt).Store(0)
				shm.At[shm.Word64](e.mem, ringHeaderSize).Store(1)
				shm.At[shm.Word32](e.mem, overAt-4).Wake()
			}
		}()
		_ = e.out.send([]byte("junk")) // for a peer that takes the ring to be over, and has not hung up yet
	}, client.ErrCorrupt, client.ErrProtocol),
	"sends junk on its lane":       endsIn(func(e *end) { _ = e.out.send(scribble(make([]byte, 1+rand.N(999))), e.ring.fd) }, client.ErrCorrupt),
	"sends junk on the other lane": endsIn(func(e *end) { _ = e.in.send([]byte("junk")); e.post("ask", valueSize) }, client.ErrCorrupt),
	"lies about its ring's size":   endsIn(func(e *end) { e.show(e.ring.fd, 1<<20) }, client.ErrCorrupt),
	"shows a socket as its ring":   endsIn(func(e *end) { e.show(int(e.in), valueSize) }, client.ErrCorrupt),
	"shows a ring that can shrink": endsIn(func(e *end) {
		fd := memfd("loose", len(e.mem))
		must(unix.Write(fd, e.mem))
		e.show(fd, valueSize)
	}, client.ErrCorrupt),
	"links to what is no socket": endsIn(func(e *end) { _ = e.out.send([]byte(`{"socket":true}`), e.ring.fd) }, client.ErrCorrupt),
}

var hostileDialer = define(func(p *peer) {
	endTricks[p.args[0]].play(p.dialByHand("echo"))
	stay()
})

var hostileListener = define(func(p *peer) {
	l := p.open(pb.Role_ROLE_LISTENER, "trap", &pb.Spec{Size: valueSize})
	spec := l.get(pb.Use_USE_INBOUND).GetSpec()
	l.answer()
	endTricks[p.args[0]].play(newEnd(p.open(pb.Role_ROLE_ENDPOINT, "trap", spec), l))
	stay()
})

// caller has a conversation of checked calls.
var caller = define(func(p *peer) {
	e := must(p.client().Dial(p.ctx, "echo", client.ChannelSpec{}))
	for n := range uint64(50) {
		answer := must(e.Call(p.ctx, value(n)))
		assert(bytes.Equal(answer, value(n)), "call %d was answered with %x", n, answer)
	}
})

func (w *world) listen() *client.Listener { return must(w.Listen(w.ctx, "echo", echoSpec)) }

func (w *world) accept(l *client.Listener) (e *client.Endpoint) {
	w.Helper()
	done := make(chan error, 1)
	go func() {
		var err error
		e, err = l.Accept(w.ctx)
		done <- err
	}()
	select {
	case err := <-done:
		w.ok(err)
	case <-w.ctx.Done():
		w.Fatal("Accept hangs")
	}
	return e
}

// echo answers until the conversation is over, and returns why it is.
func (w *world) echo(e *client.Endpoint) error {
	defer e.Close()
	for {
		m, err := e.Receive(w.ctx)
		if err == nil {
			err = e.Send(w.ctx, m.Data)
		}
		if err != nil {
			return err
		}
	}
}

// serveCaller makes sure that the listener can serve an honest process.
func (w *world) serveCaller(l *client.Listener) {
	w.Helper()
	honest := w.honest(caller)
	w.oneOf(w.echo(w.accept(l)), client.ErrPeerDied)
	honest.Finish()
}

func TestHostileEndpoint(t *testing.T) {
	eachTrick(t, testkit.OpenPolicy, endTricks, func(w *world, name string, trick endTrick) {
		l := w.listen()
		hostile := w.hostile(hostileDialer, name)
		w.oneOf(w.echo(w.accept(l)), trick.want...)
		hostile.Expect(atWork)
		w.inspect("echo")

		// The same from a listener, against a dialer.
		hostile = w.hostile(hostileListener, name)
		w.oneOf(w.echo(must(w.Dial(w.ctx, "trap", echoSpec))), trick.want...)
		hostile.Expect(atWork)
		w.serveCaller(l)
	})
}

// hoarder dials until it is told to wait, leaves the registrar each time, and
// says nothing in any of its conversations.
var hoarder = define(func(p *peer) {
	for calls := 0; ; calls++ {
		assert(calls < slotQuota/2, "one process has %d calls with the listener", calls)
		m := p.open(pb.Role_ROLE_DIALER, "echo", nil)
		if check(m.step()); m.status.GetProblem().GetReason() == pb.Reason_REASON_QUOTA {
			fmt.Println(calls)
			stay()
		}
		m.get(pb.Use_USE_RING).own()
		m.ready().leave()
	}
})

func TestDialerCannotCrowdOutOthers(t *testing.T) {
	underBothUIDs(t, tightPolicy, func(w *world) {
		l := w.listen()
		for range must(strconv.Atoi(w.hostile(hoarder).Line())) {
			silent := w.accept(l)
			w.oneOf(w.briefly(func(ctx context.Context) error { return errOf(silent.Receive(ctx)) }), context.DeadlineExceeded)
		}
		w.serveCaller(l)
	})
}

// formerHolder hands an endpoint on, and keeps a descriptor of both its rings.
var formerHolder = define(func(p *peer) {
	c := p.client()
	talk := must(c.Dial(p.ctx, "desk", client.ChannelSpec{}))
	must(talk.Receive(p.ctx))
	var views [][]byte
	kept := map[string]int{} // by name: a ring may be open twice for a moment
	for fd := range 100 {
		if dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD, 100); err == nil {
			if name := must(os.Readlink(fmt.Sprint("/proc/self/fd/", dup))); strings.HasPrefix(name, "/memfd:") {
				kept[name] = dup
			} else {
				check(unix.Close(dup))
			}
		}
	}
	assert(len(kept) == 2, "an endpoint has %d rings", len(kept))
	for _, fd := range kept {
		assertUnwritable("a ring", fd)
		views = append(views, view(fd))
	}
	check(must(c.Dial(p.ctx, "desk", client.ChannelSpec{})).SendEndpoint(p.ctx, talk))
	tellWhatShows(views...)
})

func TestWhatAFormerHolderSees(t *testing.T) {
	underBothUIDs(t, testkit.OpenPolicy, func(w *world) {
		l := must(w.Listen(w.ctx, "desk", client.ChannelSpec{Size: valueSize}))
		former := w.hostile(formerHolder)
		far := w.accept(l)
		w.ok(far.Send(w.ctx, []byte("hello")))
		near := must(w.accept(l).ReceiveEndpoint(w.ctx))
		pass := func(from, to *client.Endpoint, text string, seen bool) {
			w.Helper()
			w.ok(from.Send(w.ctx, []byte(text)))
			if m, err := to.Receive(w.ctx); err != nil || string(m.Data) != text {
				w.Fatalf("%q came as %q, %v", text, m.Data, err)
			}
			w.shows(former, text, seen)
		}
		pass(near, far, "from the new holder", false)
		pass(far, near, "from the old peer", true)

		a, b, err := w.Pair(w.ctx, client.ChannelSpec{})
		w.ok(err)
		w.ok(a.SendEndpoint(w.ctx, far))
		pass(must(b.ReceiveEndpoint(w.ctx)), near, "from the peer's next holder", false)
	})
}
