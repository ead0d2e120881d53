package registrar

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// seat is a reader's slot in a generation. The reader maps the page first, then
// the writer maps it, seals it and puts it on its roster.
type seat struct {
	page    *segment
	since   time.Time
	joined  uint64  // the writer's sequence number at that time
	setback setback // the writer could not take the page
}

// setback is a failure. Unless final, it gets more tries, each after longer.
type setback struct {
	err   error
	pause time.Duration
	until time.Time
	final bool
}

func (s *setback) suffer(err error) {
	s.pause = min(max(2*s.pause, wire.Retry), 5*time.Second)
	s.err, s.until = err, time.Now().Add(s.pause)
}

// room is the reader slots that are free, and the reservations not yet taken up.
type room struct {
	name            string
	capacity, free  int64
	reserved        map[uint32]int64
	reservedInTotal int64
}

func (b *mailboxState) emptyRoom(capacity int64) *room {
	r := &room{name: b.name, capacity: capacity, free: capacity, reserved: maps.Clone(b.r.policy.Declared[b.name].Reserved)}
	for _, n := range r.reserved {
		r.reservedInTotal += n
	}
	return r
}

// roomBeside returns the room that some of a generation's seats leave.
func (b *mailboxState) roomBeside(g *generation, counts func(*seat) bool) *room {
	r := b.emptyRoom(g.data.deed.GetSpec().GetReaders())
	for m, s := range g.seats {
		if counts(s) {
			r.occupy(m)
		}
	}
	return r
}

func (r *room) occupy(m *member) {
	r.free--
	if uid := m.process.GetUid(); r.reserved[uid] > 0 {
		r.reserved[uid]--
		r.reservedInTotal--
	}
}

func (r *room) check(m *member) error {
	switch {
	case r.free <= 0:
		return errorf(pb.Reason_REASON_NO_SLOT, "all %d reader slots of %q are taken; close a reader, or give the mailbox more (Spec.Readers, mbctl pub --readers)",
			r.capacity, r.name)
	case r.free <= r.reservedInTotal && r.reserved[m.process.GetUid()] == 0:
		return errorf(pb.Reason_REASON_NO_SLOT, "the free reader slots of %q are reserved for other users; close a reader, or raise readers in the policy", r.name)
	}
	return nil
}

// admitReader bounds the readers that wait for a first writer. Once there is a
// generation, seatReaders decides.
func (b *mailboxState) admitReader(m *member) error {
	if b.current != nil {
		return nil
	}
	room := b.emptyRoom(cmp.Or(b.r.policy.Declared[b.name].Readers, wire.MaxReaders))
	for _, other := range b.members {
		if other != m && other.role == pb.Role_ROLE_READER {
			room.occupy(other)
		}
	}
	return room.check(m)
}

// seatReaders moves each reader on towards a seat in the current generation,
// oldest first. It reports whether all that can have one are on the roster.
func (b *mailboxState) seatReaders() (all bool) {
	g := b.current
	var room *room
	if g != nil {
		room = b.roomBeside(g, func(*seat) bool { return true })
	}
	all = true
	for _, m := range slices.Clone(b.members) {
		if m.role != pb.Role_ROLE_READER || m.absent() {
			continue
		}
		if g == nil {
			m.tell(status{ready: true})
			continue
		}
		st := status{ready: true, writerAlive: b.writing()}
		if g.seats[m] == nil {
			if err := b.seat(m, room); err != nil {
				if m.status.ready {
					m.tell(st.with(err))
				} else { // its open fails, so only readers that are open wait
					b.drop(m, err)
				}
				continue
			}
		}
		s := g.seats[m]
		switch {
		case m.stageOf(s.page) != taken:
			st.ready, all = false, false
		case !b.writing():
		case b.writer.stageOf(s.page) == taken:
			st.seated = s.page.id()
		default:
			if !b.writer.absent() && b.past(s.setback.until) {
				b.writer.grant(s.page)
			}
			st = st.with(s.setback.err)
			st.ready = m.status.ready || s.setback.err != nil || b.past(s.since.Add(patience))
			all = all && s.setback.err != nil
		}
		m.tell(st)
	}
	return all
}

// seat gives a reader the current generation and a page in it.
func (b *mailboxState) seat(m *member, room *room) error {
	g := b.current
	if s := g.setbacks[m]; s != nil && (s.final || !b.past(s.until)) {
		return s.err
	}
	if err := checkType(m, g.data); err != nil {
		g.setbacks[m] = &setback{err: err, final: true}
		return err
	}
	// With no writer to vouch for restored seats, they must not crowd out one
	// that is reserved.
	unvouched := b.writer == nil || b.writer.absent()
	if err := room.check(m); err != nil && (!unvouched || room.reserved[m.process.GetUid()] == 0) {
		return err
	}
	if s := g.benched[m]; s != nil {
		delete(g.benched, m)
		room.occupy(m)
		g.seats[m] = s
		return nil
	}
	b.lines++
	page, err := b.create(m, &pb.Deed{Use: pb.Use_USE_PAGE, Parent: g.data.id(), Line: b.lines})
	if err != nil {
		b.setBack(m, err)
		return err
	}
	room.occupy(m)
	g.seats[m] = &seat{page: page, since: time.Now(), joined: g.latest()}
	if old := b.previous; old != nil && g.setbacks[m] == nil && checkType(m, old.data) == nil {
		m.grant(old.data) // for its last value
	}
	m.grant(g.data)
	m.grant(page)
	return nil
}

func (b *mailboxState) setBack(m *member, err error) {
	s := cmp.Or(b.current.setbacks[m], new(setback))
	s.suffer(err)
	b.current.setbacks[m] = s
	b.past(s.until)
}

// unseat frees a reader's slot. The writer tells the reader, in its page,
// before it reuses the buffer that the reader holds.
func (b *mailboxState) unseat(g *generation, m *member) {
	s := cmp.Or(g.seats[m], g.benched[m])
	if s == nil {
		return
	}
	delete(g.seats, m)
	delete(g.benched, m)
	m.revoke(s.page)
	if b.writer != nil {
		b.writer.revoke(s.page)
	}
	b.release(s.page)
}

func (b *mailboxState) readerRefused(m *member, s *segment, why string) {
	g := b.current
	if s != g.data && s.deed.GetParent() != g.data.id() {
		return // it can do without an older generation
	}
	b.unseat(g, m)
	m.revoke(g.data)
	b.setBack(m, errorf(pb.Reason_REASON_RESOURCES, "this reader could not join the writer of %q: %s", b.name, why))
}

// writerRefused arranges another try. With no reason, the writer was just slow.
func (b *mailboxState) writerRefused(page *segment, why string) {
	var err error
	if why != "" {
		err = errorf(pb.Reason_REASON_RESOURCES, "the writer of %q could not seat this reader: %s", b.name, why)
	}
	if _, s := b.current.seatOf(page); s != nil {
		s.setback.suffer(err)
	}
}

func (g *generation) seatOf(page *segment) (*member, *seat) {
	for m, s := range g.seats {
		if s.page.id() == page.id() {
			return m, s
		}
	}
	return nil, nil
}
