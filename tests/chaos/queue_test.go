package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit/sample"
	pb "github.com/mailboxd/mailboxd/proto"
)

const (
	queueName = "jobs"
	// A message's serial number is its producer's lane, and its number there.
	numberBits    = 29
	producerLanes = 3
)

var queueSpec = client.QueueSpec{Size: 1024, Capacity: 64}

type queueBoard struct {
	pause, paused atomic.Bool
	lanes         [maxLanes]struct {
		// A producer's messages are numbered from 0, and its successor goes on.
		begun, returned atomic.Uint64
		// inHand is the serial number of the message that a consumer has.
		inHand atomic.Uint64
		_      [104]byte
	}
	// received has a bit for each message.
	received [producerLanes << numberBits / 64]atomic.Uint64
}

// mark notes a message as received, and reports whether it was not before.
func (b *queueBoard) mark(serial uint64) bool {
	bit := uint64(1) << (serial % 64)
	return b.received[serial/64].Or(bit)&bit == 0
}

func TestQueues(t *testing.T) {
	r, b := newRun[queueBoard](t, 20)
	// doubtful has the sends that a kill cut short. They may arrive, or not.
	var doubtful [producerLanes][]uint64
	r.survive("producer")
	for range producerLanes - 1 {
		lane := r.doom("producer")
		r.lanes[lane].buried = func(context.Context, stage) error {
			if l := &b.lanes[lane]; l.begun.Load() != l.returned.Load() {
				doubtful[lane] = append(doubtful[lane], uint64(lane)<<numberBits|l.returned.Load())
				l.returned.Store(l.begun.Load())
			}
			return nil
		}
	}
	r.survive("consumer")
	for range 2 {
		lane := r.doom("consumer")
		r.lanes[lane].buried = func(_ context.Context, at stage) error {
			if at == holding {
				b.mark(b.lanes[lane].inHand.Load())
			}
			return nil
		}
	}
	r.aim(500, r.kills["producer"].total)
	r.aim(500, r.kills["consumer"].total)

	var account string
	r.rest = func() {
		b.paused.Store(false)
		b.pause.Store(true)
		defer b.pause.Store(false)
		r.await("the surviving producer pauses", b.paused.Load)
		var info *pb.Info
		r.await("the queue drains", func() bool {
			info = r.inspect(queueName)
			return len(info.GetMembers()) == 2 && info.GetDepth() == 0 && !slices.ContainsFunc(info.GetMembers(), (*pb.Member).GetHolding)
		})

		var sent, missing, unsent uint64
		for lane := range uint64(producerLanes) {
			n := b.lanes[lane].returned.Load()
			sent, missing = sent+n, missing+n
			for i := range (n + 63) / 64 {
				missing -= uint64(bits.OnesCount64(b.received[lane<<numberBits/64+i].Load()))
			}
			for _, serial := range doubtful[lane] {
				if b.received[serial/64].Load()>>(serial%64)&1 == 0 {
					sent, missing, unsent = sent-1, missing-1, unsent+1
				}
			}
		}
		// A consumer that died inside a call had a message or not. Inside StartReceive
		// that is one that went missing, or one whose send was cut short.
		died := r.kills["consumer"]
		inStart, inHand, inFinish := died[taking].Load(), died[holding].Load(), died[finishing].Load()
		least, most := inHand+missing, inHand+min(missing+unsent, inStart)+inFinish
		account = fmt.Sprintf("messages sent: %d, none twice, torn or out of order; killed consumers had %d in hand, and %d more never came out; the queue counts %d lost (%d to %d is right)",
			sent, inHand, missing, info.GetLost(), least, most)
		if missing > inStart || info.GetLost() < least || info.GetLost() > most {
			t.Fatalf("%s; consumer kills: %v", account, died)
		}
	}
	r.play()
	t.Log(account)
}

// produce sends in bursts, and abandons a few sends half way.
func produce(a *actor[queueBoard]) error {
	p, err := a.OpenProducer(a.ctx, queueName, queueSpec)
	if err != nil {
		return err
	}
	inHand := a.lifeInQueue()
	own := &a.board.lanes[a.lane]
	for number := own.begun.Load(); number < 1<<numberBits; {
		a.enter(running)
		if !a.doomed && a.board.pause.Load() {
			a.board.paused.Store(true)
			time.Sleep(time.Millisecond)
			continue
		}
		a.dawdle()
		a.enter(taking)
		buf, err := p.StartSend(a.ctx)
		if err != nil {
			return err
		}
		a.enter(holding)
		clear(buf[:sample.Min]) // torn, until it is filled
		if inHand(); a.Uint32()%64 == 0 {
			p.AbortSend()
			continue
		}
		n := length(a.Rand, len(buf))
		sample.Fill(buf[:n], uint64(a.lane)<<numberBits|number)
		number++
		own.begun.Store(number)
		a.enter(finishing)
		if err := p.FinishSend(n); err != nil {
			return err
		}
		own.returned.Store(number)
	}
	return errors.New("the ledger is full")
}

// lifeInQueue returns what a member calls with each slot in hand. A member spends
// most of its time asleep, so most kills are aimed at the time when it is busy.
func (a *actor[B]) lifeInQueue() (inHand func()) {
	if a.IntN(4) == 0 {
		a.dieWithin(100*time.Microsecond, 200*time.Millisecond)
	}
	left := between(a.Rand, 1, 5000)
	return func() {
		if left--; left == 0 {
			if a.dieWithin(time.Microsecond, 50*time.Microsecond); a.IntN(2) == 0 {
				time.Sleep(time.Millisecond)
			}
		}
		a.dawdle()
	}
}

// dawdle sleeps now and then, so that the queue runs both full and empty.
func (a *actor[B]) dawdle() {
	if a.Uint32()%1024 == 0 {
		time.Sleep(100 * time.Microsecond)
	}
}

func consume(a *actor[queueBoard]) error {
	c, err := a.OpenConsumer(a.ctx, queueName, queueSpec)
	if err != nil {
		return err
	}
	inHand := a.lifeInQueue()
	var next [producerLanes]uint64
	for {
		a.enter(taking)
		m, err := c.StartReceive(a.ctx)
		if err != nil {
			return err
		}
		serial, err := sample.Check(m.Data)
		if err != nil {
			return err
		}
		a.board.lanes[a.lane].inHand.Store(serial)
		a.enter(holding)
		inHand()
		lane, number := serial>>numberBits, serial&(1<<numberBits-1)
		switch again, _ := sample.Check(m.Data); {
		case again != serial:
			return fmt.Errorf("message %d of lane %d changed in hand", number, lane)
		case number < next[lane]:
			return fmt.Errorf("message %d of lane %d came after %d", number, lane, next[lane]-1)
		case !a.board.mark(serial):
			return fmt.Errorf("message %d of lane %d came twice", number, lane)
		}
		next[lane] = number + 1
		a.enter(finishing)
		if err := c.FinishReceive(); err != nil {
			return err
		}
	}
}
