package registrar

import (
	"errors"
	"net"
	"slices"
	"testing"

	"google.golang.org/grpc/peer"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// line is a connection on which the test plays both gRPC and the client.
type line struct {
	*testing.T
	*connection
	far   net.Conn
	found []int64
}

func newLine(t *testing.T) *line {
	near, far := testkit.StreamPair(t)
	l := &line{T: t, connection: run(t, configure(t, testkit.OpenPolicy)).connect(near, shm.Credentials{UID: 1}, false)}
	l.far = shm.WithEnclosures(far, func(tag int64, f *shm.File) {
		l.found = append(l.found, tag)
		f.Close()
	})
	t.Cleanup(func() { _, _ = l.Close(), l.far.Close() })
	return l
}

// open returns a new member, and the tags of what its first update grants.
func (l *line) open(role pb.Role, name string, enclose bool) (m *member, tags []int64) {
	m, err := l.r.join(peer.NewContext(l.Context(), &peer.Peer{Addr: l.caller}),
		&pb.Open{Name: name, Role: role, Label: "test", Layout: wire.Layout, Enclose: enclose})
	testkit.OK(l, err)
	for _, share := range l.r.nextUpdate(m).GetGranted() {
		tags = append(tags, wire.Tag(ticket(share.GetTicket())))
	}
	return m, tags
}

func (l *line) write() {
	if n, err := l.Write([]byte("x")); n != 1 || err != nil {
		l.Fatalf("wrote %d bytes: %v", n, err)
	}
}

// brings reads one byte, which must come with just these enclosures.
func (l *line) brings(want ...int64) {
	l.Helper()
	l.found = nil
	if _, err := l.far.Read(make([]byte, 1)); err != nil || !slices.Equal(l.found, want) {
		l.Fatalf("got the enclosures %v, want %v: %v", l.found, want, err)
	}
}

func TestOnlyThoseWhoAskGetEnclosures(t *testing.T) {
	l := newLine(t)
	l.open(pb.Role_ROLE_WRITER, "a", false)
	_, tags := l.open(pb.Role_ROLE_WRITER, "b", true)
	l.write()
	l.brings(tags[0])
	l.write()
	l.brings()
}

func TestWithdrawnShareIsNotEnclosed(t *testing.T) {
	l := newLine(t)
	l.open(pb.Role_ROLE_PRODUCER, "q", false) // keeps the queue's segment open
	m, tags := l.open(pb.Role_ROLE_CONSUMER, "q", true)
	l.r.mu.Lock()
	m.entry.evict(m, errors.New("no longer permitted"))
	l.r.mu.Unlock()
	if l.write(); len(tags) == 0 {
		t.Fatal("nothing was granted")
	}
	l.brings()
}

func TestSocketsAreNotEnclosed(t *testing.T) {
	l := newLine(t)
	m, _ := l.open(pb.Role_ROLE_READER, "a", true)
	if m.enclose(&hold{segment: new(segment)}); len(l.caller.due) > 0 {
		t.Fatal("a share with no memory is due")
	}
}

func TestEnclosuresInFlightAreBounded(t *testing.T) {
	l := newLine(t)
	var tags []int64
	for _, name := range []string{"a", "b", "c"} {
		_, granted := l.open(pb.Role_ROLE_WRITER, name, true)
		tags = append(tags, granted...)
	}
	l.write()
	l.open(pb.Role_ROLE_WRITER, "unread", true)
	l.write()
	l.brings(tags[:wire.MaxEnclosures]...)
	l.brings()

	_, tags = l.open(pb.Role_ROLE_WRITER, "afterwards", true)
	l.write()
	l.brings(tags[0])
}

func TestUnreadEnclosureDoesNotHoldUpClose(t *testing.T) {
	l := newLine(t)
	l.open(pb.Role_ROLE_WRITER, "a", true)
	l.write()
	testkit.OK(t, l.Close())
	if _, err := l.Read(make([]byte, 1)); err == nil || l.r.inUse(connections) != 1 {
		t.Fatalf("a read gave %v, and %d connections are charged", err, l.r.inUse(connections))
	}
	testkit.OK(t, l.r.Close())
	if n := l.r.inUse(connections); n != 0 {
		t.Fatalf("%d connections outlast the registrar", n)
	}
}
