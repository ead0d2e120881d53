package client_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// hideable returns a client that cannot find a new registrar between hide and show.
func (r *rig) hideable() (c *client.Client, hide, show func()) {
	link := filepath.Join(testkit.Dir(r), "l")
	hide = func() { r.ok(os.Remove(link)) }
	show = func() { r.ok(os.Symlink(filepath.Dir(r.socket), link)) }
	show()
	c = must(client.Connect(r.Context(), client.WithSocket(filepath.Join(link, "s"))))
	r.Cleanup(func() { _ = c.Close() })
	return c, hide, show
}

// A restarted registrar gives a waiting reader a slot that only seems free, and
// takes it back when the writer returns. Later a slot really comes free.
func TestReaderThatLostItsSlotInARestartGetsAnother(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	slow, hide, show := r.hideable()
	first, second, waiting := r.reader(), must(slow.OpenReader(ctx, "imu")), r.reader()
	w := must(slow.OpenWriter(ctx, "imu", client.Spec{Size: 8, Readers: 2}))
	r.ok(w.Publish([]byte("v")))
	r.next(first, "v")
	noSlot := func() bool { return errors.Is(waiting.Err(), client.ErrNoSlot) }
	testkit.Eventually(t, "the third has no slot", noSlot)

	hide()
	r.ok(r.registrar.Close())
	r.start()
	testkit.Eventually(t, "it gets the slot that seems free", func() bool { return errOf(waiting.Latest()) == nil && waiting.Err() == nil })
	show()
	testkit.Eventually(t, "it loses the slot", noSlot)
	r.ok(second.Close())
	testkit.Eventually(t, "it is seated, and reads the writer's own buffer", func() bool {
		buf := w.StartWrite()
		buf[0] = 'a'
		r.ok(w.FinishWrite(1))
		m, ok := waiting.StartRead()
		defer waiting.FinishRead()
		buf[0] = 'b' // only to see whether the bytes are shared
		return ok && m.Data[0] == 'b' && waiting.WriterAlive() && waiting.Err() == nil
	})
}

func TestReaderEvictedWhileAbsentIsNotTakenBack(t *testing.T) {
	r := newRig(t)
	ctx := testkit.Context(t)
	slow, hide, show := r.hideable()
	w, reader := r.writer(client.Spec{}), must(slow.OpenReader(ctx, "imu"))
	r.ok(w.Publish([]byte("v")))
	r.next(reader, "v")
	hide()
	r.ok(r.registrar.Close())
	r.start()

	conn := must(wire.Dial(r.socket))
	defer conn.Close()
	testkit.Eventually(t, "the absent reader is evicted", func() bool {
		return errOf(pb.NewRegistrarClient(conn).Evict(ctx, &pb.EvictRequest{Name: "imu", Role: pb.Role_ROLE_READER})) == nil
	})
	testkit.Eventually(t, "the writer has told it", func() bool { return reader.Err() != nil })
	show()
	testkit.Eventually(t, "the registrar closes it", func() bool { return strings.Contains(reader.Err().Error(), "out of touch") })
	r.fails(reader.Err(), client.ErrEvicted)
}

func TestOpensNeedTheDeskOnlyOnce(t *testing.T) {
	r := newRig(t)
	// An enclosure that waits too long is dropped, so on a busy machine a try may fail.
	testkit.Eventually(t, "a writer and a reader open with enclosures alone", func() bool {
		r.ok(r.registrar.Close())
		r.start()
		c := r.connect()
		defer c.Close()
		r.ok(must(c.OpenWriter(r.Context(), "first", client.Spec{})).Close())
		// The client is left with a connection to a desk that has gone.
		r.ok(r.registrar.Close())
		r.start()
		r.ok(os.Remove(wire.DeskPath(r.socket)))

		w, writerErr := c.OpenWriter(r.Context(), "box", client.Spec{})
		reader, readerErr := c.OpenReader(r.Context(), "box")
		if writerErr != nil || readerErr != nil {
			return false
		}
		r.ok(w.Publish([]byte("hello")))
		equal(t, string(must(reader.Latest()).Data), "hello")
		return true
	})
	r.fails(errOf(r.connect().OpenWriter(r.Context(), "new", client.Spec{})), client.ErrResources, "descriptor socket")
}
