package mbctl

import (
	"fmt"
	"math"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

type pose struct{ X, Y float32 }

func publish[T any](r rig, name string, v T) *client.TypedWriter[T] {
	w, err := client.OpenTypedWriter[T](testkit.Context(r.t), r.client("sensor"), name, client.Spec{})
	testkit.OK(r.t, err)
	testkit.OK(r.t, w.Publish(v))
	return w
}

func TestEchoFollowsTheType(t *testing.T) {
	r := newRig(t)
	text, objects := r.start("echo m"), r.start("echo m --json")
	expect := func(line, object string) {
		t.Helper()
		text.Expect(line)
		contains(t, objects.Line(), object)
	}
	first := publish(r, "m", pose{1.5, float32(math.NaN())})
	expect("X=1.5 Y=NaN", `"length":8,"value":{"X":1.5,"Y":"NaN"}}`)
	testkit.OK(t, first.Close())
	second := publish(r, "m", struct{ Ticks int64 }{-7}) // of the same size
	expect("Ticks=-7", `"value":{"Ticks":-7}}`)
	equal(t, r.ok("echo m --count 1 --hex", ""), "f9ffffffffffffff\n")
	testkit.OK(t, second.Close())
	r.ok("pub m", "8\x1b\u202ebyt")
	expect("8\x1b\u202ebyt", `"length":8,"text":"8\u001b\u202ebyt"}`)

	p, err := client.OpenTypedProducer[pose](testkit.Context(t), r.client("planner"), "q", client.QueueSpec{})
	testkit.OK(t, err)
	testkit.OK(t, p.TrySend(pose{3, 4}))
	equal(t, r.ok("queue recv q --count 1", ""), "X=3 Y=4\n")
}

func TestTypeOfAValueBetweenWriters(t *testing.T) {
	// The old writer got to 7. The new one's first value is not in its header yet.
	info := &pb.Info{Name: "m", Kind: pb.Kind_KIND_MAILBOX, Seq: 7, Spec: &pb.Spec{Type: &pb.Type{Name: "new"}}}
	w := typeWatch{current: &pb.Type{Name: "old"}}
	w.learn(info, 1, 7)
	equal(t, w.current.GetName(), "old")
	w.learn(info, 2, 8)
	equal(t, w.current.GetName(), "new")
}

func TestEchoWithoutPermissionToInspect(t *testing.T) {
	r := rig{t, testkit.StartDaemon(t, "version = 1\n[[allow]]\nnames = ['m']\nusers = ['*']\nto = ['read', 'write']\n")}
	publish(r, "m", struct{ Word [2]byte }{[2]byte{'o', 'k'}})
	equal(t, r.ok("echo m --count 1", ""), "ok\n")
	if strings.Contains(r.Stderr(), "denied") {
		t.Errorf("echo caused a denial: %s", r.Stderr())
	}
	r.ends("inspect m", "", statusDenied, "may not inspect")
	r.ends("echo other", "", statusDenied, "may not read")
}

func TestValuesFlowWithoutTheDaemon(t *testing.T) {
	r := newRig(t)
	echo, pub := r.start("echo m"), r.start("pub m")
	for i, step := range []func(){func() {}, func() {}, r.Stop, r.Kill, r.Restart} {
		step()
		for j := range 3 {
			pub.Say(fmt.Sprint(i, j))
			echo.Expect(fmt.Sprint(i, j))
		}
	}
}

func numbers(from, to int) string {
	var b strings.Builder
	for i := from; i < to; i++ {
		fmt.Fprintf(&b, "%0500d\n", i)
	}
	return b.String()
}

func TestRecvLosesNothing(t *testing.T) {
	r := newRig(t)
	r.ok("queue send q", numbers(0, 1000))
	equal(t, r.ok("queue recv q --count 10", ""), numbers(0, 10))

	// It is interrupted with a message in hand, and a full pipe.
	out, in := pipe(t)
	cmd := r.command("queue recv q")
	cmd.Stdout = in
	wait := r.launch(cmd)
	testkit.OK(t, in.Close())
	r.await("q", "the pipe is full", func(e entry) bool { return e.Received > 10+128 })
	testkit.OK(t, cmd.Process.Signal(syscall.SIGINT))
	rest := r.ok("queue recv q --timeout 300ms", "")
	equal(t, readAll(t, out)+rest, numbers(10, 1000))
	equal(t, wait(), 0)

	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	testkit.OK(t, err)
	defer full.Close()
	r.ok("queue send q", "precious\nnext")
	var stderr strings.Builder
	cmd = r.command("queue recv q")
	cmd.Stdout, cmd.Stderr = full, &stderr
	equal(t, r.launch(cmd)(), 1)
	contains(t, stderr.String(), "no space", `"precious"`)
	equal(t, r.ok("queue recv q --count 1", ""), "next\n")
}

func TestDrainsEnd(t *testing.T) {
	r := newRig(t)
	r.ok("pub m", "one")
	equal(t, r.ok("echo m --timeout 0.05", ""), "one\n")
	equal(t, r.ends("echo m --timeout 50ms --count 2", "", 1, "only 1 of 2"), "one\n")
	for line, status := range map[string]int{"echo m": 0, "echo m --count 2": 130} {
		echo := r.start(line)
		echo.Expect("one")
		quietly(t, echo, syscall.SIGINT, status)
	}

	// Nothing reads this one's output, so it is stuck in a write.
	r.ok("pub big --binary", strings.Repeat("x", 1<<20))
	out, in := pipe(t)
	cmd := r.command("echo big")
	cmd.Stdout = in
	wait := r.launch(cmd)
	_, err := out.Read(make([]byte, 1))
	testkit.OK(t, err)
	testkit.OK(t, cmd.Process.Signal(syscall.SIGINT))
	equal(t, wait(), 0)

	echo := r.start("echo m --client logger")
	echo.Expect("one")
	r.awaitMembers("m", pb.Role_ROLE_READER, 1)
	contains(t, r.ok("evict m --client logger", ""), fmt.Sprintf("evicted reader logger (pid %d,", echo.PID()))
	equal(t, echo.Wait(), statusConflict)
}
