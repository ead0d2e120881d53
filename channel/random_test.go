package channel

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// party is an end in the reference model: a list of messages and a peer.
type party struct {
	inbox  []*message
	peer   *party // nil once it has gone
	cause  error  // and why
	inside *party // whose inbox it is in, if it is on its way

	real *holder
	sent []*message // by this holder, and not received
}

type message struct {
	text     string
	end      *party
	received bool
}

func (p *party) deliver(messages ...*message) {
	for _, m := range messages {
		switch {
		case p != nil:
			if p.inbox = append(p.inbox, m); m.end != nil {
				m.end.inside = p
			}
		case m.end != nil:
			m.end.leave(ErrCancelled)
		}
	}
}

func (p *party) leave(cause error) {
	if p.peer != nil {
		p.peer.peer, p.peer.cause = nil, cause
	}
	if errors.Is(cause, ErrEnded) {
		cause = ErrCancelled
	}
	for _, m := range p.inbox {
		if m.end != nil {
			m.end.leave(cause)
		}
	}
}

// within reports whether only one of the given ends can ever get at p.
func (p *party) within(ends ...*party) bool {
	return p != nil && (slices.Contains(ends, p) || p.inside.within(ends...))
}

func (p *party) unreceived() (texts []string) {
	for _, m := range p.sent {
		if !m.received {
			texts = append(texts, m.text)
		}
	}
	return texts
}

// program takes each step on real ends and in the model, and compares.
type program struct {
	*testing.T
	*rand.Rand
	held  []*party
	steps map[string]int
}

func (g *program) drop(ends ...*party) {
	g.held = slices.DeleteFunc(g.held, func(p *party) bool { return slices.Contains(ends, p) })
}

func (g *program) create() {
	ha, hb := pairWith(g, 1+g.IntN(4), "")
	a, b := &party{real: ha}, &party{real: hb}
	a.peer, b.peer = b, a
	g.held = append(g.held, a, b)
}

// sent checks the outcome of a send. One to a peer that has gone may succeed.
func (g *program) sent(p *party, err error) bool {
	full := len(p.unreceived()) == p.real.own.Slots.Capacity
	switch {
	case p.peer == nil && errors.Is(err, p.cause):
	case full:
		is(g, err, flow.ErrFull)
	default:
		testkit.OK(g, err)
	}
	return err == nil
}

func (g *program) send(p *party) {
	if m := (&message{text: strconv.Itoa(g.Int())}); g.sent(p, p.real.trySend("", m.text)) {
		p.sent = append(p.sent, m)
		p.peer.deliver(m)
	}
}

func (g *program) delegate(p, e *party) {
	if p == e || p.peer.within(e) || !g.sent(p, p.real.Sender.ParcelRoom()) {
		return
	}
	m := &message{end: e}
	if g.sent(p, p.real.Sender.SendEnd(e.real.End, 0)) {
		p.sent = append(p.sent, m)
	}
	release(e.real.own)
	g.drop(e)
	p.peer.deliver(m)
	g.steps["delegate"]++
}

func (g *program) receive(p *party) {
	switch {
	case len(p.inbox) > 0:
		m := p.inbox[0]
		p.inbox, m.received = p.inbox[1:], true
		if m.end == nil {
			p.real.expect(m.text)
			g.steps["receive"]++
			return
		}
		m.end.real, m.end.sent, m.end.inside = p.real.accept(), nil, nil
		g.held = append(g.held, m.end)
		g.steps["accept"]++
	case p.peer == nil:
		p.real.expectOver(p.cause)
		g.steps[causeOf(p.cause)]++
	default:
		_, err := p.real.tryReceive()
		is(g, err, flow.ErrEmpty)
	}
}

