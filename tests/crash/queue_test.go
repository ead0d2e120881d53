package crash

import (
	"slices"
	"testing"

	pb "github.com/mailboxd/mailboxd/proto"
)

func (r *rig) lost(name string, want uint64) {
	r.Helper()
	if got := r.inspect(name, "the queue is known", func(*pb.Info) bool { return true }).GetLost(); got != want {
		r.Fatalf("the queue counts %d lost messages, want %d", got, want)
	}
}

func TestProducerKilledWithASlotInHand(t *testing.T) {
	r := newRig(t)
	consumer, producer := r.puppet("open consumer q"), r.local("open producer q")
	for serial := 1; serial <= 6; serial += 2 {
		victim := r.puppet("open producer q")
		victim.do("put %d", serial)
		victim.do("begin")
		producer.do("put %d", serial+1)
		consumer.says("get", serial)
		consumer.Say("get")
		r.timed("a queue's recovery from a producer's kill", func() {
			victim.Kill()
			consumer.expect(serial + 1)
		})
	}
	r.lost("q", 0)
}

func TestConsumerKilledWithASlotInHand(t *testing.T) {
	r := newRig(t)
	producer, consumer := r.puppet("open producer q 64 2"), r.local("open consumer q 64 2")
	for deaths := range uint64(3) {
		victim := r.puppet("open consumer q 64 2")
		producer.do("put 1")
		victim.says("hold", 1)
		producer.passes(consumer, 2)
		producer.Say("put 3") // which needs the victim's slot
		r.timed("a queue's recovery from a consumer's kill", func() {
			victim.Kill()
			producer.Expect("ok")
		})
		consumer.says("get", 3)
		r.lost("q", deaths+1)
	}
}

func TestQueueRecoversWithNoRegistrar(t *testing.T) {
	r := newRig(t)
	producer, consumer := r.local("open producer q 64 2"), r.local("open consumer q 64 2")
	producer.do("put 1")
	victims := []*party{r.puppet("open consumer q 64 2", "hold"), r.puppet("open producer q 64 2", "begin")}
	r.daemon.Kill()
	for _, v := range victims {
		v.Kill()
	}
	for serial := 2; serial < 7; serial++ {
		producer.passes(consumer, serial)
	}
	r.daemon.Restart()
	r.attached("q", 2)
	r.lost("q", 1)
}

// blocks waits until Inspect names p, and nobody else, as the one in the way.
func (r *rig) blocks(name string, p *party) {
	r.Helper()
	r.inspect(name, "the stopped member is named", func(info *pb.Info) bool {
		named := 0
		for _, m := range info.GetMembers() {
			if m.GetBlocking() {
				if named++; int(m.GetProcess().GetPid()) != p.PID() {
					r.Fatalf("%v is named as blocking", m)
				}
			}
		}
		return named == 1
	})
}

// The waiting member looks for a dead owner every 40 ms, so it has had many
// chances to go wrong by the time a new daemon's grace is over.
func (r *rig) outlastARestart() {
	r.daemon.Restart()
	r.back("q")
	r.local("open writer after-the-grace", "close")
}

func TestStoppedProducerIsNotTakenForDead(t *testing.T) {
	r := newRig(t)
	stopped := r.puppet("open producer q", "begin")
	stopped.Stop()
	r.local("open producer q", "put 2")
	consumer := r.puppet("open consumer q")
	consumer.Say("get")
	r.blocks("q", stopped)
	r.outlastARestart()
	r.local("open producer q", "put 3") // a newcomer must not get its place
	stopped.Continue()
	stopped.do("finish 1")
	consumer.expect(1)
	consumer.says("get", 2)
	consumer.says("get", 3)
}

func TestStoppedConsumerIsNotTakenForDead(t *testing.T) {
	r := newRig(t)
	producer := r.puppet("open producer q 64 2", "put 1", "put 2")
	stopped := r.puppet("open consumer q 64 2", "hold")
	stopped.Stop()
	consumer := r.local("open consumer q 64 2")
	consumer.says("get", 2)
	producer.Say("put 3")
	r.blocks("q", stopped)
	r.outlastARestart()
	r.lost("q", 0)
	stopped.Continue()
	stopped.says("held", 1)
	stopped.do("release")
	producer.Expect("ok")
	consumer.says("get", 3)
	r.lost("q", 0)
}

// The new daemon has never heard from that member, so it cannot give its name.
func TestInspectShowsAMemberStoppedSinceBeforeARestart(t *testing.T) {
	r := newRig(t)
	stopped := r.puppet("open producer q", "begin")
	r.local("open consumer q")
	stopped.Stop()
	r.daemon.Restart()
	r.inspect("q", "an absent member blocks", func(info *pb.Info) bool {
		return slices.ContainsFunc(info.GetMembers(), func(m *pb.Member) bool { return m.GetAbsent() && m.GetBlocking() })
	})
}

func TestMessagesSurviveARestart(t *testing.T) {
	r := newRig(t)
	keeper := r.puppet("open producer q", "put 1")
	r.puppet("open producer q", "put 2").Kill()
	r.daemon.Kill()
	keeper.do("put 3")
	r.daemon.Restart()
	r.attached("q", 1)
	keeper.Kill() // now the new daemon keeps them
	r.attached("q", 0)
	consumer := r.local("open consumer q")
	for serial := 1; serial <= 3; serial++ {
		consumer.says("get", serial)
	}
}
