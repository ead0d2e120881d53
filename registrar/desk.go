package registrar

import (
	"crypto/rand"
	"errors"
	"net"
	"os"
	"time"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// ticket stands for a descriptor at the desk, once, and only for the process that got it.
type ticket [wire.TicketSize]byte

func newTicket() (t ticket) {
	_, _ = rand.Read(t[:]) // it never fails
	return t
}

// deposit is a segment that a client has brought back, until its Open claims it.
type deposit struct {
	caller *caller
	file   *shm.File
	name   string
	expiry *time.Timer
}

const depositLife = 30 * time.Second

func (c *caller) is(other *caller) bool { return c.UID == other.UID && c.PID == other.PID }

func (r *Registrar) serveDesks() {
	for {
		conn, starved, err := r.site.desk.accept()
		if err != nil {
			return
		}
		socket := shm.NewSocket(conn)
		c, err := r.openDesk(conn, socket, starved)
		if err != nil {
			if !errors.Is(err, net.ErrClosed) {
				_ = socket.Send(failure(err))
			}
			socket.Close()
			r.site.reserve.restock() // it may have had a spare
			continue
		}
		r.running.Go(func() {
			r.serveDesk(c, socket)
			r.dropDeposits(c)
			socket.Refuse()
			r.seeOff(c, desks, socket)
		})
	}
}

func (r *Registrar) openDesk(conn *net.UnixConn, socket *shm.Socket, starved bool) (*caller, error) {
	who, err := shm.PeerCredentials(conn)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopping {
		return nil, net.ErrClosed
	}
	c := r.greet(who, desks, starved)
	if c.refusal == nil {
		r.sockets[socket] = struct{}{}
	}
	return c, c.refusal
}

// seeOff closes a connection of either socket, on which the client can no longer
// send, once the client has read it. A descriptor that it leaves unread stays
// charged to us, so its connection stays charged to it.
func (r *Registrar) seeOff(c *caller, res resource, socket *shm.Socket) {
	for pause := time.Millisecond; socket.Unread(); pause = min(2*pause, probeGap) {
		socket.Discard() // the client's own end may be there, and would outlive it
		time.Sleep(pause)
	}
	socket.Close()
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.sockets, socket)
	r.unclaim(c, res)
}

func (r *Registrar) dropDeposits(c *caller) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.process.used[deposits] > 0 {
		for t, d := range r.deposits {
			if d.caller == c {
				r.withdraw(t).file.Close()
			}
		}
	}
}

// serveDesk answers until the client hangs up or breaks the protocol.
func (r *Registrar) serveDesk(c *caller, socket *shm.Socket) {
	request := make([]byte, 1+wire.TicketSize)
	for {
		n, files, err := socket.Receive(request)
		var answer []byte
		var reply []*shm.File
		switch {
		// Descriptors that a client leaves unread count against our limit, so
		// one that asks again before it has read the last answer is cut off.
		case err != nil || socket.Unread():
		case request[0] == wire.Fetch && n == len(request) && len(files) == 0:
			answer, reply = r.fetch(c, ticket(request[1:]))
		case request[0] == wire.Deposit && n == 1 && len(files) == 1:
			answer = r.deposit(c, files[0])
		}
		shm.CloseAll(files)
		if answer == nil {
			return
		}
		if err = socket.Send(answer, reply...); err != nil {
			err = socket.Send(failure(err))
		}
		if shm.CloseAll(reply); err != nil {
			return
		}
	}
}

func failure(err error) []byte { return append([]byte{wire.Failed}, err.Error()...) }

func (r *Registrar) fetch(c *caller, t ticket) ([]byte, []*shm.File) {
	r.mu.Lock()
	h := r.tickets[t]
	valid := h != nil && h.member.caller.is(c)
	if valid {
		delete(r.tickets, t)
	}
	r.mu.Unlock()
	if !valid {
		return []byte{wire.Stale}, nil
	}
	file, err := h.segment.copyFor(h.member.role)
	switch {
	case errors.Is(err, os.ErrClosed):
		return []byte{wire.Stale}, nil
	case err != nil:
		return failure(err), nil
	}
	return []byte{wire.OK}, []*shm.File{file}
}

func (r *Registrar) deposit(c *caller, brought *shm.File) []byte {
	file, name, err := ownSegment(brought)
	if err != nil {
		return failure(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.claim(c, deposits); err != nil {
		file.Close()
		return failure(err)
	}
	t := newTicket()
	r.deposits[t] = &deposit{c, file, name, time.AfterFunc(depositLife, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if d := r.withdraw(t); d != nil {
			d.file.Close()
		}
	})}
	return append([]byte{wire.OK}, t[:]...)
}

// withdraw takes a deposit off the books, and returns it or nil.
func (r *Registrar) withdraw(t ticket) *deposit {
	d := r.deposits[t]
	if d != nil {
		delete(r.deposits, t)
		d.expiry.Stop()
		r.unclaim(d.caller, deposits)
	}
	return d
}
