package registrar

import (
	"net"
	"slices"
	"sync"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// connection is what gRPC gets of the main socket: a net.Conn whose remote
// address is its caller. It encloses granted segments with gRPC's bytes, which
// saves the client a round trip to the desk for each. The tickets stay good, so
// whatever goes wrong here, the enclosure is simply left out.
type connection struct {
	net.Conn
	socket *shm.Socket // the same descriptor
	r      *Registrar
	caller *caller

	writing sync.Mutex // keeps an enclosure from slipping past Close
	laden   bool       // it has carried descriptors
	closed  bool
}

func (c *connection) RemoteAddr() net.Addr { return c.caller }

// enclose asks for a share to go no later than the update that grants it.
func (m *member) enclose(h *hold) {
	// A socket has no offset for a tag, and a copy that lies in an inbox would
	// keep its far end from seeing it close.
	if m.encloses && h.segment.memory != nil {
		select {
		case m.caller.due <- h.ticket:
		default:
		}
	}
}

func (c *connection) Write(p []byte) (int, error) {
	sent := 0
	if len(c.caller.due) > 0 {
		sent = c.writeEnclosing(p, c.takeDue())
	}
	if sent == len(p) {
		return sent, nil
	}
	n, err := c.Conn.Write(p[sent:])
	return sent + n, err
}

// takeDue returns the shares that are due, and have not been withdrawn meanwhile.
func (c *connection) takeDue() (due []shm.Enclosure) {
	c.r.mu.Lock()
	defer c.r.mu.Unlock()
	for len(c.caller.due) > 0 {
		t := <-c.caller.due
		if h := c.r.tickets[t]; h != nil {
			due = append(due, shm.Enclosure{Segment: h.segment.file, Writable: h.segment.writableBy(h.member.role), Tag: wire.Tag(t)})
		}
	}
	return due
}

func (c *connection) writeEnclosing(p []byte, due []shm.Enclosure) (n int) {
	c.writing.Lock()
	defer c.writing.Unlock()
	// Descriptors that a client leaves unread count against our limit, so it gets
	// more only once it has read all.
	if c.closed || c.laden && c.socket.Unread() {
		return 0
	}
	n = c.socket.Enclose(p, due)
	c.laden = c.laden || n > 0
	return n
}

func (c *connection) Close() error {
	c.writing.Lock()
	again, laden := c.closed, c.laden
	c.closed = true
	c.writing.Unlock()
	if again {
		return nil
	}

	r := c.r
	r.mu.Lock()
	switch {
	case laden && !r.stopping:
		defer r.mu.Unlock()
		c.socket.HangUp()
		r.sockets[c.socket] = struct{}{}
		r.running.Go(func() { r.seeOff(c.caller, connections, c.socket) })
		return nil
	case c.caller.refusal == nil:
		r.unclaim(c.caller, connections)
	default:
		r.refused = slices.DeleteFunc(r.refused, func(other *connection) bool { return other == c })
		defer r.site.reserve.restock() // it may have had a spare
	}
	r.mu.Unlock()
	return c.Conn.Close()
}
