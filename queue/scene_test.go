//go:build interleave

package queue

import (
	"errors"
	"slices"

	"github.com/mailboxd/mailboxd/internal/flow"
	"github.com/mailboxd/mailboxd/internal/interleave"
	"github.com/mailboxd/mailboxd/shm"
)

// scene is one run of some members' scripts.
type scene struct {
	*interleave.Run
	*monitor
	players []*player
	running *player
	mortal  bool // someone may die owing a wake, so sleeps have their limit
	over    int  // threads that have finished

	offered, sent, received []byte
}

// player is a member's thread.
type player struct {
	*scene
	*member
	place  int
	dead   bool
	asleep *shm.Word32
}

var errKilled = errors.New("killed")

// step is shm.Step. Between two steps, only the running player has acted.
func (s *scene) step() {
	p := s.running
	s.look(p.place)
	s.Step()
	p.resume()
}

func (p *player) resume() {
	if p.running = p; p.dead {
		p.See(1)
		panic(errKilled)
	}
	if p.member != nil {
		p.probed = 0 // the search cannot depend on the clock
	}
}

func (p *player) await(timed bool, until func() bool) {
	p.look(p.place)
	p.Await(timed, until)
	p.resume()
}

func (p *player) atomically(f func()) {
	p.Atomically(func() {
		p.resume()
		f()
		p.look(p.place)
	})
}

func (s *scene) waking(word *shm.Word32) {
	s.step()
	for i, p := range s.players {
		if p.asleep == word {
			s.See(uint64(i))
			p.asleep = nil
		}
	}
}

func (s *scene) play(name string, place int, script func(*player)) *player {
	p := &player{scene: s, place: place}
	s.players = append(s.players, p)
	s.Go(name, func() {
		defer func() {
			if r := recover(); r != nil && r != errKilled { //nolint:errorlint // the very one
				panic(r)
			}
			s.over++
		}()
		s.running, shm.Step, shm.Waking = p, s.step, s.waking
		script(p)
		s.look(place)
	})
	return p
}

// mayDie lets p be killed at any step.
func (s *scene) mayDie(p *player) {
	s.mortal = true
	s.play("killer", -1, func(*player) {
		s.step()
		p.dead, p.asleep = true, nil
		s.kill(p.place)
	})
}

func (s *scene) isAlive(place int) bool {
	shm.Step()
	if s.alive(place) {
		s.See(1)
		return true
	}
	return false
}

func (s *scene) seat(place int) Seat {
	seat := s.world.seat(place)
	seat.Alive = s.isAlive
	return seat
}

// retry repeats a call until it succeeds, and sleeps in between.
func (p *player) retry(ready func() bool, try func() bool) {
	for !try() {
		watches, _ := p.Arm(nil)
		if ready() {
			continue
		}
		if w := watches[0]; w.Word.Load() == w.Value {
			p.asleep = w.Word
			p.await(p.mortal, func() bool { return p.asleep == nil })
			if p.asleep != nil {
				p.See(1)
			}
			p.asleep = nil
		}
	}
}

// write tries to send a letter, in two halves. It aborts a '-'.
func (s *scene) write(p *Producer, letter byte) bool {
	buf, err := p.Reserve()
	if err != nil {
		if errors.Is(err, flow.ErrFull) {
			must(!slices.ContainsFunc(s.turns, func(t uint64) bool { return phaseOf(t) == free || phaseOf(t) == reading }), "full, with a slot to spare")
		}
		return false
	}
	buf[0] = letter
	if letter == '-' {
		p.Abort()
		return true
	}
	s.offered = append(s.offered, letter)
	shm.Step()
	buf[1] = letter
	must(p.Commit(2, 0) == nil, "Commit failed")
	s.sent = append(s.sent, letter)
	return true
}

// read tries to receive, and returns the letter or 0.
func (s *scene) read(c *Consumer) byte {
	item, err := c.Take()
	if err != nil {
		must(errors.Is(err, flow.ErrBusy) || errors.Is(err, flow.ErrEmpty) && len(s.order) == 0, "empty, with a message in it")
		return 0
	}
	letter := item.Data[0]
	s.See(uint64(letter))
	must(letter == item.Data[1] && slices.Contains(s.offered, letter), "a message is not whole")
	must(!slices.Contains(s.received, letter), "a message came twice")
	s.received = append(s.received, letter)
	must(c.Release() == nil, "Release failed")
	return letter
}

const tries, waits = false, true

func (s *scene) producer(place int, wait bool, letters string) *player {
	producer := NewProducer(s.seat(place))
	return s.play("producer "+letters, place, func(p *player) {
		p.member = &producer.member
		for _, letter := range []byte(letters) {
			p.retry(producer.Ready, func() bool { return s.write(producer, letter) || !wait })
		}
	})
}

// swiftProducer sends each letter in one step, which keeps a search small.
func (s *scene) swiftProducer(place int, letters string) {
	producer := NewProducer(s.seat(place))
	s.play("producer "+letters, place, func(p *player) {
		p.member = &producer.member
		for _, letter := range []byte(letters) {
			p.atomically(func() { must(s.write(producer, letter), "no room") })
		}
	})
}

// consumer makes n calls, or fewer if it gets a 'z'.
func (s *scene) consumer(place int, wait bool, n int) *player {
	consumer := NewConsumer(s.seat(place))
	return s.play("consumer", place, func(p *player) {
		p.member = &consumer.member
		for letter := byte(0); n > 0 && letter != 'z'; n-- {
			p.retry(consumer.Ready, func() bool { letter = s.read(consumer); return letter != 0 || !wait })
		}
	})
}

// fill sends letters before the threads start.
func (s *scene) fill(letters string) {
	p := s.world.producer(9)
	for _, letter := range []byte(letters) {
		must(send(p, string([]byte{letter, letter})) == nil, "no room")
		s.offered, s.sent = append(s.offered, letter), append(s.sent, letter)
		s.order = append(s.order, s.next)
		s.turns[indexOf(s.next)] = lapOf(s.next) | full
		s.next = p.ticket
	}
}

// holding returns a consumer that has a message in hand before the threads start.
func (s *scene) holding(place int) *Consumer {
	s.fill("a")
	c := s.world.consumer(place)
	_, err := c.Take()
	must(err == nil, "nothing to take")
	s.received = append(s.received, 'a')
	s.look(place)
	return c
}

// audit has new members drain the queue and use it once more, when all is over.
func (s *scene) audit() {
	s.play("audit", 9, func(p *player) {
		p.await(false, func() bool { return s.over == len(s.players)-1 })
		lost := s.losses()
		s.turns = nil // the monitor's work is done
		unseen(func() {
			must(s.summary().Lost == lost, "losses are miscounted")
			c := s.world.consumer(9)
			for text, err := receive(c); !errors.Is(err, flow.ErrEmpty); text, err = receive(c) {
				must(err == nil && text[0] == text[1] && !slices.Contains(s.received, text[0]), "what is left is spoilt")
				s.received = append(s.received, text[0])
			}
			for range s.slots.Capacity {
				must(send(s.world.producer(8), "xx") == nil, "a slot is lost for good")
			}
			must(s.summary().Lost == lost, "losses are miscounted after the repair")
		})
		missing := slices.DeleteFunc(s.sent, func(letter byte) bool { return slices.Contains(s.received, letter) })
		must(uint64(len(missing)) <= lost, "a message is gone, and not counted")
	})
}
