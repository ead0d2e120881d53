package wire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"google.golang.org/grpc"

	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// The descriptor socket, or desk, takes one request at a time. A packet's first
// byte says what it is.
const (
	// Fetch is followed by a ticket. OK answers it, with the descriptor.
	Fetch = 'F'
	// Deposit carries a descriptor. OK answers it, followed by a ticket.
	Deposit = 'D'
	// OK is the answer to a request that worked.
	OK = 'K'
	// Stale answers a ticket that is used, withdrawn or someone else's.
	Stale = 'S'
	// Failed is followed by the cause, as text.
	Failed = 'E'
)

// TicketSize is the length of a ticket.
const TicketSize = 16

// Errors of the desk.
var (
	ErrStale = errors.New("the ticket is used, withdrawn or someone else's")
	ErrDesk  = errors.New("the registrar's descriptor socket does not answer")
)

// Desk is a client's connection to the descriptor socket, made when needed.
type Desk struct {
	Socket string // the registrar's main socket

	mu     sync.Mutex // one request at a time
	conn   atomic.Pointer[shm.Socket]
	closed atomic.Bool
	inbox  inbox
}

// Dial is the package's Dial, for a connection whose enclosures Fetch will use.
func (d *Desk) Dial() (*grpc.ClientConn, error) {
	return dial(d.Socket, func(conn *net.UnixConn) net.Conn { return shm.WithEnclosures(conn, d.inbox.put) })
}

// Fetch trades a ticket for its descriptor, unless that has come as an enclosure.
func (d *Desk) Fetch(ticket []byte) (*shm.File, error) {
	// The first is always traded, so that a desk out of reach fails the first open
	// and not some later one, and so that its descriptor is ours from the start.
	enclosed := d.inbox.take(ticket)
	if enclosed != nil && d.conn.Load() != nil {
		return enclosed, nil
	}
	enclosed.Close()
	_, files, err := d.ask(append([]byte{Fetch}, ticket...))
	if err != nil {
		return nil, err
	}
	if len(files) != 1 {
		shm.CloseAll(files)
		return nil, fmt.Errorf("%w: it sent %d descriptors", ErrDesk, len(files))
	}
	return files[0], nil
}

// Deposit trades a copy of a descriptor for a ticket.
func (d *Desk) Deposit(f *shm.File) ([]byte, error) {
	ticket, files, err := d.ask([]byte{Deposit}, f)
	shm.CloseAll(files)
	return ticket, err
}

func (d *Desk) ask(request []byte, files ...*shm.File) ([]byte, []*shm.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	answer, got, err := d.exchange(request, files)
	if errors.Is(err, syscall.EPIPE) { // the connection was to an earlier registrar
		answer, got, err = d.exchange(request, files)
	}
	switch {
	case errors.Is(err, syscall.EMFILE):
		return nil, nil, err
	case err != nil:
		return nil, nil, fmt.Errorf("%w: %w", ErrDesk, err)
	case answer[0] == OK:
		return answer[1:], got, nil
	}
	shm.CloseAll(got)
	if answer[0] == Stale {
		return nil, nil, ErrStale
	}
	return nil, nil, Errorf(pb.Reason_REASON_RESOURCES, "the registrar: %s", answer[1:])
}

func (d *Desk) exchange(request []byte, files []*shm.File) ([]byte, []*shm.File, error) {
	conn, err := d.connect()
	if err != nil {
		return nil, nil, err
	}
	var n int
	answer := make([]byte, 512)
	if err = conn.Send(request, files...); err == nil {
		n, files, err = conn.Receive(answer)
	} else if errors.Is(err, syscall.EPIPE) { // it may have said why it hung up
		if said, none, _ := conn.TryReceive(answer); said > 0 && answer[0] == Failed {
			n, files, err = said, none, nil
			d.hangUp()
		}
	}
	if err != nil {
		if !errors.Is(err, syscall.EMFILE) && !errors.Is(err, os.ErrClosed) {
			d.hangUp()
		}
		return nil, nil, err
	}
	return answer[:n], files, nil
}

func (d *Desk) connect() (*shm.Socket, error) {
	if conn := d.conn.Load(); conn != nil {
		return conn, nil
	}
	c, err := new(net.Dialer).DialUnix(context.Background(), "unixpacket", nil, &net.UnixAddr{Name: DeskPath(d.Socket)})
	if errors.Is(err, syscall.EMFILE) {
		return nil, fmt.Errorf("%w; raise the limit on open files (ulimit -n, LimitNOFILE=)", err)
	} else if err != nil {
		return nil, err
	}
	conn := shm.NewSocket(c)
	if d.conn.Store(conn); d.closed.Load() {
		d.hangUp()
	}
	return conn, nil
}

func (d *Desk) hangUp() {
	if conn := d.conn.Swap(nil); conn != nil {
		conn.Close()
	}
}

// Close ends the request under way, and fails all later ones.
func (d *Desk) Close() {
	d.closed.Store(true)
	d.inbox.close()
	d.hangUp()
}
