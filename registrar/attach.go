package registrar

import (
	"context"

	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// Attach is the life of one handle. This goroutine sends, and may block on a
// client that does not read. Another receives, and ends the membership.
func (s service) Attach(stream pb.Registrar_AttachServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	m, err := s.join(stream.Context(), first.GetOpen())
	if err != nil {
		return err
	}
	s.running.Go(func() {
		for {
			report, err := stream.Recv()
			if err != nil {
				break
			}
			s.hear(m, report)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if !m.left && !s.stopping {
			m.entry.drop(m, nil)
			m.entry.settle()
		}
	})
	for {
		select {
		case <-m.news:
			if update := s.nextUpdate(m); update != nil {
				if err := stream.Send(update); err != nil {
					return err
				}
			}
		case <-m.gone:
			return m.farewell
		case <-stream.Context().Done():
			return stream.Context().Err()
		}
	}
}

func checkOpen(open *pb.Open) error {
	if _, ok := roles[open.GetRole()]; !ok {
		return errorf(pb.Reason_REASON_UNSUPPORTED, "mailboxd %s has no role %d; upgrade it", wire.Version(), open.GetRole())
	}
	if open.GetRole() != pb.Role_ROLE_ENDPOINT || open.GetName() != wire.PairName {
		if err := wire.CheckName(open.GetName()); err != nil {
			return err
		}
	}
	if err := checkLayout(open.GetLayout()); err != nil {
		return err
	}
	if err := wire.CheckLabel(open.GetLabel()); err != nil {
		return err
	}
	// A spec is kept and passed on, so it must hold nothing that goes unchecked.
	_ = protorange.Range(open.ProtoReflect(), func(v protopath.Values) error {
		if message, ok := v.Index(-1).Value.Interface().(protoreflect.Message); ok {
			message.SetUnknown(nil)
		}
		return nil
	})
	return wire.CheckSpec(open.GetSpec())
}

// join is the one way in, for every role.
func (r *Registrar) join(ctx context.Context, open *pb.Open) (*member, error) {
	c := callerOf(ctx)
	if err := checkOpen(open); err != nil {
		return nil, err
	}
	held, err := r.authenticate(c, open)
	if err != nil {
		return nil, err
	}
	defer discardUnadopted(r, held)
	m := newMember(c, open)

	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.awaitGrace(ctx, open); err != nil {
		return nil, err
	}
	name := r.listedName(c, open)
	if err := r.permit(c, m.role, name); err != nil {
		return nil, err
	}
	if err := r.claim(c, slots); err != nil {
		return nil, err
	}
	e, err := r.entryFor(c, m.role, name)
	if err != nil {
		r.unclaim(c, slots)
		return nil, err
	}
	defer e.settle()
	e.add(m)
	if open.GetResume() {
		err = r.restore(m, held)
	} else {
		err = e.state.admit(m)
	}
	if err != nil {
		e.drop(m, err)
		return nil, err
	}
	e.founded = e.founded || roles[m.role].founds
	return m, nil
}

// listedName returns the name to list a handle under. An endpoint's sockets are
// its permission, so its name is a mere claim, believed where the policy would
// let it listen or dial.
func (r *Registrar) listedName(c *caller, open *pb.Open) string {
	name := open.GetName()
	if open.GetRole() != pb.Role_ROLE_ENDPOINT {
		return name
	}
	if e := r.entries[name]; e != nil && e.kind != pb.Kind_KIND_CHANNEL ||
		!r.policy.Allows(c.Credentials, policy.Listen, name) && !r.policy.Allows(c.Credentials, policy.Dial, name) {
		return wire.PairName
	}
	return name
}

// hear acts on a report.
func (r *Registrar) hear(m *member, report *pb.Report) {
	r.mu.Lock()
	asked, answered := m.asked, m.awaiting && report.GetDone()
	r.mu.Unlock()

	var err error
	if !answered && (report.GetDone() || len(report.GetReleased()) == 0 || m.role != pb.Role_ROLE_LISTENER) {
		err = errorf(pb.Reason_REASON_INVALID, "evicted: the client sent a report out of turn")
	}
	for _, h := range asked {
		if _, refused := report.GetRefused()[h.segment.id()]; answered && !refused && err == nil {
			err = h.segment.verify(m.role)
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	e := m.entry
	if m.left || r.stopping {
		return
	}
	changed := answered || err != nil
	for _, id := range report.GetReleased() {
		changed = e.state.released(m, id) || changed
	}
	if changed {
		defer e.settle()
	}
	if err != nil {
		e.evict(m, err)
	}
	if !answered || m.left {
		return
	}
	m.asked, m.awaiting = nil, false
	m.poke()
	for _, h := range asked {
		delete(r.tickets, h.ticket)
		if m.left || m.holds[h.segment.id()] != h {
			continue // revoked meanwhile
		}
		if why, refused := report.GetRefused()[h.segment.id()]; refused {
			h.stage = declined
			e.state.refused(m, h.segment, why[:min(len(why), 300)])
		} else {
			h.stage = taken
			e.state.taken(m, h.segment)
		}
	}
}
