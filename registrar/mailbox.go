package registrar

import (
	"cmp"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
)

const (
	// patience is how long an open waits for the other side to take its part.
	// That side may be stopped or hostile, and the mailbox works without it.
	patience = 100 * time.Millisecond
	// probeGap is the time between looks at something that no event announces.
	probeGap = 250 * time.Millisecond
)

// mailboxState is one writer's generation after another.
//
//	opening ──▶ current ──▶ previous ──▶ gone, once current has a value
type mailboxState struct {
	*entry
	writer                     *member // of opening if there is one, else of current
	opening, current, previous *generation
	lines                      uint32 // counts pages, so that each has its word on another cache line
}

// generation is one writer's data segment, and the readers' pages in it.
type generation struct {
	data     *segment
	seats    map[*member]*seat
	benched  map[*member]*seat    // restored seats that wait for room
	setbacks map[*member]*setback // readers that could not take their share
	since    time.Time
}

func newGeneration(data *segment) *generation {
	return &generation{data: data, seats: map[*member]*seat{}, benched: map[*member]*seat{}, setbacks: map[*member]*setback{}}
}

func (g *generation) latest() uint64 {
	seq, _ := mailbox.Latest(g.data.bytes())
	return seq
}

// valued returns the generation that has the last value, or nil.
func (b *mailboxState) valued() *generation {
	for _, g := range []*generation{b.current, b.previous} {
		if g != nil && g.latest() != 0 {
			return g
		}
	}
	return nil
}

func (b *mailboxState) writing() bool { return b.writer != nil && b.opening == nil }

func (b *mailboxState) admit(m *member) error {
	if m.role == pb.Role_ROLE_READER {
		return b.admitReader(m)
	}
	// A killed writer's lock may go before its connection is seen to close.
	if b.writing() && !b.current.data.file.Held(mailbox.WriterPlace, 1) {
		b.drop(b.writer, b.superseded())
	}
	if b.writer != nil {
		return b.inUse("writer", b.writer)
	}
	spec, err := b.shape(m.spec)
	if err != nil {
		return err
	}
	deed := &pb.Deed{Use: pb.Use_USE_DATA, Spec: spec, Generation: 1}
	if g := b.current; g != nil {
		// A hostile writer's count is cut down, so that numbers never wrap.
		begun := min(mailbox.WriterCounts(g.data.bytes()).Position.Get(), g.latest()+1, 1<<48)
		deed.Generation, deed.Base = g.data.deed.GetGeneration()+1, g.data.deed.GetBase()+begun
	}
	data, err := b.create(m, deed)
	if err != nil {
		return err
	}
	b.writer, b.opening = m, newGeneration(data)
	m.grant(data)
	return nil
}

// shape fills in what a writer has left to the policy and the defaults.
func (b *mailboxState) shape(asked *pb.Spec) (*pb.Spec, error) {
	declared := b.r.policy.Declared[b.name]
	if declared.Size != 0 && asked.GetSize() > declared.Size {
		return nil, errorf(pb.Reason_REASON_MISMATCH, "the policy declares %q with size %d; ask for no more than that, not %d",
			b.name, declared.Size, asked.GetSize())
	}
	waiting := int64(min(len(b.members)-1, wire.MaxReaders))
	return &pb.Spec{
		Size:    cmp.Or(asked.GetSize(), declared.Size, wire.DefaultSize),
		Readers: cmp.Or(max(asked.GetReaders(), declared.Readers), max(wire.DefaultReaders, waiting)),
		Type:    asked.GetType(),
	}, nil
}

func (b *mailboxState) taken(m *member, s *segment) {
	if m == b.writer && b.opening != nil && s == b.opening.data {
		b.promote(b.opening)
		b.opening = nil
	}
}

// promote makes g the generation that readers are given.
func (b *mailboxState) promote(g *generation) {
	if b.current != nil && b.current.latest() != 0 {
		b.previous, b.current = b.current, b.previous
	}
	b.retire(b.current)
	b.current, g.since = g, time.Now()
}

// retire takes a generation, or nil, away from everyone.
func (b *mailboxState) retire(g *generation) {
	if g == nil {
		return
	}
	for _, m := range b.members {
		b.unseat(g, m)
		m.revoke(g.data)
	}
	b.release(g.data)
}

func (b *mailboxState) refused(m *member, s *segment, why string) {
	switch {
	case m.role == pb.Role_ROLE_READER:
		b.readerRefused(m, s, why)
	case s.deed.GetUse() == pb.Use_USE_PAGE:
		b.writerRefused(s, why)
	default:
		b.drop(m, cannotUse(why))
	}
}

func (*mailboxState) released(*member, uint64) bool { return false }

func (b *mailboxState) leave(m *member) {
	if m == b.writer {
		b.retire(b.opening)
		b.writer, b.opening = nil, nil
	}
	for _, g := range []*generation{b.current, b.previous} {
		if g != nil {
			b.unseat(g, m)
			delete(g.setbacks, m)
		}
	}
}

func (b *mailboxState) settle() {
	b.reap()
	if b.previous != nil && b.current.latest() != 0 {
		b.retire(b.previous)
		b.previous = nil
	} else if b.previous != nil {
		b.lookAgain(4 * probeGap)
	}
	if seated := b.seatReaders(); b.writing() && !b.writer.status.ready {
		b.writer.tell(status{ready: seated || b.past(b.current.since.Add(patience))})
	}
}

// reap drops the absent members whose locks show that they are gone.
func (b *mailboxState) reap() {
	if !slices.ContainsFunc(b.members, (*member).absent) {
		return
	}
	for _, m := range slices.Clone(b.members) {
		switch seat := b.current.seats[m]; {
		case !m.absent():
		case m == b.writer && b.current.data.file.Held(mailbox.WriterPlace, 1),
			seat != nil && seat.page.file.Held(mailbox.ReaderPlace, 1):
			b.lookAgain(probeGap)
		default:
			b.drop(m, nil)
		}
	}
}

func (b *mailboxState) linger() time.Duration {
	if b.valued() == nil {
		return 0
	}
	return b.r.policy.Keep
}
