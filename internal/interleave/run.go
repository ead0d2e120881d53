//go:build interleave

package interleave

import (
	"fmt"
	"iter"
)

// Run is one execution of a program.
type Run struct {
	threads []*thread
	running *thread // nil while the program is set up, and between steps
	atomic  bool
	path    []byte
	names   map[uintptr]uint64 // addresses differ from run to run; these do not
	err     error
}

type thread struct {
	name    string
	next    func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool
	history uint64      // a hash of all that it has seen
	until   func() bool // what it waits for
	timed   bool
	done    bool
}

// abandoned unwinds a thread whose run is over.
type abandoned struct{}

// Go adds a thread. A panic in it fails the schedule.
func (r *Run) Go(name string, body func()) {
	t := &thread{name: name, history: uint64(len(r.threads))}
	t.next, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if p := recover(); p != nil && p != (abandoned{}) && r.err == nil {
				r.err = fmt.Errorf("%s: %v", name, p)
			}
		}()
		t.yield = yield
		body()
	})
	r.threads = append(r.threads, t)
}

// Step lets any thread act next.
func (r *Run) Step() {
	if t := r.running; t != nil && !r.atomic && !t.yield(struct{}{}) {
		panic(abandoned{})
	}
}

// See records a value that the running thread has read from plain shared memory.
func (r *Run) See(v uint64) {
	if t := r.running; t != nil {
		t.history = mix(t.history, v)
	}
}

// passed names each offer after the history of the thread that made it.
func (r *Run) passed(found, offered uintptr) {
	r.See(r.names[found])
	if offered != 0 && r.running != nil {
		r.names[offered] = r.running.history
	}
}

// Atomically makes one step of all that f does.
func (r *Run) Atomically(f func()) {
	r.Step()
	outer := r.atomic
	r.atomic = true
	f()
	r.atomic = outer
}

// Await is a step that can be taken only while until holds, or, if timed, when
// no thread can act. The condition must do nothing but load words.
func (r *Run) Await(timed bool, until func() bool) {
	t := r.running
	t.until, t.timed = until, timed
	r.Step()
	t.until = nil
}
