package queue_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/shm"
)

// event is one send or receive, timed by the clock that all processes share.
type event struct {
	Send         bool
	Value        int64
	Outcome      string
	Call, Return int64
}

// The outcomes of a call.
const (
	done      = "done"
	full      = "full"
	empty     = "empty"
	busy      = "busy"
	cancelled = "cancelled"
)

func outcomeOf(err error) string {
	switch {
	case errors.Is(err, client.ErrFull):
		return full
	case errors.Is(err, client.ErrEmpty):
		return empty
	case errors.Is(err, client.ErrBusy):
		return busy
	case errors.Is(err, context.DeadlineExceeded):
		return cancelled
	}
	check(err)
	return done
}

// linearizable checks a history against a FIFO that holds capacity values.
func linearizable(history []event, capacity int) bool {
	var operations []porcupine.Operation
	for _, e := range history {
		operations = append(operations, porcupine.Operation{Input: e, Call: e.Call, Return: e.Return})
	}
	return porcupine.CheckOperations(porcupine.Model{
		Init:  func() any { return []int64(nil) },
		Equal: func(a, b any) bool { return slices.Equal(a.([]int64), b.([]int64)) },
		Step: func(state, input, _ any) (bool, any) {
			values, e := state.([]int64), input.(event)
			switch {
			case e.Outcome == full:
				return len(values) == capacity, values
			case e.Outcome == empty:
				return len(values) == 0, values
			case e.Outcome != done: // it claims nothing, and must change nothing
				return true, values
			case e.Send:
				return len(values) < capacity, append(slices.Clip(values), e.Value)
			case len(values) == 0:
				return false, values
			}
			return values[0] == e.Value, values[1:]
		},
	}, operations)
}

// recorder makes calls on a queue, and keeps their history.
type recorder struct {
	producer *client.TypedProducer[int64]
	consumer *client.TypedConsumer[int64]
	last     int64 // the value last sent: no two in a history are the same
	history  []event
}

func (r *recorder) note(send bool, call func() (int64, error)) string {
	began := shm.Now()
	value, err := call()
	e := event{send, value, outcomeOf(err), began, shm.Now()}
	r.history = append(r.history, e)
	return e.Outcome
}

func (r *recorder) send(call func(int64) error) string {
	r.last++
	return r.note(true, func() (int64, error) { return r.last, call(r.last) })
}

func (r *recorder) trySend() string    { return r.send(r.producer.TrySend) }
func (r *recorder) tryReceive() string { return r.note(false, r.consumer.TryReceive) }

// step makes one call. Some dawdle with a slot in hand, so that others overlap
// them even on one core.
func (r *recorder) step(ctx context.Context, random *rand.Rand) {
	pause := time.Duration(random.IntN(200)) * time.Microsecond
	ctx, cancel := context.WithTimeout(ctx, pause)
	defer cancel()
	switch n := random.IntN(16); {
	case n < 5:
		r.trySend()
	case n < 10:
		r.tryReceive()
	case n < 12:
		r.send(func(value int64) error { return r.producer.Send(ctx, value) })
	case n < 14:
		r.note(false, func() (int64, error) { return r.consumer.Receive(ctx) })
	case n < 15:
		r.send(func(value int64) error {
			slot, err := r.producer.StartSend(ctx)
			if err != nil {
				return err
			}
			time.Sleep(pause)
			*slot = value
			return r.producer.FinishSend()
		})
	default:
		r.note(false, func() (int64, error) {
			m, err := r.consumer.StartReceive(ctx)
			if err != nil {
				return 0, err
			}
			time.Sleep(pause)
			value := *m.Value
			return value, r.consumer.FinishReceive()
		})
	}
}

// record makes 100 calls for each seed that it hears, and prints their history.
func record(ctx context.Context, c *client.Client, args []string) {
	id := must(strconv.ParseUint(args[0], 10, 8))
	r := &recorder{
		producer: must(client.OpenTypedProducer[int64](ctx, c, "q", client.QueueSpec{})),
		consumer: must(client.OpenTypedConsumer[int64](ctx, c, "q", client.QueueSpec{})),
		last:     int64(id) << 32,
	}
	fmt.Println("ready")
	for seed := testkit.Hear(); seed != ""; seed = testkit.Hear() {
		random := rand.New(rand.NewPCG(must(strconv.ParseUint(seed, 10, 64)), id))
		for r.history = nil; len(r.history) < 100; {
			r.step(ctx, random)
		}
		check(json.NewEncoder(os.Stdout).Encode(r.history))
	}
}

