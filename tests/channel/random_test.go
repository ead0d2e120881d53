package channel_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
)

var seeds = flag.Uint64("seeds", 6, "how many random programs to run")

// side is an endpoint in the reference model, where a channel is two lists.
type side struct {
	inbox []*letter
	peer  *side  // nil once it has left
	cause string // and why

	carrier *side // in whose inbox it waits, while nobody holds it
	holder  puppet
	name    string
	sent    []*letter // by this holder
}

// letter is a text or an endpoint.
type letter struct {
	text     string
	side     *side
	received bool
}

// post adds letters to an inbox. Endpoints that are posted to nobody are cancelled.
func (s *side) post(letters ...*letter) {
	for _, l := range letters {
		if s != nil {
			s.inbox = append(s.inbox, l)
		}
		if l.side != nil {
			if l.side.carrier = s; s == nil {
				l.side.leave("cancelled")
			}
		}
	}
}

func (s *side) leave(cause string) {
	if s.peer != nil {
		s.peer.peer, s.peer.cause = nil, cause
	}
	if cause == "ended" {
		cause = "cancelled"
	}
	for _, l := range s.inbox {
		if l.side != nil {
			l.side.leave(cause)
		}
	}
}

// behind reports whether s is one of the given sides, or is on its way to one.
func (s *side) behind(sides ...*side) bool {
	return s != nil && (slices.Contains(sides, s) || s.carrier.behind(sides...))
}

func (s *side) unreceived() (entries []string) {
	for i, l := range s.sent {
		if !l.received {
			entries = append(entries, fmt.Sprintf("%d=%s", i+1, l.text))
		}
	}
	return entries
}

const randomCapacity = 3

// program takes each step in real processes and in the model, and compares.
type program struct {
	*world
	*rand.Rand
	processes []puppet
	held      []*side
	serial    int
	count     func(step string)
}

func (g *program) word() string {
	g.serial++
	return fmt.Sprint("w", g.serial)
}

func (g *program) hold(s *side, p puppet) *side {
	s.carrier, s.holder, s.name, s.sent = nil, p, g.word(), nil
	g.held = append(g.held, s)
	return s
}

func (g *program) drop(sides ...*side) {
	g.held = slices.DeleteFunc(g.held, func(s *side) bool { return slices.Contains(sides, s) })
}

func (g *program) open() {
	a := g.hold(new(side), g.processes[g.IntN(len(g.processes))])
	b := g.hold(new(side), g.processes[g.IntN(len(g.processes))])
	a.peer, b.peer = b, a
	g.connect(a.holder, a.name, b.holder, b.name, randomCapacity, "")
}

// send sends a text. Until it has heard that its peer has left, a send may succeed.
func (g *program) send(s *side) {
	l, want := &letter{text: g.word()}, "ok"
	if len(s.unreceived()) == randomCapacity {
		want = "full"
	}
	got := kindOf(s.holder.ask("try-send %s %s", s.name, l.text))
	if got != want && (s.peer != nil || got != s.cause) {
		g.Fatalf("send on %s: got %s, want %s or %q", s.name, got, want, s.cause)
	}
	if g.count(got); got == "ok" {
		s.sent = append(s.sent, l)
		s.peer.post(l)
	}
}

func (g *program) delegate(s, given *side) {
	if s == given || s.peer == nil || s.peer.behind(given) || len(s.unreceived()) == randomCapacity {
		return
	}
	s.holder.do("give " + s.name + " " + given.name)
	l := &letter{text: "chan", side: given}
	s.sent = append(s.sent, l)
	s.peer.post(l)
	g.drop(given)
}

func (g *program) receive(s *side) {
	switch {
	case len(s.inbox) > 0:
		l := s.inbox[0]
		if s.inbox, l.received = s.inbox[1:], true; l.side == nil {
			s.holder.receives(s.name, l.text)
			g.count("receive")
		} else {
			s.holder.do("take " + s.name + " " + g.hold(l.side, s.holder).name)
			g.count("delegate")
		}
	case s.peer == nil:
		s.holder.fails("receive "+s.name, s.cause)
		g.count(s.cause)
	default:
		s.holder.fails("try-receive "+s.name, "empty")
	}
}

func (g *program) link(a, b *side) {
	if a == b || a.peer.behind(a, b) || b.peer.behind(a, b) {
		return
	}
	a.holder.do("link " + a.name + " " + b.name)
	left, right := a.peer, b.peer
	if left != nil {
		left.peer, left.cause = right, b.cause
	}
	if right != nil {
		right.peer, right.cause = left, a.cause
	}
	left.post(b.inbox...)
	right.post(a.inbox...)
	g.drop(a, b)
	g.count("link")
}

func (g *program) leave(s *side) {
	s.holder.gets("unreceived "+s.name, strings.Join(append([]string{"ok"}, s.unreceived()...), " "))
	way := g.IntN(2)
	s.holder.do([]string{"close ", "cancel "}[way] + s.name)
	s.leave([]string{"ended", "cancelled"}[way])
	g.drop(s)
}

func (g *program) heldBy(p puppet) []*side {
	return slices.DeleteFunc(slices.Clone(g.held), func(s *side) bool { return s.holder != p })
}

func (g *program) kill(p puppet) {
	p.Kill()
	for _, s := range g.heldBy(p) {
		s.leave("died")
		g.drop(s)
	}
	g.processes[slices.Index(g.processes, p)] = g.puppet()
}

func (g *program) step() {
	for len(g.held) < 9 {
		g.open()
	}
	s := g.held[g.IntN(len(g.held))]
	beside := g.heldBy(s.holder)
	other := beside[g.IntN(len(beside))]
	switch n := g.IntN(100); {
	case n < 30:
		g.send(s)
	case n < 70:
		g.receive(s)
	case n < 82:
		g.delegate(s, other)
	case n < 92:
		g.link(s, other)
	case n < 93:
		g.kill(s.holder)
	case n < 96 || s.peer == nil:
		g.leave(s)
	}
}

func TestRandomProgramsAgreeWithTheModel(t *testing.T) {
	t.Parallel()
	var counted sync.Map
	t.Cleanup(func() {
		for _, step := range []string{"receive", "full", "delegate", "link", "ended", "cancelled", "died"} {
			if _, ok := counted.Load(step); !ok && !strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
				t.Errorf("no program came to %s", step)
			}
		}
	})
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			g := &program{world: newWorld(t), Rand: rand.New(rand.NewPCG(seed, 1))}
			g.count = func(step string) { counted.Store(step, true) }
			g.processes = []puppet{g.puppet(), g.puppet(), g.puppet()}
			for range 400 {
				g.step()
			}
			for len(g.held) > 0 {
				s := g.held[0]
				for range len(s.inbox) + 1 {
					g.receive(s)
				}
				g.leave(s)
			}
		})
	}
}
