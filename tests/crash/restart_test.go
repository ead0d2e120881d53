package crash

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestMessagesFlowWhateverBecomesOfTheDaemon(t *testing.T) {
	r := newRig(t)
	for _, k := range kinds {
		from, to := r.puppet(), r.puppet()
		k.join(from, to, k.name)
		from.do("flood")
		to.do("follow")
		members := 2
		if k == channels {
			members = 3
		}
		to.advances(500)

		r.daemon.Stop()
		to.advances(500)
		r.daemon.Continue()

		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
			r.daemon.Signal(signal)
			if status := r.daemon.Wait(); signal == syscall.SIGTERM && status != 0 {
				t.Fatalf("mailboxd ended with status %d", status)
			}
			to.advances(500)
			r.daemon.Restart()
			r.attached(k.name, members)
			to.advances(500)
		}
		sent := from.number("halt")
		if k == mailboxes {
			to.do("halt")
			to.says("latest", sent)
		} else {
			testkit.Eventually(t, "every message arrives", func() bool { return to.number("count") == sent })
		}
		from.Kill()
		to.Kill()
	}
}

func TestWriterAliveNeedsNoRegistrar(t *testing.T) {
	r := newRig(t)
	writer, reader := r.puppet("open writer m"), r.local("open reader m")
	r.daemon.Kill()
	writer.passes(reader, 1)
	reader.says("alive", true)
	writer.Kill()
	reader.says("alive", false)

	r.daemon.Restart()
	r.attached("m", 1)
	r.local("open reader m").says("latest", 1) // the first reader has brought it back
	r.local("open writer m 999").passes(reader, 2)
}

func TestRunningWriterKeepsItsName(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			r := newRig(t)
			writer, newcomer, reader := r.puppet("open writer m", "put 1"), r.puppet("connect"), r.local("connect")
			r.daemon.Signal(signal)
			r.daemon.Wait()
			newcomer.Say("open writer m") // it is at the door as soon as there is one
			r.daemon.Restart()
			r.timed("a new reader after a restart", func() {
				reader.do("open reader m")
				reader.says("get", 1)
			})
			newcomer.failure(newcomer.Line(), "ErrInUse", fmt.Sprint("pid ", writer.PID()))
			writer.passes(reader, 2)
		})
	}
}

func TestNewReaderOfANameThatNobodyHolds(t *testing.T) {
	r := newRig(t)
	reader := r.local("connect")
	r.daemon.Restart()
	r.timed("a new reader of an unknown name after a restart", func() { reader.do("open reader m") })
	r.puppet("open writer m").passes(reader, 1)
}

func TestStoppedWriterKeepsItsNameThroughItsReaders(t *testing.T) {
	r := newRig(t)
	writer, reader := r.puppet("open writer m", "put 1"), r.local("open reader m")
	writer.Stop()
	for range 2 {
		r.daemon.Restart()
		r.back("m")
		r.local().fails("open writer m", "ErrInUse", fmt.Sprint("pid ", writer.PID()))
	}
	reader.says("get", 1)
	reader.says("alive", true)
	late := r.local("open reader m")
	late.says("get", 1)
	writer.Continue()
	writer.passes(reader, 2)
	late.says("get", 2)
	r.attached("m", 3)
}

func TestWriterKilledWhileAbsentGivesWay(t *testing.T) {
	r := newRig(t)
	writer, reader := r.puppet("open writer m"), r.local("open reader m")
	writer.passes(reader, 1)
	writer.Stop()
	r.daemon.Restart()
	r.back("m")
	r.local().fails("open writer m", "ErrInUse")
	writer.Kill()
	r.local("open writer m 999").passes(reader, 2)
}

// A process may be slow to come back, and nobody else may hold its name.
func TestNewcomerWaitsForAHolderThatIsSlowToReturn(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{mailboxes, queues} {
		t.Run(k.name, func(t *testing.T) {
			r := newRig(t)
			slow, newcomer := r.puppet("open "+k.from+" n", "put 1"), r.local("connect")
			slow.Stop()
			r.daemon.Restart()
			ctx, cancel := context.WithTimeout(t.Context(), time.Second) // past the grace
			defer cancel()
			if err := newcomer.hand.open(ctx, k.from, "n", 64, 0); !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("the newcomer got %v, want it kept waiting", err)
			}
			slow.Continue()
			r.back("n")
			to := r.local("open " + k.to + " n")
			to.says("get", 1)
			slow.passes(to, 2)
		})
	}
}

