package registrar

import (
	"runtime"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
)

// maxShown is the most of a last value that Inspect copies.
const maxShown = 64 << 10

func (b *mailboxState) describe(info *pb.Info, d detail) func() {
	g := b.current
	if g == nil {
		declared := b.r.policy.Declared[b.name]
		info.Spec = &pb.Spec{Size: declared.Size, Readers: declared.Readers}
		return nil
	}
	geometry := wire.Geometry(g.data.deed.GetSpec())
	latest, buffer := mailbox.Latest(g.data.bytes())
	info.Spec, info.Generation, info.Seals = g.data.deed.GetSpec(), g.data.deed.GetGeneration(), sealsOf(g.data)
	info.WriterAlive, info.SlotsUsed = b.writing(), int64(len(g.seats))
	for i := 0; d.buffers && i < geometry.Readers+2; i++ {
		info.Buffers = append(info.Buffers, &pb.Buffer{Index: int64(i), Latest: latest != 0 && i == buffer})
	}
	for i, m := range b.members {
		shown := info.Members[i]
		if m == b.writer && b.writing() {
			countInto(shown, g.data)
		}
		s := g.seats[m]
		if s == nil {
			continue
		}
		counts := countInto(shown, s.page)
		// One that has read nothing is behind by what came since it joined.
		shown.Lag = latest - min(latest, max(counts.Position.Get(), max(s.joined, 1)-1))
		if held := counts.Holding.Get() - 1; held < uint64(len(info.Buffers)) {
			info.Buffers[held].Holders = append(info.Buffers[held].Holders, m.id)
		}
	}

	last := b.valued()
	if last == nil {
		return nil
	}
	data := last.data
	info.Seq, info.AgeNs = data.deed.GetBase()+last.latest(), ageOf(int64(mailbox.WriterCounts(data.bytes()).Stamp.Get()))
	if !d.value {
		return nil
	}
	return func() {
		if v, length, ok := mailbox.Peek(data.bytes(), wire.Geometry(data.deed.GetSpec()), maxShown); ok {
			info.LastValue, info.LastLength = v.Data, int64(length)
		}
		runtime.KeepAlive(data)
	}
}
