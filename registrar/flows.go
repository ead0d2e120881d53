package registrar

import (
	"cmp"
	"maps"
	"slices"

	"github.com/mailboxd/mailboxd/channel"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
)

// flows is the totals of one label. They outlive its members, so that a counter
// never falls when a process restarts.
type flows struct{ sent, received *stats.Totals }

func (e *entry) flowsOf(label string) *flows {
	if e.flows[label] == nil && len(e.flows) >= wire.MaxFlows {
		label = wire.OtherLabel
	}
	if e.flows[label] == nil {
		e.flows[label] = new(flows)
	}
	return e.flows[label]
}

// counts returns the counters that a segment has.
func (s *segment) counts() (sent, received *stats.Block) {
	switch s.deed.GetUse() {
	case pb.Use_USE_DATA:
		return mailbox.WriterCounts(s.bytes()), nil
	case pb.Use_USE_PAGE:
		counts := mailbox.ReaderCounts(s.bytes(), uint(s.deed.GetLine()))
		if s.sends {
			return counts, nil
		}
		return nil, counts
	case pb.Use_USE_RING:
		st := channel.Inspect(s.bytes())
		return st.Sent, st.Received
	default:
		return nil, nil
	}
}

// add adds a segment's counters, or with a sign of -1 takes them off. It
// replaces the totals, so a copy of f is free to change.
func (f *flows) add(s *segment, sign int) {
	sent, received := s.counts()
	f.sent, f.received = sum(f.sent, sent, uint64(sign)), sum(f.received, received, uint64(sign))
}

func sum(before *stats.Totals, b *stats.Block, sign uint64) *stats.Totals {
	if b == nil {
		return before
	}
	var n stats.Totals
	n.Add(b)
	t := *cmp.Or(before, new(stats.Totals))
	t.Messages += sign * n.Messages
	t.Bytes += sign * n.Bytes
	t.Skipped += sign * n.Skipped
	t.Faults += sign * n.Faults
	t.LatencySum += sign * n.LatencySum
	for i := range t.Buckets {
		t.Buckets[i] += sign * n.Buckets[i]
	}
	return &t
}

func (e *entry) describeFlows() (sent, received []*pb.Flow) {
	now := map[*flows]*flows{}
	for _, f := range e.flows {
		now[f] = new(*f)
	}
	for _, s := range e.segments {
		now[s.flows].add(s, 1)
	}
	for _, label := range slices.Sorted(maps.Keys(e.flows)) {
		f := now[e.flows[label]]
		if f.sent != nil {
			sent = append(sent, &pb.Flow{Label: label, Counters: counters(f.sent, false)})
		}
		if f.received != nil {
			received = append(received, &pb.Flow{Label: label, Counters: counters(f.received, true)})
		}
	}
	return sent, received
}

func counters(t *stats.Totals, timed bool) *pb.Counters {
	c := &pb.Counters{Messages: t.Messages, Bytes: t.Bytes, Skipped: t.Skipped, Faults: t.Faults}
	if timed {
		c.LatencySumNs, c.LatencyBuckets = t.LatencySum, slices.Clone(t.Buckets[:])
	}
	return c
}

// countInto shows a segment's counters as a member's, and returns the block of
// its receiving side if it has one, else of its sending side.
func countInto(m *pb.Member, s *segment) *stats.Block {
	sent, received := s.counts()
	if sent != nil {
		m.Sent = counters(sum(nil, sent, 1), false)
	}
	if received != nil {
		m.Received, m.AgeNs = counters(sum(nil, received, 1), true), ageOf(int64(received.Stamp.Get()))
	}
	return cmp.Or(received, sent)
}
