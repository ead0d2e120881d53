package crash

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestReadersOutliveTheirWriters(t *testing.T) {
	r := newRig(t)
	reader, holder := r.local("open reader m"), r.local("open reader m")
	reader.says("alive", false)
	writer := r.puppet("open writer m", "put 1")
	holder.says("hold", 1)
	for i, size := range []int{1 << 20, 8, 5000} {
		last, successor := 2*i+2, r.puppet("connect")
		writer.passes(reader, last)
		writer.do("begin")
		writer.Stop()
		reader.says("alive", true)
		successor.fails("open writer m", "ErrInUse")

		writer.Kill()
		reader.says("alive", false)
		r.timed("a new writer after a kill", func() { successor.do("open writer m %d", size) })
		reader.says("latest", last)
		successor.passes(reader, last+1)
		reader.says("length", size)
		reader.says("alive", true)
		writer = successor
	}
	holder.says("held", 1)
	holder.do("release")
	holder.says("get", 7)
}

func TestValueOutlivesWritersThatNeverPublish(t *testing.T) {
	r := newRig(t)
	early := r.local("open reader m") // which makes no call meanwhile
	r.puppet("open writer m", "put 1").Kill()
	for range 3 {
		r.puppet("open writer m 500", "begin").Kill()
	}
	early.says("get", 1)
	r.local("open reader m").says("latest", 1)
}

func TestSleepingReaderFollowsANewWriter(t *testing.T) {
	r := newRig(t)
	reader := r.puppet("open reader m")
	writer := r.puppet("open writer m")
	writer.passes(reader, 1)
	reader.Say("get")
	writer.Kill()
	r.local("open writer m 9000", "put 2")
	reader.Expect("2")
}

type (
	narrow struct{ Speed float32 }
	wide   struct{ Speed, Torque float64 }
)

// publishTyped is the order "typed narrow|wide SPEED".
func publishTyped(ctx context.Context, h *hand, order words) (any, error) {
	if order[1] == "narrow" {
		return "ok", publishOne(ctx, h.client, narrow{float32(order.number(2))})
	}
	return "ok", publishOne(ctx, h.client, wide{Speed: float64(order.number(2))})
}

func publishOne[T any](ctx context.Context, c *client.Client, value T) error {
	w, err := client.OpenTypedWriter[T](ctx, c, "m", client.Spec{})
	if err != nil {
		return err
	}
	return w.Publish(value)
}

func TestTypedReaderLearnsOfAChangedType(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	reader, err := client.OpenTypedReader[narrow](ctx, r.local("connect").hand.client, "m")
	testkit.OK(t, err)
	has := func(speed float32) {
		t.Helper()
		if got, err := reader.Latest(); got.Speed != speed || err != nil {
			t.Fatalf("got %v and %v, want %v", got, err, speed)
		}
	}
	r.puppet("connect", "typed narrow 1").Kill()
	testkit.OK(t, reader.Wait(ctx))
	has(1)

	changed := r.puppet("connect", "typed wide 2")
	if err := reader.Wait(ctx); !errors.Is(err, client.ErrMismatch) || !strings.Contains(err.Error(), "float32") || !strings.Contains(err.Error(), "Torque") {
		t.Fatalf("got %v, want a mismatch that shows both types", err)
	}
	has(1)
	changed.Kill()

	r.puppet("connect", "typed narrow 3")
	testkit.Eventually(t, "the reader goes on", func() bool { return reader.Wait(ctx) == nil })
	has(3)
}

func TestDeadReadersSlotAndBufferComeBack(t *testing.T) {
	r := newRig(t)
	writer := r.puppet("open writer m 64 1", "put 1")
	descriptors := len(testkit.Descriptors(writer.PID()))
	// More rounds than the mailbox has buffers, so one that stayed pinned would be missed.
	for serial := 1; serial < 50; serial += 10 {
		reader := r.puppet("open reader m")
		reader.says("get", serial)
		writer.do("put %d", serial+1)
		reader.says("hold", serial+1)
		for i := 2; i <= 10; i++ {
			writer.do("put %d", serial+i)
		}
		reader.says("held", serial+1)
		r.local().fails("open reader m", "ErrNoSlot")

		reader.Kill()
		r.inspect("m", "the slot and the buffer are free", func(info *pb.Info) bool {
			return info.GetSlotsUsed() == 0 && !slices.ContainsFunc(info.GetBuffers(), func(b *pb.Buffer) bool { return len(b.GetHolders()) > 0 })
		})
		testkit.Eventually(t, "the idle writer lets go of the page", func() bool {
			return testkit.Segments(writer.PID()) == 1 && len(testkit.Descriptors(writer.PID())) <= descriptors
		})
	}
}

// spawn is the order to start a child that outlives the puppet. It answers with the pid.
func spawn(context.Context, *hand, words) (any, error) {
	cmd := testkit.Command("idler")
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return cmd.Process.Pid, nil
}

// killParent kills a puppet that has a child.
func (r *rig) killParent(p *party) {
	child, err := os.FindProcess(p.number("spawn"))
	testkit.OK(r, err)
	r.Cleanup(func() {
		if err := child.Kill(); err != nil {
			r.Errorf("the child did not last: %v", err)
		}
	})
	p.Kill()
	for _, d := range testkit.Descriptors(child.Pid) {
		if strings.HasPrefix(d, "/memfd:") || strings.HasPrefix(d, "socket:") {
			r.Errorf("the child has inherited %s", d)
		}
	}
}

func TestSpawnedChildKeepsNoRoleAlive(t *testing.T) {
	r := newRig(t)
	reader := r.puppet("open reader m")
	r.killParent(r.puppet("open writer m 64 1", "put 1"))
	reader.says("get", 1)
	reader.says("alive", false)
	writer := r.local("open writer m 64 1")
	r.killParent(reader)
	r.attached("m", 1)
	writer.passes(r.local("open reader m"), 2)

	consumer := r.local("open consumer q")
	r.killParent(r.puppet("open producer q", "begin"))
	r.local("open producer q").passes(consumer, 1)

	listener := r.puppet("open listener c")
	dialer := r.local("open dialer c")
	dialer.passes(listener, 1)
	r.killParent(listener)
	dialer.fails("get", "ErrPeerDied")
	r.local("open listener c")
}