// recording returns a function that records a history of four processes. Each
// history starts and ends with an empty queue. Its last calls are the test's own,
// and overlap none: capacity sends, a full, capacity receives and an empty.
func (w *world) recording(capacity int) func(seed int) []event {
	own := &recorder{producer: w.producer("q", capacity), consumer: w.consumer("q")}
	var children []*testkit.Child
	for id := range 4 {
		children = append(children, w.start("record", id+1))
	}
	for _, child := range children {
		child.Expect("ready")
	}
	return func(seed int) []event {
		own.history = nil
		for _, child := range children {
			child.Say(strconv.Itoa(seed))
		}
		for _, child := range children {
			var events []event
			testkit.OK(w, json.Unmarshal([]byte(child.Line()), &events))
			own.history = append(own.history, events...)
		}
		for _, call := range []func() string{own.tryReceive, own.trySend, own.tryReceive} {
			for n := 0; call() == done; n++ {
				if n == capacity {
					w.Fatalf("seed %d: more than %d messages fit", seed, capacity)
				}
			}
		}
		return own.history
	}
}

func overlaps(history []event) bool {
	byCall := slices.SortedFunc(slices.Values(history), func(a, b event) int { return int(a.Call - b.Call) })
	for i, e := range byCall[1:] {
		if e.Call < byCall[i].Return && e.Outcome == done && byCall[i].Outcome == done {
			return true
		}
	}
	return false
}

func TestHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	for _, capacity := range []int{1, 2, 3} {
		t.Run(fmt.Sprint("capacity ", capacity), func(t *testing.T) {
			next := newWorld(t).recording(capacity)
			// Timing decides the outcomes, so go on until all have been seen.
			missing := map[event]bool{{Send: true, Outcome: full}: true, {Outcome: empty}: true}
			for _, outcome := range []string{done, busy, cancelled} {
				missing[event{Outcome: outcome}], missing[event{Send: true, Outcome: outcome}] = true, true
			}
			for seed, concurrent := 0, 0; concurrent < 15 || len(missing) > 0; seed++ {
				if seed == 1000 {
					t.Fatalf("%d histories had overlapping calls, and none had %v", concurrent, missing)
				}
				history := next(seed)
				if !linearizable(history, capacity) {
					t.Fatalf("seed %d: this history is not linearizable:\n%+v", seed, history)
				}
				for _, e := range history {
					delete(missing, event{Send: e.Send, Outcome: e.Outcome})
				}
				if overlaps(history) {
					concurrent++
				}
			}
		})
	}
}

func TestCheckerRejectsDoctoredHistories(t *testing.T) {
	const capacity = 2
	history := newWorld(t).recording(capacity)(0)
	if !linearizable(history, capacity) {
		t.Fatalf("this history is not linearizable:\n%+v", history)
	}
	received := slices.IndexFunc(history, func(e event) bool { return !e.Send && e.Outcome == done })
	sent := slices.IndexFunc(history, func(e event) bool { return e.Send && e.Outcome == done })
	tail := len(history) - 6 // send, send, full, receive, receive, empty
	for name, doctor := range map[string]func(h []event){
		"a cancelled receive takes a message": func(h []event) { h[received].Outcome = cancelled },
		"a cancelled send arrives":            func(h []event) { h[sent].Outcome = cancelled },
		"a message comes twice":               func(h []event) { h[tail+4].Value = h[tail+3].Value },
		"two messages change places":          func(h []event) { h[tail].Value, h[tail+1].Value = h[tail+1].Value, h[tail].Value },
		"empty with messages waiting":         func(h []event) { h[tail+2].Outcome = empty },
		"full with room":                      func(h []event) { h[tail+5].Outcome = full },
		"more than the capacity": func(h []event) {
			h[tail+2].Outcome, h[tail+5].Outcome, h[tail+5].Value = done, done, h[tail+2].Value
		},
	} {
		doctored := slices.Clone(history)
		if doctor(doctored); linearizable(doctored, capacity) {
			t.Errorf("the checker accepts a history in which %s", name)
		}
	}
}
