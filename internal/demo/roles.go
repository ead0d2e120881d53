package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/shm/tamper"
)

const mailbox = "imu"

// The roles, which are also the processes' labels.
const (
	sensor   = "sensor"
	brakes   = "brakes"
	steering = "steering"
	intruder = "intruder"
)

// reading is the sensor's value. All of it follows from N, so a reader can tell
// whether any byte is wrong.
type reading struct {
	N           uint64
	Roll, Pitch float64
	Raw         [29]uint64
}

func readingAt(n uint64) reading {
	r := reading{N: n}
	r.Roll, r.Pitch = math.Sincos(float64(n) / 1000)
	for i := range r.Raw {
		r.Raw[i] = (n + uint64(i)) * 0x9e3779b97f4a7c15
	}
	return r
}

// order is what the demo asks of a process. Each gets one answer.
type order struct {
	// A controller answers once it has read this many values since its last
	// answer, and the value with this number or a later one.
	Values, Seq uint64
	// Stop ends the sensor's publishing and the intruder's scribbling.
	Stop bool
}

// answer is what a process has to tell. It sends the first one unasked.
type answer struct {
	Seq         uint64 // the last value published or read
	Roll, Pitch float64
	Tally       Tally
	Attempts    []Attempt
	Scribbles   uint64
}

// actor is a process's side of its talk with the demo.
type actor struct {
	client *client.Client
	orders chan order
	out    *json.Encoder
}

// Play is the life of one of the demo's processes. It ends with its input.
func Play(ctx context.Context, role string, in io.Reader, out io.Writer) error {
	play, ok := map[string]func(*actor, context.Context) error{
		sensor: (*actor).sense, brakes: (*actor).control, steering: (*actor).control, intruder: (*actor).intrude,
	}[role]
	if !ok {
		return fmt.Errorf("the demo has no role %q", role)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c, err := client.Connect(ctx, client.WithName(role))
	if err != nil {
		return err
	}
	defer c.Close()
	a := &actor{c, make(chan order, 1), json.NewEncoder(out)}
	go func() {
		defer cancel()
		for dec := json.NewDecoder(in); ; {
			var o order
			if dec.Decode(&o) != nil {
				return
			}
			a.orders <- o
		}
	}()
	if err := play(a, ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

// work takes a step every period until it is told to stop, and answers orders.
func (a *actor) work(ctx context.Context, period time.Duration, step func() error, state func() answer) error {
	for tick, err := time.Tick(period), error(nil); ; {
		select {
		case <-tick:
			err = step()
		case o := <-a.orders:
			if o.Stop {
				tick = nil
			}
			err = a.out.Encode(state())
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

func (a *actor) sense(ctx context.Context) error {
	w, err := client.OpenTypedWriter[reading](ctx, a.client, mailbox, client.Spec{})
	if err == nil {
		err = a.out.Encode(answer{})
	}
	if err != nil {
		return err
	}
	var n uint64
	return a.work(ctx, time.Second/rate, func() error {
		n++
		*w.StartWrite() = readingAt(n)
		return w.FinishWrite()
	}, func() answer { return answer{Seq: n} })
}

func (a *actor) intrude(ctx context.Context) error {
	r, err := a.client.OpenReader(ctx, mailbox)
	for range 2 { // the first may be a copy; the second is delivered
		if err == nil {
			_, err = r.Next(ctx)
		}
	}
	if err != nil {
		return err
	}
	share, err := tamper.Find("mailboxd:" + mailbox + ":")
	if err == nil {
		err = a.out.Encode(answer{})
	}
	if err != nil {
		return err
	}
	select {
	case <-a.orders:
	case <-ctx.Done():
		return ctx.Err()
	}
	var attack answer
	for _, try := range share.Attack() {
		attempt := Attempt{What: try.What, Refused: try.Refusal() != "", Errno: try.Refusal()}
		if try.Err != nil {
			attempt.Error = try.Err.Error()
		}
		attack.Attempts = append(attack.Attempts, attempt)
	}
	if err := a.out.Encode(attack); err != nil {
		return err
	}
	var scribbles uint64
	return a.work(ctx, time.Second/rate, func() error {
		for range 10 {
			share.Scribble()
			scribbles++
		}
		return nil
	}, func() answer { return answer{Scribbles: scribbles} })
}

// witness checks and times the values that a controller reads.
type witness struct {
	last      reading
	tally     Tally
	latencies []time.Duration
}

func (w *witness) see(seq uint64, value reading, age time.Duration) {
	w.tally.Values++
	w.latencies = append(w.latencies, age)
	switch {
	case value != readingAt(seq):
		w.tally.Corrupt++
	case seq <= w.last.N:
		w.tally.Backward++
	default:
		w.last = value
	}
}

// testify returns what was seen since the last time.
func (w *witness) testify() answer {
	t := w.tally
	if slices.Sort(w.latencies); len(w.latencies) > 0 {
		t.P50, t.P99 = w.latencies[len(w.latencies)/2], w.latencies[len(w.latencies)*99/100]
	}
	w.tally, w.latencies = Tally{}, w.latencies[:0]
	return answer{Seq: w.last.N, Roll: w.last.Roll, Pitch: w.last.Pitch, Tally: t}
}

func (a *actor) control(ctx context.Context) error {
	r, err := client.OpenTypedReader[reading](ctx, a.client, mailbox)
	if err != nil {
		return err
	}
	var w witness
	for pending := (&order{Values: 2}); ; {
		// An order may come after the last value, so the wait is a short one.
		waiting, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		for m, err := range r.Messages(waiting) {
			if err != nil && waiting.Err() == nil {
				cancel()
				return err
			} else if err == nil {
				age := m.Age()
				w.see(m.Seq, *m.Value, age)
			}
		}
		if cancel(); pending == nil && len(a.orders) > 0 {
			pending = new(<-a.orders)
		}
		if pending != nil && w.tally.Values >= pending.Values && (w.last.N >= pending.Seq || w.tally.Corrupt > 0) {
			pending, err = nil, a.out.Encode(w.testify())
		}
		if err != nil || ctx.Err() != nil {
			return err
		}
	}
}
