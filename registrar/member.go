package registrar

import (
	"errors"
	"slices"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// member is one handle. The kinds say what it should hold and know, and it is
// sent the difference, one update at a time. So a member that is stopped costs
// one update however much changes, and holds up nobody.
type member struct {
	id       uint64
	entry    *entry
	role     pb.Role
	caller   *caller // nil while absent
	process  *pb.Process
	spec     *pb.Spec
	typeHash uint64
	encloses bool // it has asked for enclosures

	holds        map[uint64]*hold
	queued       []*hold
	revoked      []uint64
	asked        []*hold // granted by the update that awaits its answer
	awaiting     bool
	status, told status
	news         chan struct{}

	left     bool
	farewell error // why, if it did not ask to
	gone     chan struct{}
}

// status is pb.Status in a form that is cheap to compare.
type status struct {
	ready, writerAlive bool
	seated             uint64
	reason             pb.Reason
	problem            string
}

// with returns s with err as its problem.
func (s status) with(err error) status {
	if e, ok := errors.AsType[*wire.Error](err); ok {
		s.reason, s.problem = e.GetReason(), e.GetMessage()
	}
	return s
}

func (s status) asProblem() *pb.Problem {
	if s.problem == "" {
		return nil
	}
	return &pb.Problem{Reason: s.reason, Message: s.problem}
}

// hold is a member's share of a segment.
//
//	queued ──▶ sent ──▶ taken
//	   ▲         └────▶ declined
//	   └──────────────────┘
type hold struct {
	member  *member
	segment *segment
	stage   stage
	ticket  ticket
}

type stage int

const (
	unheld stage = iota
	queued
	sent
	taken
	declined
)

func newMember(c *caller, open *pb.Open) *member {
	m := absentee(open.GetRole(), &pb.Process{Uid: c.UID, Pid: c.PID, Label: open.GetLabel()})
	m.caller, m.spec, m.typeHash = c, open.GetSpec(), hashOf(open.GetSpec().GetType())
	m.encloses = open.GetEnclose()
	return m
}

// absentee returns a member that is known only by the memory that it holds.
func absentee(role pb.Role, p *pb.Process) *member {
	return &member{role: role, process: p, holds: map[uint64]*hold{}, news: make(chan struct{}, 1), gone: make(chan struct{})}
}

func (m *member) absent() bool { return m.caller == nil }

func (m *member) poke() {
	select {
	case m.news <- struct{}{}:
	default:
	}
}

// tell sets what the member should know. It never stops being ready.
func (m *member) tell(s status) {
	if s.ready = s.ready || m.status.ready; s != m.status {
		m.status = s
		m.poke()
	}
}

func (m *member) stageOf(s *segment) stage {
	if h := m.holds[s.id()]; h != nil {
		return h.stage
	}
	return unheld
}

// grant offers a segment, unless it is on its way or taken.
func (m *member) grant(s *segment) {
	h := m.holds[s.id()]
	if h == nil {
		h = &hold{member: m, segment: s}
		m.holds[s.id()] = h
	} else if h.stage != declined { // a declined one is reused, so that a revocation still reaches it
		return
	}
	h.stage = queued
	m.queued = append(m.queued, h)
	m.poke()
}

// has records a segment that the member brought with it.
func (m *member) has(s *segment) { m.holds[s.id()] = &hold{member: m, segment: s, stage: taken} }

// revoke tells the member to let go of a segment.
func (m *member) revoke(s *segment) {
	h := m.holds[s.id()]
	if h == nil {
		return
	}
	delete(m.holds, s.id())
	delete(m.entry.r.tickets, h.ticket)
	if h.stage == queued {
		m.queued = slices.DeleteFunc(m.queued, func(q *hold) bool { return q == h })
	}
	if h.stage != queued || h.ticket != (ticket{}) { // it has heard of it
		m.revoked = append(m.revoked, s.id())
		m.poke()
	}
}

// nextUpdate returns what the member has not been told, if it is its turn.
func (r *Registrar) nextUpdate(m *member) *pb.Update {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m.left || m.awaiting || r.stopping || len(m.queued)+len(m.revoked) == 0 && m.status == m.told {
		return nil
	}
	s := m.status
	update := &pb.Update{
		Revoked: m.revoked,
		Status:  &pb.Status{Ready: s.ready, WriterAlive: s.writerAlive, Seated: s.seated, Problem: s.asProblem()},
	}
	for _, h := range m.queued {
		t := newTicket()
		h.stage, h.ticket, r.tickets[t] = sent, t, h
		update.Granted = append(update.Granted, &pb.Share{Deed: h.segment.encoded, Ticket: t[:]})
		m.enclose(h)
	}
	m.asked, m.awaiting, m.told = m.queued, true, s
	m.queued, m.revoked = nil, nil
	return update
}