func TestWriterThatReturnsTooLateIsTold(t *testing.T) {
	r := newRig(t)
	old := r.puppet("open writer m", "put 1")
	old.Stop() // and no reader speaks for it
	r.daemon.Restart()
	writer, reader := r.local("open writer m"), r.local("open reader m")
	old.Continue()
	testkit.Eventually(t, "the old writer hears", func() bool { return old.try("put 2") != "ok" })
	old.fails("put 2", "ErrEvicted", "open it again")
	writer.passes(reader, 3)
}

func TestStoppedReaderKeepsItsSlotAndBuffer(t *testing.T) {
	r := newRig(t)
	writer, stopped := r.puppet("open writer m 64 2"), r.puppet("open reader m")
	writer.do("put 1")
	stopped.says("hold", 1)
	stopped.Stop()
	r.daemon.Restart()
	r.inspect("m", "the writer has brought the reader's page back", func(info *pb.Info) bool { return info.GetSlotsUsed() == 1 })
	second := r.local("open reader m")
	r.local().fails("open reader m", "ErrNoSlot")
	for serial := 2; serial < 20; serial++ {
		writer.passes(second, serial)
	}
	stopped.Continue()
	stopped.says("held", 1)
	stopped.do("release")
	stopped.says("get", 19)
	r.attached("m", 3)

	// One that dies while it is absent gives them back.
	stopped.Stop()
	r.daemon.Restart()
	r.inspect("m", "both slots are known", func(info *pb.Info) bool { return info.GetSlotsUsed() == 2 })
	stopped.Kill()
	r.attached("m", 2)
	r.local("open reader m").says("get", 19)
}

// delegate is the order to send the endpoint through a new channel, to the puppet
// itself, and to link it to another whose far end takes its place.
func delegate(ctx context.Context, h *hand, _ words) (any, error) {
	if err := h.accept(ctx); err != nil {
		return nil, err
	}
	spec := client.ChannelSpec{Size: h.endpoint.Size(), Capacity: 2}
	giver, taker, err := h.client.Pair(ctx, spec)
	if err != nil {
		return nil, err
	}
	if err := giver.SendEndpoint(ctx, h.endpoint); err != nil {
		return nil, err
	}
	taken, err := taker.ReceiveEndpoint(ctx)
	if err != nil {
		return nil, err
	}
	h.endpoint, h.in, h.out = giver, giver, giver
	return "ok", taken.Link(taker)
}

func TestChannelsOutliveARestart(t *testing.T) {
	r := newRig(t)
	listener := r.puppet("open listener c")
	dialer := r.puppet("open dialer c", "put 1")
	listener.says("get", 1)
	unaccepted := r.local("open dialer c", "put 10")
	dialer.do("put 2")

	r.daemon.Restart()
	r.attached("c", 4)
	r.local().fails("open listener c", "ErrInUse")
	dialer.do("delegate")
	listener.says("get", 2)
	listener.passes(dialer, 3)
	dialer.do("put 4")

	r.daemon.Kill()
	dialer.Kill()
	listener.says("get", 4)
	listener.fails("get", "ErrPeerDied")

	r.daemon.Restart()
	listener.do("accept")
	listener.says("get", 10)
	listener.passes(unaccepted, 11)
	fresh := r.local("open dialer c")
	listener.do("accept")
	fresh.passes(listener, 20)
}

// An open gives a registrar that has gone five seconds to come back, however long
// it had waited before.
func TestLongWaitOutlivesARestart(t *testing.T) {
	r := newRig(t)
	dialer := r.puppet("connect")
	dialer.Say("open dialer c")
	r.inspect("c", "the dialer waits", func(info *pb.Info) bool { return len(info.GetMembers()) == 1 })
	time.Sleep(5 * time.Second)
	r.daemon.Restart()
	listener := r.local("open listener c")
	dialer.Expect("ok")
	dialer.passes(listener, 1)
}
