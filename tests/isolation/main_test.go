// Package isolation_test sets misbehaving processes on a private mailboxd, with
// honest ones beside them. docs/threat-model.md maps each promise to its test.
package isolation_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

var roles = map[string]testkit.Role{}

func TestMain(m *testing.M) { testkit.Main(m, roles) }

// script is the main function of a child process. A panic fails its test.
type script string

// define is for initialising variables, so that every process numbers alike.
func define(play func(*peer)) script {
	name := fmt.Sprint("script ", len(roles))
	roles[name] = func(args []string) error {
		play(newPeer(args[0], args[1:]))
		return nil
	}
	return script(name)
}

// stranger is a uid that needs no account.
const stranger = 61001

// world is a daemon and an honest client of it.
type world struct {
	*testing.T
	*client.Client
	daemon  *testkit.Daemon
	rpc     pb.RegistrarClient
	ctx     context.Context
	foreign bool // misbehaving processes run as the stranger
}

func newWorld(t *testing.T, policy string, foreign bool) *world {
	t.Parallel()
	if foreign {
		testkit.NeedRoot(t)
	}
	w := &world{T: t, daemon: testkit.StartDaemon(t, policy), foreign: foreign}
	w.ctx = testkit.Context(t)
	w.Client = w.connect()
	conn := must(wire.Dial(w.daemon.Socket))
	t.Cleanup(func() { _ = conn.Close() })
	w.rpc = pb.NewRegistrarClient(conn)
	return w
}

// underBothUIDs runs a test with its misbehaving processes under the honest
// ones' uid and under another. The registrar must still serve afterwards.
func underBothUIDs(t *testing.T, policy string, test func(*world)) {
	for _, uid := range []string{"same uid", "other uid"} {
		t.Run(uid, func(t *testing.T) {
			w := newWorld(t, policy, uid == "other uid")
			test(w)
			w.othersRegister()
		})
	}
}

// eachTrick is underBothUIDs for each entry of a table.
func eachTrick[T any](t *testing.T, policy string, tricks map[string]T, test func(w *world, name string, trick T)) {
	for _, name := range slices.Sorted(maps.Keys(tricks)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			underBothUIDs(t, policy, func(w *world) { test(w, name, tricks[name]) })
		})
	}
}

func (w *world) ok(err error) { w.Helper(); testkit.OK(w, err) }

func (w *world) connect() *client.Client {
	w.Helper()
	c, err := client.Connect(w.ctx, client.WithSocket(w.daemon.Socket), client.WithName("honest"))
	w.ok(err)
	w.Cleanup(func() { _ = c.Close() })
	return c
}

func (w *world) honest(s script, args ...string) *testkit.Child {
	return testkit.Start(w, string(s), append([]string{w.daemon.Socket}, args...)...)
}

func (w *world) hostile(s script, args ...string) *testkit.Child {
	cmd := testkit.Command(string(s), append([]string{w.daemon.Socket}, args...)...)
	if w.foreign {
		testkit.As(stranger, cmd)
	}
	return testkit.Run(w, cmd)
}

// othersRegister makes sure that a new client gets a working mailbox.
func (w *world) othersRegister() {
	w.Helper()
	c := w.connect()
	defer c.Close()
	writer, err := c.OpenWriter(w.ctx, "newcomer", client.Spec{Size: valueSize})
	w.ok(err)
	reader, err := c.OpenReader(w.ctx, "newcomer")
	w.ok(err)
	w.ok(writer.Publish(value(1)))
	w.follow(reader, 1)
	_, err = w.rpc.List(w.ctx, &pb.ListRequest{})
	w.ok(err)
}

func (w *world) inspect(name string) *pb.Info {
	w.Helper()
	info, err := w.rpc.Inspect(w.ctx, &pb.InspectRequest{Name: name})
	w.ok(err)
	return info
}

// briefly makes a call whose context soon ends, and makes sure that it returns.
func (w *world) briefly(call func(context.Context) error) error {
	w.Helper()
	ctx, cancel := context.WithTimeout(w.ctx, 2*time.Millisecond)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- call(ctx) }()
	select {
	case err := <-done:
		return err
	case <-w.ctx.Done():
		w.Fatal("a call hangs past its context")
		return nil
	}
}

// oneOf makes sure that an error is one of those wanted, which may include nil.
func (w *world) oneOf(err error, wanted ...error) {
	w.Helper()
	if !slices.ContainsFunc(wanted, func(want error) bool { return errors.Is(err, want) }) {
		w.Fatalf("got the error %v, want one of %v", err, wanted)
	}
}

func ownSegments() int { return testkit.Held(os.Getpid(), "/memfd:") }

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func assert(holds bool, format string, args ...any) {
	if !holds {
		panic(fmt.Sprintf(format, args...))
	}
}

func errOf[T any](_ T, err error) error { return err }
