//go:build interleave

package interleave

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/shm"
)

// Each order of swaps on one word is seen differently, so none may be merged.
func TestInterleaveReachesEveryOrder(t *testing.T) {
	orders := map[string]bool{}
	size, err := Explore(func(r *Run) {
		var h shm.Handoff[int]
		order := ""
		for thread := range 3 {
			r.Go("swapper", func() {
				for range 2 {
					h.Swap(new(int))
					if order += fmt.Sprint(thread); len(order) == 6 {
						orders[order] = true
					}
				}
			})
		}
	})
	if want := 90; err != nil || size.Ends != want || len(orders) != want { // 6!/(2!2!2!)
		t.Fatalf("%+v, %d orders, %v; want %d", size, len(orders), err, want)
	}
}

func TestInterleaveMergesIndependentSteps(t *testing.T) {
	size, err := Explore(func(r *Run) {
		for range 2 {
			var own shm.Word32
			r.Go("adder", func() { own.Add(1); own.Add(1); own.Add(1) })
		}
	})
	if want := (Size{States: 16, Ends: 1}); err != nil || size != want {
		t.Fatalf("%+v, %v; want %+v", size, err, want)
	}
}

func TestInterleaveFindsFaults(t *testing.T) {
	for want, body := range map[string]func(r *Run, w, done *shm.Word32){
		"lost update": func(_ *Run, w, done *shm.Word32) {
			if w.Store(w.Load() + 1); done.Add(1) == 2 && w.Load() != 2 {
				panic("lost update")
			}
		},
		"waits for ever": func(r *Run, w, _ *shm.Word32) {
			w.Store(w.Load() + 1)
			r.Await(false, func() bool { return w.Load() == 2 })
		},
		"does not end": func(r *Run, w, _ *shm.Word32) {
			for w.Load() == 0 {
				r.Await(true, func() bool { return false })
			}
		},
	} {
		_, err := Explore(func(r *Run) {
			var w, done shm.Word32
			r.Go("a", func() { body(r, &w, &done) })
			r.Go("b", func() { body(r, &w, &done) })
		})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
