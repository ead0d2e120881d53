package client

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// follower is a reader's holder: it hands each new generation to the hot path,
// and releases the old ones once the hot path is done with them.
type follower struct {
	reader      *Reader
	generations []*generation // oldest first
	newest      int64         // when the last generation offered was born
	// writer is the newest data segment, while the registrar says it has a writer.
	writer atomic.Pointer[shm.File]

	sweeper *time.Timer
	pause   time.Duration
}

// generation is a reader's share of one writer's tenure.
type generation struct {
	data, page *share
	source     *mailbox.Source // nil until it is offered
}

func (g *generation) retire() {
	g.data.memory.Retire()
	if g.page != nil {
		g.page.memory.Retire()
	}
}

func (f *follower) take(s *share) error {
	if s.deed.GetUse() == pb.Use_USE_DATA {
		err := s.mapToRead(mailbox.Format())
		if err == nil {
			f.generations = append(f.generations, &generation{data: s})
		}
		return err
	}
	i := slices.IndexFunc(f.generations, func(g *generation) bool { return g.data.id() == s.deed.GetParent() && g.source == nil })
	if s.deed.GetUse() != pb.Use_USE_PAGE || i < 0 {
		return s.unexpected()
	}
	err := errors.Join(s.hold(mailbox.ReaderPlace), s.mapToWrite())
	if err == nil {
		f.generations[i].page = s
	}
	return err
}

// drop releases a generation that was never offered. One that was stays mapped
// for as long as it has the reader's value.
func (f *follower) drop(id uint64) {
	f.generations = slices.DeleteFunc(f.generations, func(g *generation) bool {
		if g.data.id() != id {
			return false
		}
		if f.writer.CompareAndSwap(g.data.file, nil); g.source == nil {
			g.retire()
		}
		return g.source == nil
	})
}

func (f *follower) settle(status *pb.Status) {
	for i, g := range f.generations {
		if g.page != nil {
			// One that came before it with no page is there for its last value.
			for _, older := range f.generations[:i+1] {
				f.offer(older)
			}
		}
	}
	var writer *shm.File
	for _, g := range f.generations {
		if g.source == nil || g.page == nil || f.reader.h.shares[g.data.id()] != g.data {
			continue
		}
		alive := status.GetWriterAlive() && g.data.deed.GetBornNs() == f.newest && status.GetProblem().GetReason() != pb.Reason_REASON_MISMATCH
		if alive {
			writer = g.data.file
		}
		// A writer that is gone for sure reuses no buffer, and needs no polling.
		if g.page.id() == status.GetSeated() || !alive && !g.data.file.Held(mailbox.WriterPlace, 1) {
			g.source.Seated()
		}
	}
	f.writer.Store(writer)
	f.pause = wire.Retry / 4
	f.sweep()
}

func (f *follower) offer(g *generation) {
	deed := g.data.deed
	if g.source != nil || deed.GetBornNs() <= f.newest {
		return
	}
	var page *shm.Mapping
	var line uint
	if g.page != nil {
		page, line = g.page.memory, g.page.line()
	} else {
		page = shm.Heap(mailbox.PageSize)
	}
	g.source, f.newest = mailbox.NewSource(g.data.memory, wire.Geometry(deed.GetSpec()), page, line, deed.GetBase()), deed.GetBornNs()
	f.reader.core.Offer(g.source)
	f.reader.stir()
}

// sweep releases what the hot path is done with. That makes no call to say so,
// so this looks again, less and less often, while an old generation remains.
func (f *follower) sweep() {
	f.generations = slices.DeleteFunc(f.generations, func(g *generation) bool {
		done := g.source != nil && g.source.Done()
		if done {
			g.retire()
		}
		return done
	})
	if f.sweeper != nil {
		f.sweeper.Stop()
	}
	if len(f.generations) > 1 {
		f.pause = min(2*f.pause, 5*time.Second)
		f.sweeper = time.AfterFunc(f.pause, func() { _ = f.reader.h.locked(f.sweep) })
	}
}

func (f *follower) writerAlive() bool {
	for {
		data := f.writer.Load()
		alive := data != nil && data.Held(mailbox.WriterPlace, 1)
		if f.writer.Load() == data { // else it may have been closed under the call
			return alive
		}
	}
}

func (f *follower) release(error) {
	f.reader.stir()
	f.writer.Store(nil)
	for _, g := range f.generations {
		g.retire()
	}
	f.generations = nil
	f.sweep()
}
