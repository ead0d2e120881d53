package bench

import (
	"errors"
	"fmt"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/shm"
)

// Roles returns mailboxd's side of the Scenarios. The peers' harnesses have the
// same roles, step for step.
func Roles() map[string]Role {
	return map[string]Role{
		"ping": ping, "poll": poll, "publish": publish, "hold": hold,
		"produce": produce, "consume": consume, "call": call, "link": link,
	}
}

const (
	// pause comes before each send to a sleeper, so that it has fallen asleep.
	pause = 50_000
	// greetings are untimed round trips, which show that both sides are attached.
	greetings = 3
	// queueCapacity is the most that iceoryx allows, and about what a socket holds.
	queueCapacity = 256
)

// wire is one side of a ping-pong.
type wire interface {
	send(v uint64)
	receive() uint64
}

func greet(to wire) {
	for range greetings {
		to.send(1)
		to.receive()
	}
}

// converse plays ping-pong. Worker 0 leads and measures.
func converse(w *Worker, to wire) {
	switch {
	case w.Index != 0 && w.Sleep != 0:
		for {
			to.receive()
			to.send(afterPause())
		}
	case w.Index != 0:
		for {
			to.send(to.receive())
		}
	case w.Sleep != 0:
		greet(to)
		timeWakes(w, to)
	default:
		greet(to)
		var v uint64
		w.Time(func() {
			v++
			if to.send(v); to.receive() != v {
				panic("a wrong echo")
			}
		})
	}
}

func afterPause() uint64 {
	for until := shm.Now() + pause; ; {
		if now := shm.Now(); now >= until {
			return uint64(now)
		}
	}
}

// timeWakes records the time from the other side's clock read to ours.
func timeWakes(w *Worker, to wire) {
	warm, end := w.Window()
	waits, switches := 0, ThreadUsage().Nvcsw
	for now := int64(0); now < end; waits++ {
		to.send(afterPause())
		sent := to.receive()
		if now = shm.Now(); now >= warm {
			w.Histogram.Record(now - int64(sent))
		}
	}
	w.Report(Figures{"slept": 100 * float64(ThreadUsage().Nvcsw-switches) / float64(waits)})
}

// mailboxes is a wire of one mailbox each way.
type mailboxes struct {
	*Worker
	out *client.Writer
	in  *client.Reader
}

func openMailboxes(w *Worker) *mailboxes {
	c := w.Connect()
	return &mailboxes{
		Worker: w,
		out:    Must(c.OpenWriter(w.Context, fmt.Sprint("ping", w.Index), client.Spec{Size: w.Size, Readers: 1})),
		in:     Must(c.OpenReader(w.Context, fmt.Sprint("ping", 1-w.Index))),
	}
}

func (b *mailboxes) send(v uint64) {
	Put(b.out.StartWrite(), v)
	Check(b.out.FinishWrite(b.Size))
}

func (b *mailboxes) receive() uint64 {
	if b.Sleep != 0 {
		Check(b.in.Wait(b.Context))
	}
	for {
		if m, ok := b.in.StartRead(); ok && m.Fresh {
			v := Get(m.Data)
			b.in.FinishRead()
			return v
		}
		b.in.FinishRead()
	}
}

func ping(w *Worker) {
	b := openMailboxes(w)
	w.Ready()
	converse(w, b)
}

func poll(w *Worker) {
	b := openMailboxes(w)
	w.Ready()
	greet(b)
	w.Time(func() {
		in := b.in
		for range w.Batch {
			if m, ok := in.StartRead(); !ok || m.Fresh {
				panic("the poll was not empty")
			}
			in.FinishRead()
		}
	})
}

// Topic is the mailbox of the roles publish and hold.
const Topic = "topic"

// publish writes to a mailbox of Count slots. It has a value before it is ready.
func publish(w *Worker) {
	out := Must(w.Connect().OpenWriter(w.Context, Topic, client.Spec{Size: w.Size, Readers: w.Count}))
	Check(out.Publish(make([]byte, w.Size)))
	w.Ready()
	var v uint64
	w.Time(func() {
		for range w.Batch {
			v++
			Put(out.StartWrite(), v)
			Check(out.FinishWrite(w.Size))
		}
	})
}

// hold keeps Count readers idle, and then makes sure that all were served.
func hold(w *Worker) {
	c := w.Connect()
	readers := make([]*client.Reader, w.Count)
	for i := range readers {
		readers[i] = Must(c.OpenReader(w.Context, Topic))
	}
	w.Ready()
	for _, r := range readers {
		if Get(Must(r.Latest()).Data) == 0 {
			panic("a reader was not served")
		}
	}
	w.Report(nil)
}

func produce(w *Worker) {
	out := Must(w.Connect().OpenProducer(w.Context, Topic, client.QueueSpec{Size: w.Size, Capacity: queueCapacity}))
	w.Ready()
	for v := uint64(w.Index); ; {
		v += MaxWorkers
		Put(Must(out.StartSend(w.Context)), v)
		Check(out.FinishSend(w.Size))
	}
}

// consume is one of Count consumers. Each producer's messages must come in
// order, and to a lone consumer without a gap.
func consume(w *Worker) {
	in := Must(w.Connect().OpenConsumer(w.Context, Topic, client.QueueSpec{}))
	w.Ready()
	var last [MaxWorkers]uint64
	for tally := &w.Tallies[w.Index]; ; tally.Count.Add(1) {
		m, err := in.StartReceive(w.Context)
		Check(err)
		v := Get(m.Data)
		Check(in.FinishReceive())
		from, n := v%MaxWorkers, v/MaxWorkers
		if n <= last[from] || w.Count == 1 && n != last[from]+1 {
			panic("a message was lost or out of order")
		}
		last[from] = n
	}
}

// endpoint is a wire of one channel.
type endpoint struct {
	*Worker
	end *client.Endpoint
}

func (e *endpoint) send(v uint64) {
	Put(Must(e.end.StartSend(e.Context)), v)
	Check(e.end.FinishSend(e.Size))
}

func (e *endpoint) receive() uint64 {
	for {
		m, err := e.end.TryStartReceive()
		if err == nil {
			v := Get(m.Data)
			Check(e.end.FinishReceive())
			return v
		}
		if err != client.ErrEmpty && !errors.Is(err, client.ErrEmpty) { //nolint:errorlint // the quick test first
			Check(err)
		}
	}
}

// call is ping over a channel. Where Count is 0 worker 1 dials worker 0.
// Otherwise both listen, and the role link joins them.
func call(w *Worker) {
	c, spec := w.Connect(), client.ChannelSpec{Size: w.Size}
	if w.Index == 1 && w.Count == 0 {
		w.Ready()
		converse(w, &endpoint{w, Must(c.Dial(w.Context, "call0", spec))})
	}
	l := Must(c.Listen(w.Context, fmt.Sprint("call", w.Index), spec))
	w.Ready()
	converse(w, &endpoint{w, Must(l.Accept(w.Context))})
}

// link joins two listeners by a chain of Count links.
func link(w *Worker) {
	c, spec := w.Connect(), client.ChannelSpec{Size: w.Size}
	w.Ready()
	end := Must(c.Dial(w.Context, "call0", spec))
	for range w.Count - 1 {
		near, far, err := c.Pair(w.Context, spec)
		Check(err)
		Check(end.Link(near))
		end = far
	}
	Check(end.Link(Must(c.Dial(w.Context, "call1", spec))))
}
