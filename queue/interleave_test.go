//go:build interleave

package queue

import (
	"testing"

	"github.com/mailboxd/mailboxd/internal/interleave"
	"github.com/mailboxd/mailboxd/shm"
)

// Every scene starts one lap short of the wrap.
func TestInterleave(t *testing.T) {
	defer func() { shm.Waking = nil }()
	for _, c := range []struct {
		name     string
		capacity int
		cast     func(*scene)
	}{
		{"two producers try", 2, func(s *scene) {
			s.producer(0, tries, "a")
			s.producer(1, tries, "bc")
			s.consumer(2, tries, 1)
		}},
		{"two consumers try", 2, func(s *scene) {
			s.fill("ab")
			s.producer(0, tries, "c")
			s.consumer(1, tries, 1)
			s.consumer(2, tries, 2)
		}},
		{"aborts", 2, func(s *scene) {
			s.producer(0, tries, "-a-b")
			s.consumer(1, tries, 2)
		}},
		{"both sides sleep", 1, func(s *scene) {
			s.fill("a")
			s.producer(0, waits, "b")
			s.consumer(1, waits, 2)
		}},
		{"a consumer sleeps behind an abort", 2, func(s *scene) {
			s.producer(0, waits, "-a")
			s.consumer(1, waits, 1)
		}},
		{"two consumers sleep", 2, func(s *scene) {
			s.swiftProducer(0, "ab")
			s.consumer(1, waits, 1)
			s.consumer(2, waits, 1)
		}},
		{"a producer sleeps behind an abort", 1, func(s *scene) {
			s.producer(0, waits, "-")
			s.producer(1, waits, "-")
		}},
		{"a producer dies", 2, func(s *scene) {
			s.mayDie(s.producer(0, tries, "a"))
			s.swiftProducer(1, "z")
			s.consumer(2, waits, 2)
		}},
		{"a producer dies before a sleeping one", 1, func(s *scene) {
			s.mayDie(s.producer(0, tries, "-"))
			s.producer(1, waits, "z")
		}},
		{"a consumer dies before a sleeping producer", 1, func(s *scene) {
			c := s.holding(0)
			s.mayDie(s.play("consumer", 0, func(*player) { must(c.Release() == nil, "Release failed") }))
			s.producer(1, waits, "b")
		}},
		{"a consumer dies", 1, func(s *scene) {
			s.fill("a")
			s.mayDie(s.consumer(0, tries, 1))
			s.producer(1, tries, "b")
			s.consumer(2, tries, 1)
		}},
		{"a rescuer dies", 1, func(s *scene) {
			s.holding(0)
			s.kill(0)
			s.mayDie(s.producer(1, tries, "b"))
			s.producer(2, tries, "c")
		}},
		{"a slow rescuer meets the next loss", 1, func(s *scene) {
			s.holding(0)
			s.kill(0)
			s.producer(1, tries, "-")
			p, c := NewProducer(s.seat(2)), NewConsumer(s.seat(3))
			s.play("quick", 2, func(me *player) {
				me.member = &p.member
				me.atomically(func() { s.write(p, 'b') })
				me.member, me.place = &c.member, 3
				me.atomically(func() { _, _ = c.Take() })
				s.kill(3)
				me.member, me.place = &p.member, 2
				me.atomically(func() { s.write(p, '-') })
			})
		}},
		{"a place is taken anew", 1, func(s *scene) {
			s.fill("a")
			first := s.consumer(0, tries, 1)
			s.mayDie(first)
			s.play("successor", 0, func(p *player) {
				p.await(false, func() bool { return first.dead })
				c := NewConsumer(s.seat(0))
				p.member = &c.member
				s.read(c)
			})
			s.producer(1, tries, "b")
		}},
		{"an onlooker counts", 1, func(s *scene) {
			s.fill("a")
			s.mayDie(s.consumer(0, tries, 1))
			s.producer(1, tries, "b")
			s.play("onlooker", -1, func(*player) {
				s.step()
				before := s.losses()
				s.See(before)
				lost := Summarize(s.memory.Bytes(), s.slots, s.isAlive).Lost
				must(before <= lost && lost <= s.losses(), "an onlooker miscounts losses")
			})
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			size, err := interleave.Explore(func(r *interleave.Run) {
				lap := lapsBefore(64, 1)
				s := &scene{Run: r, monitor: newMonitor(newWorld(c.capacity, lap), lap)}
				c.cast(s)
				s.audit()
			})
			if t.Logf("%+v", size); err != nil {
				t.Fatal(err)
			}
		})
	}
}
