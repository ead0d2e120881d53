package registrar

import (
	"cmp"
	"runtime"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/queue"
	"github.com/mailboxd/mailboxd/shm"
)

// queueState is one segment that all members write, and a page for each
// member's counters.
type queueState struct {
	*entry
	data  *segment // nil while only consumers with no wishes have come
	pages map[*member]*segment
}

func (q *queueState) admit(m *member) error {
	if len(q.members) > queue.MaxMembers {
		return errorf(pb.Reason_REASON_NO_SLOT, "%q has %d members, which is all that a queue takes; close one", q.name, queue.MaxMembers)
	}
	// A consumer that asks for no shape leaves it to the producer, so that the
	// order in which they start does not matter.
	shapes := m.spec.GetCapacity() != 0 || m.spec.GetSize() != 0 && m.spec.GetType() == nil
	if q.data != nil || m.role == pb.Role_ROLE_CONSUMER && !shapes {
		return nil
	}
	data, err := q.create(m, &pb.Deed{Use: pb.Use_USE_QUEUE, Spec: withSlots(m.spec, 0, 4096)})
	if err != nil {
		return err
	}
	head, err := data.file.Map(shm.Line, true)
	if err == nil {
		queue.Format().Put(head.Bytes())
		head.Retire()
		err = data.file.Seal(shm.Shared)
	}
	if err != nil {
		q.release(data)
		return outOfResources(err)
	}
	q.data = data
	return nil
}

func (q *queueState) restore(m *member, held []*segment) error {
	for _, s := range held {
		switch {
		case s.deed.GetUse() == pb.Use_USE_QUEUE:
			if q.data == nil {
				q.data = q.adopt(s)
			} else if q.data.id() != s.id() {
				return q.superseded()
			}
			m.has(q.data)
		case s.madeFor(m, pb.Use_USE_PAGE) && q.pages[m] == nil && q.segments[s.id()] == nil:
			s.sends = m.role == pb.Role_ROLE_PRODUCER
			q.pages[m] = q.adopt(s)
			m.has(s)
		}
	}
	return nil
}

func (*queueState) taken(*member, *segment)                     {}
func (*queueState) released(*member, uint64) bool               { return false }
func (q *queueState) refused(m *member, _ *segment, why string) { q.drop(m, cannotUse(why)) }

func (q *queueState) leave(m *member) {
	q.release(q.pages[m])
	delete(q.pages, m)
}

func (q *queueState) settle() {
	for _, m := range slices.Clone(q.members) {
		if q.data == nil {
			m.tell(status{ready: true})
		} else if err := q.serve(m); err != nil {
			q.drop(m, err)
		}
	}
}

func (q *queueState) serve(m *member) error {
	if q.pages[m] == nil {
		if err := cmp.Or(checkType(m, q.data), q.checkShape(m.spec)); err != nil {
			return err
		}
		page, err := q.create(m, &pb.Deed{Use: pb.Use_USE_PAGE, Parent: q.data.id()})
		if err != nil {
			return err
		}
		page.sends, q.pages[m] = m.role == pb.Role_ROLE_PRODUCER, page
	}
	m.grant(q.data)
	m.grant(q.pages[m])
	m.tell(status{ready: m.stageOf(q.pages[m]) == taken})
	return nil
}

func (q *queueState) checkShape(asked *pb.Spec) error {
	is := q.data.deed.GetSpec()
	if asked.GetSize() > is.GetSize() || !unsetOr(asked.GetCapacity(), is.GetCapacity()) {
		return errorf(pb.Reason_REASON_MISMATCH,
			"the queue %q has size %d and capacity %d, not size %d and capacity %d; ask for the same or for 0, or remove it with mbctl rm",
			q.name, is.GetSize(), is.GetCapacity(), cmp.Or(asked.GetSize(), is.GetSize()), cmp.Or(asked.GetCapacity(), is.GetCapacity()))
	}
	return nil
}

func summarize(data *segment) queue.Summary {
	// One that lacks pages is new or spoilt, and looking would allocate them here.
	if !data.file.Allocated() {
		return queue.Summary{}
	}
	defer runtime.KeepAlive(data)
	return queue.Summarize(data.bytes(), wire.Slots(data.deed.GetSpec()), func(place int) bool { return data.file.Held(place, 1) })
}

// linger keeps messages for good, and the count of lost ones for a while.
func (q *queueState) linger() time.Duration {
	if q.data == nil {
		return 0
	}
	// A member of an earlier registrar's may be stopped, and yet to come back.
	if q.data.file.Held(0, queue.MaxMembers) {
		q.lookAgain(probeGap)
		return forever
	}
	switch sum := summarize(q.data); {
	case sum.Depth > 0:
		return forever
	case sum.Lost > 0:
		return q.r.policy.Keep
	}
	return 0
}

func (q *queueState) describe(info *pb.Info, _ detail) func() {
	data := q.data
	if data == nil {
		return nil
	}
	info.Spec, info.Seals = data.deed.GetSpec(), sealsOf(data)
	places := map[int]*pb.Member{}
	for i, m := range q.members {
		if page := q.pages[m]; page != nil {
			places[int(countInto(info.Members[i], page).Holding.Get())-1] = info.Members[i]
		}
	}
	return func() {
		sum := summarize(data)
		info.Depth, info.Lost, info.AgeNs = int64(sum.Depth), sum.Lost, ageOf(sum.Oldest)
		for _, place := range sum.Holders {
			m := places[place]
			if m == nil { // stopped since before we started, so all we know is its lock
				m = &pb.Member{Absent: true}
				info.Members = append(info.Members, m)
			}
			m.Holding, m.Blocking = true, place == sum.Blocker
		}
	}
}
