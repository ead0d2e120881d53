package registrar

import (
	"context"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/tap"

	"github.com/mailboxd/mailboxd/shm"
)

// A refused connection stays open so that its first call can be told why.
const (
	maxRefused   = 64
	refusedGrace = 2 * time.Second
)

// doorman is the main socket. It learns who calls before gRPC reads a byte.
type doorman struct {
	*net.UnixListener
	r *Registrar
}

// connection is a net.Conn whose remote address is its caller.
type connection struct {
	net.Conn
	r      *Registrar
	caller *caller
	closed sync.Once
}

func (d *doorman) Accept() (net.Conn, error) {
	for {
		conn, err := d.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if who, err := shm.PeerCredentials(conn); err == nil {
			return d.r.connect(conn, who), nil
		}
		_ = conn.Close()
	}
}

func (r *Registrar) connect(conn net.Conn, who shm.Credentials) *connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	c := &connection{Conn: conn, r: r, caller: r.greet(who, connections)}
	if c.caller.refusal != nil {
		if r.refused = append(r.refused, c); len(r.refused) > maxRefused {
			_ = r.refused[0].Conn.Close()
			r.refused = slices.Delete(r.refused, 0, 1)
		}
		time.AfterFunc(refusedGrace, func() { _ = conn.Close() })
	}
	return c
}

func (c *connection) RemoteAddr() net.Addr { return c.caller }

func (c *connection) Close() error {
	c.closed.Do(func() {
		c.r.mu.Lock()
		defer c.r.mu.Unlock()
		if c.caller.refusal == nil {
			c.r.unclaim(c.caller, connections)
		} else if i := slices.Index(c.r.refused, c); i >= 0 {
			c.r.refused = slices.Delete(c.r.refused, i, i+1)
		}
	})
	return c.Conn.Close()
}

func (*caller) Network() string  { return "unix" }
func (c *caller) String() string { return "pid " + strconv.Itoa(int(c.PID)) }

func callerOf(ctx context.Context) *caller {
	p, _ := peer.FromContext(ctx)
	c, _ := p.Addr.(*caller) // the server has no other listener
	return c
}

// screen refuses a call before gRPC spends a goroutine on it.
func (r *Registrar) screen(ctx context.Context, _ *tap.Info) (context.Context, error) {
	c := callerOf(ctx)
	if c.refusal != nil {
		return ctx, c.refusal
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.admit(c); err != nil {
		return ctx, err
	}
	if err := r.request(c); err != nil {
		return ctx, err
	}
	if err := r.claim(c, calls); err != nil {
		return ctx, err
	}
	context.AfterFunc(ctx, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unclaim(c, calls)
	})
	return ctx, nil
}
