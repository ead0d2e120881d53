package mbctl

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/client"
	pb "github.com/mailboxd/mailboxd/proto"
)

const (
	// typePatience is how long output waits for the registrar, which may be
	// stopped while values flow.
	typePatience = 500 * time.Millisecond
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

// at returns the type of the payload that lay at place, or nil for none.
func (w *typeWatch) at(place uintptr) *pb.Type {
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
		info, err := w.inspect(context.Background(), w.name) // a message in hand outlasts Ctrl-C
		if errors.Is(err, client.ErrDenied) {
			info = new(pb.Info)
		}
		answer <- info
	}()
	select {
	case info := <-answer:
		w.answer = nil
		w.learn(info, place)
	case <-time.After(typePatience):
		w.retry = time.Now().Add(patience)
	}
	return w.current
}

func (w *typeWatch) learn(info *pb.Info, place uintptr) {
	switch {
	case info == nil:
		w.retry = time.Now().Add(typeRetry)
	case info.GetName() == "": // denied
		w.off, w.current = true, nil
	case describesValue(info):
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
