package registrar

import (
	"context"
	"math/rand/v2"
	"os"
	"testing"

	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

const fuzzPolicy = testkit.OpenPolicy + `
[[mailbox]]
name = "box"
readers = 2
reserve = { 1 = 1 }
[quota]
memory = "2MiB"
`

// FuzzAttach plays any sequence of opens, reports, departures, evictions and
// restarts, without gRPC so that each run is the same. The books must add up
// after each step, and be empty at the end.
func FuzzAttach(f *testing.F) {
	for seed := range byte(100) {
		steps := make([]byte, 1024)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(steps) // it never fails
		f.Add(steps)
	}
	f.Fuzz(func(t *testing.T, steps []byte) {
		before := descriptors()
		g := &game{T: t, tape: steps[:min(len(steps), 2048)], config: configure(t, fuzzPolicy)}
		g.start()
		for len(g.tape) > 0 {
			g.step(&g.players[g.next(len(g.players))])
			g.audit()
		}
		g.finish()
		if descriptors() > before {
			t.Fatalf("descriptors are left: %q", testkit.Descriptors(os.Getpid()))
		}
	})
}

type game struct {
	*testing.T
	tape
	config  Config
	r       *Registrar
	players [6]player
}

// player is a handle, and all that it was ever given.
type player struct {
	member *member
	caller *caller
	open   *pb.Open
	loot   []*segment
}

func (g *game) start() {
	g.r = run(g, g.config)
	g.r.mu.Lock()
	defer g.r.mu.Unlock()
	g.r.grace = grace{} // newcomers may overtake those who return
	for i := range g.players {
		g.players[i].member = nil
		g.players[i].caller = g.r.greet(shm.Credentials{UID: uint32(i % 2), PID: int32(i)}, connections, false)
	}
}

func (p *player) context() context.Context {
	return peer.NewContext(context.Background(), &peer.Peer{Addr: p.caller})
}

func (g *game) step(p *player) {
	s := service{Registrar: g.r}
	switch move := g.next(64); {
	case p.member == nil:
		g.join(p, p.open != nil && move%2 == 0)
	case move < 44:
		g.answer(p, move >= 40)
	case move < 52:
		g.leave(p)
	case move < 54:
		g.r.hear(p.member, &pb.Report{Done: g.next(2) == 0, Released: []uint64{g.anyLoot(p).id()}})
	case move < 56:
		_, _ = s.Evict(p.context(), &pb.EvictRequest{Name: p.open.GetName(), Pid: int32(g.next(len(g.players)))}) // it may find nobody
	case move < 57:
		_, _ = s.Remove(p.context(), &pb.RemoveRequest{Name: p.open.GetName(), Force: g.next(2) == 0}) // it may be in use
	case move < 62:
		_, _ = s.Inspect(p.context(), &pb.InspectRequest{Name: p.open.GetName()}) // it may be gone
		g.r.Snapshot()
	case move < 63:
		testkit.OK(g, g.r.Reload())
	default:
		testkit.OK(g, g.r.Close())
		g.start()
	}
}

// anyLoot returns something that a player has, or a segment of nothing.
func (g *game) anyLoot(p *player) *segment {
	if len(p.loot) == 0 {
		return new(segment)
	}
	return pick(&g.tape, p.loot...)
}

func (g *game) join(p *player, resume bool) {
	if !resume {
		role := pick(&g.tape, pb.Role_ROLE_WRITER, pb.Role_ROLE_READER, pb.Role_ROLE_READER, pb.Role_ROLE_PRODUCER,
			pb.Role_ROLE_CONSUMER, pb.Role_ROLE_LISTENER, pb.Role_ROLE_DIALER, pb.Role_ROLE_DIALER, pb.Role_ROLE_ENDPOINT)
		own := kindNames[roles[role].kind]
		p.open = &pb.Open{Role: role, Name: pick(&g.tape, own, own, own, "box"), Label: "fuzz", Layout: wire.Layout, Spec: pick(&g.tape,
			&pb.Spec{Size: 8, Readers: 1, Capacity: 2}, &pb.Spec{Size: 8, Capacity: 2}, nil, &pb.Spec{Size: 1 << 20},
			&pb.Spec{Size: 1, Capacity: 2, Type: &pb.Type{Kind: "uint8", Size: 1}}, &pb.Spec{Size: 8, Protocol: "!a. end"})}
	}
	open := proto.CloneOf(p.open)
	if open.Resume = resume; resume {
		loot := pick(&g.tape, p, p, p, &g.players[0]).loot
		for _, s := range loot[max(len(loot)-g.next(5), 0):] {
			if answer := g.r.deposit(p.caller, s.file); answer[0] == wire.OK {
				open.Held = append(open.Held, &pb.Share{Deed: s.encoded, Ticket: answer[1:]})
			}
		}
	}
	p.member, _ = g.r.join(p.context(), open) // a refusal leaves it nil
}

// answer takes the next update as a client would, or refuses parts of it.
func (g *game) answer(p *player, fussy bool) {
	update := g.r.nextUpdate(p.member)
	if update == nil {
		return
	}
	report := &pb.Report{Done: true, Refused: map[uint64]string{}}
	for _, share := range update.GetGranted() {
		s := &segment{deed: new(pb.Deed), encoded: share.GetDeed()}
		testkit.OK(g, proto.Unmarshal(s.encoded, s.deed))
		_, files := g.r.fetch(p.caller, ticket(share.GetTicket()))
		if len(files) == 0 || fussy && g.next(2) == 0 {
			shm.CloseAll(files)
			report.Refused[s.id()] = pick(&g.tape, "", "no")
			continue
		}
		s.file, p.loot = files[0], append(p.loot, s)
		g.use(p.open.GetRole(), s)
	}
	if fussy && g.next(2) == 0 { // the world moves on before the answer
		g.leave(&g.players[g.next(len(g.players))])
	}
	if p.member != nil {
		g.r.hear(p.member, report)
	}
}

func (g *game) use(role pb.Role, s *segment) {
	size := wire.Bytes(s.deed)
	switch data := s.deed.GetUse() == pb.Use_USE_DATA; {
	case data && role == pb.Role_ROLE_READER:
		if err := s.file.Check(size, shm.Closed); err != nil {
			g.Fatalf("a reader got a segment that is not closed: %v", err)
		}
	case data:
		testkit.OK(g, s.file.Allocate(size))
		memory, err := s.file.Map(size, true)
		testkit.OK(g, err)
		defer memory.Retire()
		if w := mailbox.NewWriter(memory, wire.Geometry(s.deed.GetSpec())); g.next(2) == 0 {
			w.Publish(1, 1)
		}
		_, _ = s.file.Hold(pick(&g.tape, mailbox.WriterPlace, 9)) // without its place it seems dead
	case size > 0:
		_ = s.file.Allocate(size) // it may be sealed
		_, _ = s.file.Hold(mailbox.ReaderPlace)
	}
}

func (g *game) leave(p *player) {
	g.r.mu.Lock()
	defer g.r.mu.Unlock()
	if m := p.member; m != nil && !m.left {
		m.entry.drop(m, nil)
		m.entry.settle()
	}
	p.member = nil
}

func (g *game) audit() {
	r := g.r
	r.mu.Lock()
	defer r.mu.Unlock()
	var counted, booked struct{ memory, usersMemory, slots, names, rings int64 }
	for _, e := range r.entries {
		for _, s := range e.segments {
			if counted.memory += int64(wire.Bytes(s.deed)); s.deed.GetUse() == pb.Use_USE_RING {
				counted.rings++
			}
		}
		for _, m := range e.members {
			if !m.absent() {
				counted.slots++
			}
		}
		if e.creator != nil {
			counted.names++
		}
	}
	counted.usersMemory, booked.memory, booked.rings = counted.memory, r.memory, int64(len(r.rings))
	for _, a := range r.accounts {
		booked.usersMemory += a.memory
		booked.slots += a.used[slots]
		booked.names += a.names
	}
	if counted != booked || len(r.deposits) > 0 {
		g.Fatalf("counted %+v, but the books say %+v, with %d deposits", counted, booked, len(r.deposits))
	}
	for _, h := range r.tickets {
		if h.member.left {
			g.Fatal("a ticket has outlived its member")
		}
	}
}

func (g *game) finish() {
	for i := range g.players {
		g.leave(&g.players[i])
		for _, s := range g.players[i].loot {
			s.close()
		}
	}
	for _, info := range g.r.Snapshot().GetInfos() {
		_, _ = service{Registrar: g.r}.Remove(g.players[0].context(), &pb.RemoveRequest{Name: info.GetName(), Force: true}) // it may have expired
	}
	g.audit()
	if left := g.r.Snapshot(); left.GetMemoryBytes()+g.r.inUse(slots)+g.r.inUse(introductions) != 0 {
		g.Fatalf("%d introductions are left, and %v", g.r.inUse(introductions), left)
	}
	testkit.OK(g, g.r.Close())
}
