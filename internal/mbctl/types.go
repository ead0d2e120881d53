package mbctl

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

const (
	// typePatience is how long output waits, once, for a registrar that may
	// be stopped while values flow.
	typePatience = time.Second
	// typeRetry is the pause after a question that got no answer.
	typeRetry = time.Second
)

// typeWatch follows the type of a name's payloads. Only a new writer changes it,
// and a new writer has new buffers. So it asks the registrar about each buffer
// that it has not seen, and a steady stream costs no call.
type typeWatch struct {
	*control
	name string
	off  bool

	current    *pb.Type
	generation uint64
	known      map[uintptr]bool
	answer     chan *pb.Info // while a question is open; nil comes for a failure
	retry      time.Time
}

// at returns the type of message seq, which lay at place, or nil for none.
func (w *typeWatch) at(place uintptr, seq uint64) *pb.Type {
	if w.off || w.known[place] {
		return w.current
	}
	if len(w.answer) > 0 { // it came late, and may be about an earlier writer
		w.answer = nil
	}
	if w.answer != nil || time.Now().Before(w.retry) {
		return w.current
	}
	answer := make(chan *pb.Info, 1)
	w.answer = answer
	go func() {
		// With no deadline: the question stays open for as long as the registrar is stopped.
		info, err := w.rpc.Inspect(context.Background(), &pb.InspectRequest{Name: w.name})
		if refusal := wire.Refusal(err); refusal != nil && errors.Is(refusal, client.ErrDenied) {
			info = new(pb.Info)
		}
		answer <- info
	}()
	select {
	case info := <-answer:
		w.answer = nil
		w.learn(info, place, seq)
	case <-time.After(typePatience):
	}
	return w.current
}

func (w *typeWatch) learn(info *pb.Info, place uintptr, seq uint64) {
	switch {
	case info == nil:
		w.retry = time.Now().Add(typeRetry)
	case info.GetName() == "": // denied
		w.off, w.current = true, nil
	case describesValue(info) || seq > info.GetSeq(): // a reader gets a value before the registrar can see it
		if w.known == nil || info.GetGeneration() != w.generation {
			w.known = map[uintptr]bool{}
		}
		w.current, w.generation, w.known[place] = info.GetSpec().GetType(), info.GetGeneration(), true
	}
}

// describesValue reports whether an inspected name's spec is that of its
// messages. Until a new writer publishes, the value is its predecessor's.
func describesValue(info *pb.Info) bool {
	return info.GetKind() != pb.Kind_KIND_MAILBOX || slices.ContainsFunc(info.GetBuffers(), (*pb.Buffer).GetLatest)
}
