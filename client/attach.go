package client

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// run keeps the handle's membership, with one registrar after another.
func (h *handle) run() {
	defer h.cancel()
	defer close(h.done)
	defer h.client.forget(h)
	for resume := false; ; resume = true {
		err := h.converse(resume)
		h.mu.Lock()
		ready, spoilt := h.ready, h.spoilt
		h.mu.Unlock()
		refusal := wire.Refusal(err)
		switch {
		case !ready && refusal != nil:
			h.opened <- h.blame(cmp.Or(spoilt, public(refusal)))
			return
		case !ready:
			h.opened <- h.blame(explainUnreachable(h.client.socket, err))
			return
		case refusal != nil && (!resume || !transient(refusal)):
			h.end(cmp.Or(spoilt, public(refusal)))
			return
		case h.failure.Load() != nil, resume && !pause(h.ctx, wire.Retry):
			return
		}
	}
}

// transient reports whether a registrar that will not take a handle back now
// may do so later. Meanwhile the handle works as it does with no registrar.
func transient(refusal *wire.Error) bool {
	return errors.Is(refusal, ErrQuota) || errors.Is(refusal, ErrResources)
}

// converse is one stream, from its Open to the error that ends it.
func (h *handle) converse(resume bool) error {
	ctx, cancel := context.WithCancel(h.ctx)
	defer cancel()
	arrived := func() {}
	if resume {
		select {
		case h.client.returning <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
		arrived = sync.OnceFunc(func() { <-h.client.returning })
		defer arrived()
	}
	stream, err := h.client.rpc.Attach(ctx, grpc.WaitForReady(resume))
	if err != nil {
		return err
	}
	request := h.request
	if resume {
		if request, err = h.bringBack(); err != nil {
			return h.askWhy(ctx, err)
		}
	}
	h.reached.Store(true)
	if err := h.begin(stream, request); err != nil {
		return err
	}
	defer func() {
		cancel() // ends a Send that holds the mutex
		h.sending.Lock()
		defer h.sending.Unlock()
		h.stream = nil
	}()
	for {
		update, err := stream.Recv()
		if err != nil {
			return err
		}
		arrived()
		h.report(h.apply(update))
		h.announce(update.GetStatus())
	}
}

// askWhy finds out whether the desk failed because this user is no longer let in.
func (h *handle) askWhy(ctx context.Context, err error) error {
	if _, denied := h.client.rpc.Hello(ctx, &pb.HelloRequest{Layouts: []uint32{wire.Layout}}); denied != nil {
		return denied
	}
	return err
}

func (h *handle) begin(stream pb.Registrar_AttachClient, request *pb.Open) error {
	h.sending.Lock()
	defer h.sending.Unlock()
	if err := h.err(); err != nil {
		return err
	}
	h.stream = stream
	_ = stream.Send(&pb.Report{Open: request}) // Recv has the cause of a failure
	return nil
}

// report sends to the present registrar, if there is one. It is safe anywhere.
func (h *handle) report(r *pb.Report) {
	h.sending.Lock()
	defer h.sending.Unlock()
	if h.stream != nil && r != nil {
		_ = h.stream.Send(r) // Recv has the cause of a failure
	}
}

// bringBack deposits the handle's segments with a new registrar.
func (h *handle) bringBack() (*pb.Open, error) {
	request := proto.CloneOf(h.request)
	request.Resume = true
	h.mu.Lock()
	shares := slices.Collect(maps.Values(h.shares))
	h.spoilt = nil
	h.mu.Unlock()
	for _, s := range shares {
		ticket, err := h.client.desk.Deposit(s.file)
		if err != nil {
			return nil, err
		}
		request.Held = append(request.Held, &pb.Share{Deed: s.encoded, Ticket: ticket})
	}
	return request, nil
}

// locked runs f under the mutex, unless the handle is closed.
func (h *handle) locked(f func()) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	err := h.err()
	if err == nil {
		f()
	}
	return err
}

// apply acts on an update, and returns the answer, or nil once closed.
func (h *handle) apply(update *pb.Update) *pb.Report {
	report := &pb.Report{Done: true, Refused: map[uint64]string{}}
	_ = h.locked(func() {
		h.spoilt = nil
		for _, id := range update.GetRevoked() {
			h.holder.drop(id)
			if s := h.shares[id]; s != nil {
				s.file.Close() // its memory is the holder's to retire
				delete(h.shares, id)
			}
		}
	})
	for _, granted := range update.GetGranted() {
		s := &share{deed: new(pb.Deed), encoded: granted.GetDeed()}
		err := h.take(s, granted.GetTicket())
		switch {
		case err == nil:
		case errors.Is(err, errSlow), errors.Is(err, wire.ErrStale):
			report.Refused[s.id()] = ""
		default:
			report.Refused[s.id()] = strings.ToValidUTF8(err.Error(), "?")
			_ = h.locked(func() { h.spoilt = cmp.Or(h.spoilt, shm.Shortage(err)) })
		}
	}
	if h.locked(func() { h.holder.settle(update.GetStatus()) }) != nil {
		return nil
	}
	return report
}

func (h *handle) take(s *share, ticket []byte) (err error) {
	if err := cmp.Or(proto.Unmarshal(s.encoded, s.deed), h.err()); err != nil {
		return err
	}
	if s.file, err = h.client.desk.Fetch(ticket); err != nil {
		return err
	}
	closed := h.locked(func() {
		if err = h.holder.take(s); err == nil && s.size() > 0 {
			h.shares[s.id()] = s
		}
	})
	if err = cmp.Or(closed, err); err != nil {
		s.close()
	}
	return err
}

// announce passes a status on to the opener and the waiters.
func (h *handle) announce(status *pb.Status) {
	var problem error
	if p := status.GetProblem(); p != nil {
		problem = &wire.Error{Problem: p}
		h.problem.Store(&problem)
	} else {
		h.problem.Store(nil)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if status.GetReady() && !h.ready {
		h.ready = true
		h.opened <- h.blame(problem)
	}
	h.notify()
}
