//go:build interleave

package interleave

import (
	"errors"
	"fmt"

	"github.com/mailboxd/mailboxd/shm"
)

// longest is the number of steps after which a schedule counts as endless.
const longest = 2000

// Size is how much a search covered.
type Size struct {
	States int // distinct ones
	Ends   int // those in which every thread had finished
}

// Explore calls program once for each schedule that it tries. The program makes
// its memory and starts its threads, the same way each time. The error shows
// the first schedule that failed, deadlocked or did not end. The hooks are
// global, so only one search can run at a time.
func Explore(program func(*Run)) (size Size, err error) {
	seen := map[uint64]struct{}{}
	for todo := [][]byte{nil}; len(todo) > 0 && err == nil; {
		prefix := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		r := start(program)
		for _, i := range prefix {
			r.advance(i)
		}
		for r.err == nil {
			state := r.state()
			if _, ok := seen[state]; ok {
				break
			}
			seen[state] = struct{}{}
			choices := r.choices()
			if len(choices) == 0 {
				size.Ends++
				r.finish()
				break
			}
			for _, i := range choices[1:] {
				todo = append(todo, append(r.path[:len(r.path):len(r.path)], i))
			}
			r.advance(choices[0])
		}
		err = r.end()
	}
	size.States = len(seen)
	return size, err
}

func start(program func(*Run)) *Run {
	r := &Run{names: map[uintptr]uint64{}}
	program(r)
	shm.Step, shm.Saw, shm.Passed = r.Step, r.See, r.passed
	for _, t := range r.threads {
		r.resume(t) // up to its first step
	}
	return r
}

func (r *Run) state() (h uint64) {
	for _, t := range r.threads {
		h = mix(h, t.history)
	}
	return h
}

// choices lists the threads that can act. Time passes only when none can.
func (r *Run) choices() []byte {
	var able, timed []byte
	for i, t := range r.threads {
		switch {
		case t.done:
		case t.until == nil || t.until():
			able = append(able, byte(i))
		case t.timed:
			timed = append(timed, byte(i))
		}
	}
	if able == nil {
		return timed
	}
	return able
}

func (r *Run) advance(i byte) {
	r.path = append(r.path, i)
	r.resume(r.threads[i])
	if len(r.path) > longest && r.err == nil {
		r.err = errors.New("the schedule does not end")
	}
}

func (r *Run) resume(t *thread) {
	r.running = t
	r.See(1 << 63) // a step that sees nothing is progress too
	_, more := t.next()
	t.done, r.running = !more, nil
}

func (r *Run) finish() {
	for _, t := range r.threads {
		if !t.done {
			r.err = fmt.Errorf("%s waits for ever", t.name)
		}
	}
}

func (r *Run) end() error {
	shm.Step, shm.Saw, shm.Passed = nil, nil, nil
	for _, t := range r.threads {
		t.stop()
	}
	if r.err == nil {
		return nil
	}
	var schedule []string
	for from, to := 0, 0; from < min(len(r.path), 200); from = to {
		for to < len(r.path) && r.path[to] == r.path[from] {
			to++
		}
		schedule = append(schedule, fmt.Sprintf("%s*%d", r.threads[r.path[from]].name, to-from))
	}
	return fmt.Errorf("%w; steps: %v", r.err, schedule)
}

// mix extends a hash by one value, with the finaliser of SplitMix64.
func mix(h, v uint64) uint64 {
	h = h*0x9e3779b97f4a7c15 + v + 1
	h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>27) * 0x94d049bb133111eb
	return h ^ h>>31
}
