package registrar

import (
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
)

// restore rebuilds a mailbox from whoever comes back first. The others are
// absent members until they come back too, or their locks show them gone.
func (b *mailboxState) restore(m *member, held []*segment) error {
	for _, s := range held {
		if s.deed.GetUse() != pb.Use_USE_DATA {
			continue
		}
		if g := b.restoreGeneration(s); g != nil && checkType(m, g.data) == nil {
			m.has(g.data)
		}
	}
	if m.role == pb.Role_ROLE_WRITER {
		switch g := b.current; {
		case g == nil || m.stageOf(g.data) != taken || !g.data.madeFor(m, pb.Use_USE_DATA):
			return b.superseded()
		case b.writer == nil:
		case b.writer.absent():
			b.drop(b.writer, nil)
		default:
			return b.inUse("writer", b.writer)
		}
		b.writer = m
	}
	for _, s := range held {
		if g := b.generation(s.deed.GetParent()); g != nil && s.deed.GetUse() == pb.Use_USE_PAGE && m.stageOf(g.data) == taken {
			if m != b.writer && g == b.current && mailbox.Unseated(s.bytes(), uint(s.deed.GetLine())) {
				return errorf(pb.Reason_REASON_EVICTED, "evicted from %q while this process was out of touch with mailboxd; open it again to go on", b.name)
			}
			b.restorePage(m, g, s)
		}
	}
	if b.writing() && !b.writer.absent() {
		b.vet()
	}
	return nil
}

// vet makes the seats that the writer did not bring compete for the room that is
// left: a reader can bring back any page that it ever had.
func (b *mailboxState) vet() {
	g := b.current
	vouched := func(s *seat) bool { return b.writer.stageOf(s.page) != unheld }
	room := b.roomBeside(g, vouched)
	for _, m := range b.members {
		switch s := g.seats[m]; {
		case s == nil || vouched(s):
		case room.check(m) == nil:
			room.occupy(m)
		default: // it keeps its page: a reader can join a generation only once
			delete(g.seats, m)
			g.benched[m] = s
		}
	}
}

func (b *mailboxState) generation(id uint64) *generation {
	for _, g := range []*generation{b.current, b.previous} {
		if g != nil && g.data.id() == id {
			return g
		}
	}
	return nil
}

// restoreGeneration returns nil for a generation that is too old to matter.
func (b *mailboxState) restoreGeneration(data *segment) *generation {
	if b.segments[data.id()] != nil {
		return b.generation(data.id())
	}
	g := newGeneration(data)
	newerThan := func(o *generation) bool { return o == nil || data.deed.GetBornNs() > o.data.deed.GetBornNs() }
	switch {
	case newerThan(b.current):
		if b.writing() {
			b.drop(b.writer, b.superseded())
		}
		b.promote(g)
		if b.writer == nil && data.file.Held(mailbox.WriterPlace, 1) {
			b.writer = b.add(absentee(pb.Role_ROLE_WRITER, data.deed.GetOwner()))
		}
	case newerThan(b.previous) && b.current.latest() == 0 && g.latest() != 0:
		b.retire(b.previous)
		b.previous = g
	default:
		return nil
	}
	b.adopt(data)
	return g
}

func (b *mailboxState) restorePage(m *member, g *generation, page *segment) {
	reader, s := g.seatOf(page)
	switch {
	case s == nil && b.segments[page.id()] != nil:
		return
	case m == b.writer && s == nil:
		s = &seat{page: b.adopt(page)}
		g.seats[b.add(absentee(pb.Role_ROLE_READER, page.deed.GetOwner()))] = s
	case m == b.writer:
	case g.seats[m] != nil || !page.madeFor(m, pb.Use_USE_PAGE) || s != nil && !reader.absent():
		return
	case s == nil:
		s = &seat{page: b.adopt(page)}
		g.seats[m] = s
	default:
		delete(g.seats, reader)
		b.drop(reader, nil)
		g.seats[m] = s
	}
	m.has(s.page)
}
