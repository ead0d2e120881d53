package registrar

import (
	"log/slog"
	"math"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// state is what differs between the kinds. Events only record what happened;
// settle follows them, and works out what each member should now hold and know.
type state interface {
	// admit takes in a new member, and restore one from an earlier registrar.
	admit(m *member) error
	restore(m *member, held []*segment) error
	// taken, refused and released are a member's word on a segment.
	taken(m *member, s *segment)
	refused(m *member, s *segment, why string)
	released(m *member, id uint64) (known bool)
	leave(m *member)
	settle()
	// linger returns how long to keep the entry once it has no members.
	linger() time.Duration
	// describe fills in its part of info, whose Members match the entry's. What
	// may take long it leaves to a function that runs without the mutex, or nil.
	describe(info *pb.Info, d detail) func()
}

const forever = time.Duration(math.MaxInt64)

// entry is a name.
type entry struct {
	r       *Registrar
	name    string
	kind    pb.Kind
	state   state
	founded bool     // see roleInfo
	creator *account // nil where the policy made it
	witness int32    // as noted in the lock file

	members  []*member // oldest first
	segments map[uint64]*segment
	flows    map[string]*flows // by label, for segments that are gone

	vacant  time.Time // since when it has had no members
	alarm   *time.Timer
	alarmAt time.Time
}

var kindNames = map[pb.Kind]string{pb.Kind_KIND_MAILBOX: "mailbox", pb.Kind_KIND_QUEUE: "queue", pb.Kind_KIND_CHANNEL: "channel"}

var kindOpeners = map[pb.Kind]string{
	pb.Kind_KIND_MAILBOX: "OpenWriter or OpenReader; mbctl pub or echo",
	pb.Kind_KIND_QUEUE:   "OpenProducer or OpenConsumer; mbctl queue",
	pb.Kind_KIND_CHANNEL: "Listen or Dial",
}

func (r *Registrar) newEntry(name string, kind pb.Kind, creator *account) *entry {
	e := &entry{r: r, name: name, kind: kind, creator: creator, segments: map[uint64]*segment{}, flows: map[string]*flows{}}
	switch kind {
	case pb.Kind_KIND_MAILBOX:
		e.state = &mailboxState{entry: e}
	case pb.Kind_KIND_QUEUE:
		e.state = &queueState{entry: e, pages: map[*member]*segment{}}
	default:
		e.state = &channelState{entry: e, rings: map[*member]*segment{}, dials: map[*member]*call{}, calls: map[uint64]*call{}}
	}
	if creator != nil {
		creator.names++
	}
	r.entries[name] = e
	return e
}

// declare makes the entries that the policy names.
func (r *Registrar) declare() {
	for name := range r.policy.Declared {
		if r.entries[name] == nil {
			r.newEntry(name, pb.Kind_KIND_MAILBOX, nil)
		}
	}
}

func (e *entry) declared() bool {
	_, ok := e.r.policy.Declared[e.name]
	return ok && e.kind == pb.Kind_KIND_MAILBOX
}

// entryFor finds or makes the entry for a role.
func (r *Registrar) entryFor(c *caller, role pb.Role, name string) (*entry, error) {
	kind, e, a := roles[role].kind, r.entries[name], c.process.account
	if e != nil && e.kind == kind {
		return e, nil
	}
	otherKind := func(is, wanted pb.Kind) error {
		return errorf(pb.Reason_REASON_MISMATCH, "%q is a %s, not a %s; open it as one (%s), or use another name",
			name, kindNames[is], kindNames[wanted], kindOpeners[is])
	}
	if e != nil && (e.founded || e.declared() || !roles[role].founds) {
		return nil, otherKind(e.kind, kind)
	}
	if name == wire.PairName {
		a = nil
	} else if limit := r.policy.Quota(c.UID).Mailboxes; a.names >= limit {
		return nil, r.overQuota(c.UID, "mailboxes", "uid %d has created %d names", c.UID, a.names)
	}
	if e != nil {
		e.clear(otherKind(kind, e.kind))
	}
	return r.newEntry(name, kind, a), nil
}

func (e *entry) add(m *member) *member {
	e.r.lastID++
	m.id, m.entry = e.r.lastID, e
	e.members, e.vacant = append(e.members, m), time.Time{}
	return m
}

// drop ends a membership. The member's stream ends with farewell.
func (e *entry) drop(m *member, farewell error) {
	if m.left {
		return
	}
	m.left, m.farewell = true, farewell
	e.members = slices.DeleteFunc(e.members, func(o *member) bool { return o == m })
	e.state.leave(m)
	for _, h := range m.asked {
		delete(e.r.tickets, h.ticket)
	}
	if !m.absent() {
		e.r.unclaim(m.caller, slots)
	}
	close(m.gone)
}

// evict is drop against the member's will.
func (e *entry) evict(m *member, why error) {
	e.r.warn("evicted", slog.String("name", e.name), slog.String("member", describeProcess(m)), slog.String("error", why.Error()))
	e.drop(m, why)
}

// settle follows every change to an entry.
func (e *entry) settle() {
	if e.r.stopping || e.r.entries[e.name] != e {
		return
	}
	e.state.settle()
	if e.noteWitness(); len(e.members) > 0 || e.declared() {
		return
	}
	if e.vacant.IsZero() {
		e.vacant = time.Now()
	}
	if linger := e.state.linger(); linger != forever && e.past(e.vacant.Add(linger)) {
		e.remove()
		if _, declared := e.r.policy.Declared[e.name]; declared {
			e.r.declare()
		}
	}
}

// past reports whether a time has come. If not, settle runs again when it does.
func (e *entry) past(t time.Time) bool {
	wait := time.Until(t)
	if wait > 0 && (e.alarm == nil || t.Before(e.alarmAt)) {
		e.stopAlarm()
		var alarm *time.Timer
		alarm = time.AfterFunc(wait, func() {
			e.r.mu.Lock()
			defer e.r.mu.Unlock()
			if e.alarm == alarm {
				e.alarm = nil
				e.settle()
			}
		})
		e.alarm, e.alarmAt = alarm, t
	}
	return wait <= 0
}

// lookAgain runs settle after a while, for what no event announces.
func (e *entry) lookAgain(after time.Duration) { e.past(time.Now().Add(after)) }

func (e *entry) stopAlarm() {
	if e.alarm != nil {
		e.alarm.Stop()
		e.alarm = nil
	}
}

// clear evicts all members, and removes the entry.
func (e *entry) clear(why error) {
	for len(e.members) > 0 {
		e.evict(e.members[len(e.members)-1], why)
	}
	e.noteWitness()
	e.remove()
}

func (e *entry) remove() {
	e.stopAlarm()
	for _, s := range e.segments {
		e.release(s)
	}
	if e.creator != nil {
		e.creator.names--
	}
	delete(e.r.entries, e.name)
}

// inUse refuses a second member of a role that a name has room for once.
func (e *entry) inUse(role string, first *member) error {
	return errorf(pb.Reason_REASON_IN_USE, "%q has a %s already: %s; stop it, use another name, or run mbctl evict", e.name, role, describeProcess(first))
}

// cannotUse is the farewell of a member that refused what it cannot do without.
func cannotUse(why string) error {
	return errorf(pb.Reason_REASON_RESOURCES, "the client could not use its share: %s", why)
}
