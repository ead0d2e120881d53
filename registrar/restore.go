package registrar

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// grace is the time after a restart in which newcomers let the clients of the
// earlier registrar go first. It lasts while those keep coming.
type grace struct{ began, until time.Time }

const (
	minGrace = 500 * time.Millisecond
	maxGrace = 5 * time.Second
)

func (g *grace) begin(now time.Time) { g.began, g.until = now, now.Add(minGrace) }

func (g *grace) extend(now time.Time) {
	if until := now.Add(minGrace / 2); now.Before(g.until) && until.After(g.until) && until.Sub(g.began) < maxGrace {
		g.until = until
	}
}

// awaitGrace holds back a newcomer until what it would clash with has had its
// chance to return. It lets go of the mutex meanwhile.
func (r *Registrar) awaitGrace(ctx context.Context, open *pb.Open) error {
	for !open.GetResume() && ctx.Err() == nil {
		e, until := r.entries[open.GetName()], r.grace.until
		switch open.GetRole() {
		case pb.Role_ROLE_DIALER, pb.Role_ROLE_ENDPOINT:
			return nil
		case pb.Role_ROLE_READER: // it would follow a late writer anyway
			until = r.grace.began.Add(minGrace)
		default:
			if latest := r.grace.began.Add(maxGrace); time.Now().Before(latest) && r.awaited(open.GetName(), callerOf(ctx)) {
				until = latest
			}
		}
		// One that shares a name need only find its memory restored.
		if time.Now().After(until) || e != nil && len(e.segments) > 0 && !roles[open.GetRole()].exclusive() {
			return nil
		}
		r.mu.Unlock()
		time.Sleep(wire.Retry / 10)
		r.mu.Lock()
	}
	return ctx.Err()
}

// exclusive reports whether a name has room for only one member of this role.
func (ri roleInfo) exclusive() bool { return ri.founds && ri.kind != pb.Kind_KIND_QUEUE }

// ownSegment makes sure that a descriptor is a memfd that a registrar under our
// uid made. It returns an open file of our own, free of the client's locks.
func ownSegment(brought *shm.File) (*shm.File, string, error) {
	// Seals first: on anything but a memfd, the other calls could block.
	if _, err := brought.Seals(); err != nil {
		return nil, "", errors.New("that descriptor is not a segment")
	}
	name, uid, err := brought.Origin()
	if err != nil || uid != os.Geteuid() || !strings.HasPrefix(name, "mailboxd:") {
		return nil, "", errors.New("that segment was not made by a mailboxd of this user")
	}
	file, err := brought.Reopen(true)
	return file, name, err
}

// authenticate returns the segments that a returning client holds, oldest first.
func (r *Registrar) authenticate(c *caller, open *pb.Open) (held []*segment, err error) {
	if len(open.GetHeld()) > 0 && !open.GetResume() || len(open.GetHeld()) > wire.MaxReaders+8 {
		return nil, errorf(pb.Reason_REASON_INVALID, "the client brought segments that it cannot have")
	}
	for _, share := range open.GetHeld() {
		s, bad := r.redeem(c, share)
		if bad == nil && s.deed.GetName() != open.GetName() && open.GetRole() != pb.Role_ROLE_ENDPOINT {
			bad = errorf(pb.Reason_REASON_INVALID, "the client brought a segment of another name")
		}
		if s != nil {
			held = append(held, s)
		}
		err = cmp.Or(err, bad) // and go on, so that no deposit is left
	}
	if err != nil {
		discardUnadopted(r, held)
		return nil, err
	}
	slices.SortFunc(held, func(a, b *segment) int { return cmp.Compare(a.deed.GetBornNs(), b.deed.GetBornNs()) })
	return held, nil
}

// redeem checks one deposit against its deed. It may return a segment to close
// along with an error.
func (r *Registrar) redeem(c *caller, share *pb.Share) (*segment, error) {
	var t ticket
	copy(t[:], share.GetTicket())
	r.mu.Lock()
	d := r.deposits[t]
	if d == nil || !d.caller.is(c) {
		r.mu.Unlock()
		return nil, errorf(pb.Reason_REASON_RESOURCES, "%v", wire.ErrStale)
	}
	r.withdraw(t)
	r.mu.Unlock()

	s := &segment{deed: new(pb.Deed), encoded: share.GetDeed(), file: d.file}
	deed, seals := s.deed, shm.Sized
	if proto.Unmarshal(s.encoded, deed) != nil || r.memfdName(deed.GetName(), s.encoded) != d.name || !plausible(deed) {
		return s, errorf(pb.Reason_REASON_INVALID, "the client brought a segment that does not match its deed")
	}
	if deed.GetBornNs() >= r.started {
		return s, errorf(pb.Reason_REASON_EVICTED, "evicted: this handle of %q lost its connection to mailboxd; open it again", deed.GetName())
	}
	switch deed.GetUse() {
	case pb.Use_USE_DATA, pb.Use_USE_RING:
		seals = shm.Closed
	case pb.Use_USE_QUEUE:
		seals = shm.Shared
	default:
	}
	if err := s.file.Check(wire.Bytes(deed), seals); err != nil {
		return s, errorf(pb.Reason_REASON_INVALID, "%v", err)
	}
	var err error
	if s.memory, err = s.file.Map(wire.Bytes(deed), false); err != nil {
		return s, outOfResources(err)
	}
	s.typeHash = hashOf(deed.GetSpec().GetType())
	return s, nil
}

// plausible reports whether a registrar could have issued a deed. Its hash has
// proved that already, except against a process under the registrar's own uid.
func plausible(d *pb.Deed) bool {
	spec := d.GetSpec()
	if d.GetLayout() != wire.Layout || wire.CheckSpec(spec) != nil || wire.CheckLabel(d.GetOwner().GetLabel()) != nil {
		return false
	}
	switch d.GetUse() {
	case pb.Use_USE_DATA:
		return spec.GetSize() > 0 && spec.GetReaders() > 0
	case pb.Use_USE_QUEUE, pb.Use_USE_RING:
		return spec.GetSize() > 0 && spec.GetCapacity() > 0
	default:
		return d.GetUse() == pb.Use_USE_PAGE
	}
}

func discardUnadopted(r *Registrar, held []*segment) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range held {
		if s.payer == nil {
			s.close()
		}
	}
}

// restore takes a member back, and revokes what it holds that is of no more use.
func (r *Registrar) restore(m *member, held []*segment) error {
	r.grace.extend(time.Now())
	if err := m.entry.state.restore(m, held); err != nil {
		return err
	}
	for _, s := range held {
		if m.stageOf(s) == unheld {
			m.revoked = append(m.revoked, s.id())
		}
	}
	m.entry.founded = m.entry.founded || len(held) > 0
	m.tell(status{ready: true})
	return nil
}

// adopt makes a segment that a client brought the entry's own, whatever the
// quota: the memory exists already. Its counters start from zero here, as a
// restarted exporter's should.
func (e *entry) adopt(s *segment) *segment {
	e.own(s)
	s.flows.add(s, -1)
	return s
}

// madeFor reports whether a segment of this use was issued to m's user.
func (s *segment) madeFor(m *member, use pb.Use) bool {
	return s.deed.GetUse() == use && s.deed.GetOwner().GetUid() == m.process.GetUid()
}

// superseded is the farewell of a member that came back too late.
func (e *entry) superseded() error {
	return errorf(pb.Reason_REASON_EVICTED, "evicted: %q was opened anew while this process was out of touch with mailboxd; open it again", e.name)
}
