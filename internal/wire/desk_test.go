package wire_test

import (
	"errors"
	"net"
	"path/filepath"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// mockDesk is the registrar's side, worked by the test.
type mockDesk struct {
	*testing.T
	listener *net.UnixListener
	desk     *wire.Desk
	file     *shm.File
}

func newMockDesk(t *testing.T) *mockDesk {
	m := &mockDesk{T: t, desk: &wire.Desk{Socket: filepath.Join(testkit.Dir(t), "s")}}
	var err error
	m.listener, err = net.ListenUnix("unixpacket", &net.UnixAddr{Name: wire.DeskPath(m.desk.Socket)})
	testkit.OK(t, err)
	m.file, err = shm.Create("test", shm.Line)
	testkit.OK(t, err)
	t.Cleanup(func() {
		m.desk.Close()
		m.file.Close()
		_ = m.listener.Close()
	})
	return m
}

// fetch starts a Fetch, and returns once its request has come on a new connection.
func (m *mockDesk) fetch() (*shm.Socket, <-chan error) {
	outcome := make(chan error, 1)
	go func() {
		file, err := m.desk.Fetch([]byte("ticket"))
		file.Close()
		outcome <- err
	}()
	conn, err := m.listener.AcceptUnix()
	testkit.OK(m, err)
	socket, request := shm.NewSocket(conn), make([]byte, 64)
	m.Cleanup(socket.Close)
	if n, _, err := socket.Receive(request); string(request[:n]) != "Fticket" {
		m.Fatalf("the request is %q, %v", request[:n], err)
	}
	return socket, outcome
}

func (m *mockDesk) expect(outcome <-chan error, want error) {
	m.Helper()
	if err := <-outcome; !errors.Is(err, want) {
		m.Fatalf("got the error %v, want %v", err, want)
	}
}

func TestDeskAnswers(t *testing.T) {
	for name, c := range map[string]struct {
		answer string
		files  int
		want   error
	}{
		"a descriptor":    {"K", 1, nil},
		"no descriptor":   {"K", 0, wire.ErrDesk},
		"two descriptors": {"K", 2, wire.ErrDesk},
		"stale":           {"S", 1, wire.ErrStale},
		"failed":          {"Eno room", 0, wire.Sentinel(pb.Reason_REASON_RESOURCES, "")},
		"empty":           {"", 0, wire.ErrDesk},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMockDesk(t)
			socket, outcome := m.fetch()
			testkit.OK(t, socket.Send([]byte(c.answer), []*shm.File{m.file, m.file}[:c.files]...))
			m.expect(outcome, c.want)
		})
	}
}

func TestDeskFindsTheNextRegistrar(t *testing.T) {
	m := newMockDesk(t)
	for range 2 {
		socket, outcome := m.fetch()
		testkit.OK(t, socket.Send([]byte{wire.OK}, m.file))
		m.expect(outcome, nil)
		socket.Close()
	}
}

func TestCloseEndsARequest(t *testing.T) {
	m := newMockDesk(t)
	_, outcome := m.fetch()
	m.desk.Close()
	m.expect(outcome, wire.ErrDesk)
	if _, err := m.desk.Deposit(m.file); !errors.Is(err, wire.ErrDesk) {
		t.Fatalf("a closed desk gave %v", err)
	}
}