func (g *program) link(a, b *party) {
	if a == b || a.peer.within(a, b) || b.peer.within(a, b) {
		return
	}
	testkit.OK(g, link(a.real, b.real))
	g.drop(a, b)
	left, right := a.peer, b.peer
	if left != nil {
		left.peer, left.cause = right, b.cause
	}
	if right != nil {
		right.peer, right.cause = left, a.cause
	}
	left.deliver(b.inbox...)
	right.deliver(a.inbox...)
	g.steps["link"]++
}

func (g *program) step() {
	if len(g.held) < 5 {
		g.create()
	}
	p, q := g.held[g.IntN(len(g.held))], g.held[g.IntN(len(g.held))]
	switch n := g.IntN(100); {
	case n < 30:
		g.send(p)
	case n < 70:
		g.receive(p)
	case n < 80:
		g.delegate(p, q)
	case n < 88:
		g.link(p, q)
	case n < 90:
		g.create()
	case n < 93 || p.peer == nil:
		g.leave(p)
	default:
		g.compareUnreceived(p)
	}
}

func (g *program) compareUnreceived(p *party) {
	if got, want := p.real.unreceived(), p.unreceived(); !slices.Equal(got, want) {
		g.Fatalf("unreceived: %q, want %q", got, want)
	}
}

func (g *program) leave(p *party) {
	g.compareUnreceived(p)
	e := endings[g.IntN(len(endings))]
	e.do(p.real)
	p.leave(e.want)
	g.drop(p)
}

func TestRandomProgramsAgreeWithTheModel(t *testing.T) {
	steps := map[string]int{}
	for seed := range uint64(100) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			noLeaks(t)
			g := &program{T: t, Rand: rand.New(rand.NewPCG(seed, 7)), steps: steps}
			for range 200 {
				g.step()
			}
			for len(g.held) > 0 {
				p := g.held[0]
				for range len(p.inbox) + 1 {
					g.receive(p)
				}
				g.leave(p)
			}
		})
	}
	t.Log(steps)
}

// forward moves a message by hand, if one can be moved at once.
func forward(from, to *holder) error {
	buf, err := to.Sender.Reserve()
	if err != nil {
		return err
	}
	item, err := from.Receiver.Take()
	if err != nil {
		return err
	}
	return errors.Join(to.Sender.Commit(copy(buf, item.Data), 0), from.Receiver.Release())
}

// Both outer ends talk while all those between them forward a little, change
// holder, and link at once. Then one leaves, and the other gets all it sent.
func TestNeighboursLinkAtOnce(t *testing.T) {
	const messages = 40
	for seed := range uint64(90) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			noLeaks(t)
			random := rand.New(rand.NewPCG(seed, 7))
			left, middles, right := chain(t, 2+random.IntN(6), 1+random.IntN(3))
			e, last := endings[seed%3], random.IntN(messages)
			var running sync.WaitGroup
			defer running.Wait()
			for _, m := range middles {
				forwards, moves := random.IntN(20), random.IntN(3)
				running.Go(func() {
					for i := range forwards {
						_ = forward(m[i%2], m[1-i%2]) // an error shows at the outer ends
					}
					for i := range moves {
						m[i] = m[i].moved()
					}
					if err := link(m[0], m[1]); err != nil {
						t.Error(err)
					}
				})
			}
			running.Go(func() {
				for i := range last {
					if err := left.send(strconv.Itoa(i)); err != nil {
						t.Error(err)
					}
					if got, err := left.receive(); got != strconv.Itoa(i) {
						t.Errorf("message %d is %q, %v", i, got, err)
					}
				}
				e.do(left)
			})
			running.Go(func() {
				var err error
				for i := 0; err == nil; i++ {
					err = right.send(strconv.Itoa(i))
				}
				if !errors.Is(err, e.want) {
					t.Errorf("sending stopped with %v, want %v", err, e.want)
				}
			})
			for i := range last {
				if got, err := right.receive(); got != strconv.Itoa(i) {
					t.Errorf("message %d is %q, %v", i, got, err)
				}
			}
			_, err := right.receive()
			is(t, err, e.want)
		})
	}
}
