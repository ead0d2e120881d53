package channel_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestDelegationMovesWhatWaits(t *testing.T) {
	w := newWorld(t)
	old, next := w.couple(2, "")
	peer := w.puppet()
	w.connect(old, "x", peer, "x", 4, "")
	peer.do("send x 1", "send x 2")
	old.receives("x", "1")
	old.do("send x from-old", "give e x")
	old.fails("send x late", "closed", "sent")
	old.fails("receive x", "closed", "sent")
	old.Kill()

	peer.do("send x 3") // while nobody holds the endpoint
	next.fails("receive e", "mismatch", "ReceiveEndpoint")
	next.do("take e x", "send x from-next")
	next.receives("x", "2", "3")
	peer.receives("x", "from-old", "from-next")
	peer.gets("unreceived x", "ok")
}

func TestPassingAnEndpointOnIsItsHoldersRight(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	w := &world{T: t, daemon: testkit.StartDaemon(t, `version = 1
allow = [
  {names = ["*"], users = ["0"], to = ["listen", "dial"]},
  {names = ["lobby"], users = ["65534"], to = ["dial"]},
]`)}
	server, broker := w.puppet(), w.puppet()
	guest := puppet{testkit.Run(t, testkit.As(65534, testkit.Command("puppet", w.daemon.Socket))), w}
	server.do("listen vault 2")
	broker.do("listen lobby 2", "dial vault given", "dial vault linked")
	server.do("accept vault given", "accept vault linked", "send given 1", "send linked 2")
	guest.fails("dial vault e", "denied")

	guest.do("dial lobby e")
	broker.do("accept lobby e", "give e given", "link e linked")
	guest.do("take e given")
	guest.receives("given", "1")
	guest.receives("e", "2")
}

// chain connects left's e to right's e through the middles, which hold l and r.
func (w *world) chain(left puppet, middles []puppet, right puppet) {
	from, end := left, "e"
	for _, middle := range middles {
		w.connect(from, end, middle, "l", 4, "")
		from, end = middle, "r"
	}
	w.connect(from, end, right, "e", 4, "")
}

func TestLinkKeepsOrderAndCause(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		left, middle, right := w.puppet(), w.puppet(), w.puppet()
		w.chain(left, []puppet{middle}, right)
		left.do("send e taken", "send e l1")
		right.do("send e r1")
		middle.receives("l", "taken")
		middle.do("send l ml", "send r mr", "link l r")
		middle.fails("send l late", "closed", "linked")
		middle.fails("receive r", "closed", "linked")
		middle.Kill()

		left.do("send e l2")
		right.do("send e r2")
		right.receives("e", "mr", "l1")
		end.leave(right)
		left.receives("e", "ml", "r1", "r2")
		left.fails("receive e", end.kind)
		left.gets("unreceived e", "ok 3=l2")
	})
}

func TestLinkToAPeerThatLeft(t *testing.T) {
	forEachEnding(t, func(w *world, end ending) {
		left, middle, right := w.puppet(), w.puppet(), w.puppet()
		w.chain(left, []puppet{middle}, right)
		right.do("send e last")
		end.leave(right)
		middle.do("link l r")
		middle.exit()
		left.receives("e", "last")
		left.fails("receive e", end.kind)
	})
}

func TestNeighboursLinkAtOnceAndExit(t *testing.T) {
	w := newWorld(t)
	left, right := w.puppet(), w.puppet()
	for range 5 {
		middles := []puppet{w.puppet(), w.puppet(), w.puppet(), w.puppet()}
		w.chain(left, middles, right)
		for i, middle := range middles {
			middle.do(fmt.Sprint("send l ", i), fmt.Sprint("send r ", i))
			middle.Stop()
			middle.Say("link l r")
			middle.Hangup()
		}
		for _, command := range append(slices.Repeat([]string{"receive e"}, len(middles)), "stream e 200") {
			left.Say(command)
			right.Say(command)
		}
		for _, middle := range middles {
			middle.Continue()
		}
		for i, middle := range middles {
			middle.Expect("ok")
			middle.Finish()
			left.Expect(fmt.Sprint("ok ", i))
			right.Expect(fmt.Sprint("ok ", len(middles)-1-i))
		}
		left.Expect("ok")
		right.Expect("ok")
	}
}

// footprint is what a process holds of conversations.
type footprint struct{ mappings, segments, sockets int }

func (p puppet) footprint() footprint {
	f := footprint{mappings: testkit.Segments(p.PID())}
	for _, d := range testkit.Descriptors(p.PID()) {
		if strings.HasPrefix(d, "/memfd:") {
			f.segments++
		} else if strings.HasPrefix(d, "socket:") {
			f.sockets++
		}
	}
	return f
}

func TestChainOfLinksLeavesNothingBetween(t *testing.T) {
	w := newWorld(t)
	left, right := w.couple(4, "")
	registrar := w.registrar()
	talk := func() {
		left.Say("stream e 20")
		right.do("stream e 20")
		left.Expect("ok")
	}
	charged := func() int64 {
		list, err := registrar.List(testkit.Context(t), new(pb.ListRequest))
		testkit.OK(t, err)
		return list.GetMemoryBytes()
	}
	talk()
	direct, directBytes := left.footprint(), charged()
	if direct.mappings == 0 || directBytes == 0 {
		t.Fatalf("a direct channel shows as %+v and %d bytes", direct, directBytes)
	}
	left.do("close e")
	right.do("close e")

	const links = 100
	linkers := []puppet{w.puppet(), w.puppet(), w.puppet()}
	from, end := left, "e"
	for i := range links {
		w.connect(from, end, linkers[i%3], fmt.Sprint("l", i), 4, "")
		from, end = linkers[i%3], fmt.Sprint("r", i)
	}
	w.connect(from, end, right, "e", 4, "")
	for n := range links {
		i := n * 37 % links // in no order
		linkers[i%3].do(fmt.Sprintf("send r%d %[1]d", i), fmt.Sprintf("link l%d r%[1]d", i))
	}
	for i := range links {
		right.receives("e", fmt.Sprint(links-1-i))
	}
	talk()

	testkit.Eventually(t, "the chain costs what a direct channel does", func() bool {
		return left.footprint() == direct && right.footprint() == direct && charged() == directBytes
	})
	for _, linker := range linkers {
		if f := linker.footprint(); f.mappings+f.segments != 0 {
			t.Errorf("a linker still has %+v", f)
		}
	}
}
