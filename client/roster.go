package client

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/mailbox"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// roster is a writer's holder: it seats and unseats readers in the background.
type roster struct {
	h        *handle
	core     *mailbox.Writer
	geometry mailbox.Geometry

	seats   map[uint64]seat
	leavers []*shm.Mapping // pages that the hot path may not know are gone
	sealing map[uint64]chan sealed
	sealers atomic.Int32
	changed bool
}

type seat struct {
	*mailbox.Seat
	page *shm.Mapping
}

// sealed is the outcome of sealPage.
type sealed struct {
	page *shm.Mapping
	err  error
}

// errSlow asks the registrar to offer a share again later.
var errSlow = errors.New("not yet")

// sealPatience is how long one reader may keep the others from being seated.
const sealPatience = 100 * time.Millisecond

// maxSealers bounds the threads that readers can keep stuck in sealPage.
const maxSealers = 256

func newRoster(h *handle) *roster {
	return &roster{h: h, seats: map[uint64]seat{}, sealing: map[uint64]chan sealed{}}
}

func (r *roster) take(s *share) error {
	switch {
	case s.deed.GetUse() == pb.Use_USE_DATA && r.core == nil:
		if err := errors.Join(s.hold(mailbox.WriterPlace), s.mapToWrite()); err != nil {
			return err
		}
		r.geometry = wire.Geometry(s.deed.GetSpec())
		r.core = mailbox.NewWriter(s.memory, r.geometry)
		return nil
	case s.deed.GetUse() == pb.Use_USE_PAGE && r.core != nil:
		return r.seat(s)
	}
	return s.unexpected()
}

func (r *roster) seat(s *share) error {
	// A registrar that has just restarted may not know of all our readers, and
	// one too many would leave no buffer free.
	if len(r.seats) >= r.geometry.Readers {
		return fmt.Errorf("all %d reader slots are taken", r.geometry.Readers)
	}
	outcome := r.sealing[s.id()]
	if outcome == nil {
		if r.sealers.Load() >= maxSealers {
			return errSlow
		}
		file, err := s.file.Dup()
		if err != nil {
			return err
		}
		outcome = make(chan sealed, 1)
		r.sealing[s.id()] = outcome
		r.sealers.Add(1)
		go func() {
			defer r.sealers.Add(-1)
			page, err := sealPage(file)
			file.Close()
			outcome <- sealed{page, err}
		}()
	}
	select {
	case got := <-outcome:
		delete(r.sealing, s.id())
		if got.err != nil {
			got.page.Retire()
			return got.err
		}
		r.seats[s.id()], r.changed = seat{mailbox.NewSeat(got.page, s.line()), got.page}, true
		return nil
	case <-time.After(sealPatience):
		return errSlow
	}
}

// sealPage maps a reader's page, and makes sure that the reader can no longer
// take the memory from under it. The reader can make these calls block.
func sealPage(file *shm.File) (*shm.Mapping, error) {
	page, err := file.Map(mailbox.PageSize, true)
	if err != nil {
		return nil, err
	}
	_ = file.Seal(shm.Closed) // it fails if the seals are final; Check says if they will do
	if err := file.Check(mailbox.PageSize, shm.Closed); err != nil {
		return page, err
	}
	return page, page.Populate()
}

func (r *roster) drop(id uint64) {
	if outcome := r.sealing[id]; outcome != nil {
		delete(r.sealing, id)
		go func() { (<-outcome).page.Retire() }()
	}
	if s, ok := r.seats[id]; ok {
		s.Evict()
		delete(r.seats, id)
		r.leavers, r.changed = append(r.leavers, s.page), true
	}
}

func (r *roster) settle(*pb.Status) {
	if !r.changed {
		return
	}
	seats := make([]*mailbox.Seat, 0, len(r.seats))
	for _, s := range r.seats {
		seats = append(seats, s.Seat)
	}
	r.core.Seat(seats)
	r.retireLeavers()
	r.changed = false
}

func (r *roster) retireLeavers() {
	for _, page := range r.leavers {
		page.Retire()
	}
	r.leavers = nil
}

// release lets go of the pages before the handle lets go of the data, so that a
// FinishWrite that is under way delivers no buffer that was never filled.
func (r *roster) release(error) {
	for _, s := range r.seats {
		s.page.Retire()
	}
	r.retireLeavers()
	clear(r.seats)
	for id := range r.sealing {
		r.drop(id)
	}
}
