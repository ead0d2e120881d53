package registrar

import (
	"context"
	"net"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/tap"

	"github.com/mailboxd/mailboxd/internal/wire"
	"github.com/mailboxd/mailboxd/shm"
)

// A refused connection stays open so that its first call can be told why.
const (
	maxRefused   = 64
	refusedGrace = 2 * time.Second
)

// doorman is the main socket. It learns who calls before gRPC reads a byte.
type doorman struct {
	*door
	r *Registrar
}

func (d *doorman) Accept() (net.Conn, error) {
	for {
		conn, starved, err := d.accept()
		if err != nil {
			return nil, err
		}
		if who, err := shm.PeerCredentials(conn); err == nil {
			return d.r.connect(conn, who, starved), nil
		}
		_ = shm.Stream(conn).Close()
	}
}

func (r *Registrar) connect(unix *net.UnixConn, who shm.Credentials, starved bool) *connection {
	conn := shm.Stream(unix)
	r.mu.Lock()
	defer r.mu.Unlock()
	c := &connection{Conn: conn, socket: shm.NewSocket(unix), r: r, caller: r.greet(who, connections, starved)}
	c.caller.hangUp = func() { _ = unix.CloseRead() }
	c.caller.due = make(chan ticket, wire.MaxEnclosures)
	if c.caller.refusal != nil {
		if r.refused = append(r.refused, c); len(r.refused) > maxRefused {
			oldest := r.refused[0].Conn
			r.running.Go(func() { _ = oldest.Close() })
			r.refused = slices.Delete(r.refused, 0, 1)
		}
		time.AfterFunc(refusedGrace, func() { _ = conn.Close() })
	}
	return c
}

func (*caller) Network() string  { return "unix" }
func (c *caller) String() string { return "pid " + strconv.Itoa(int(c.PID)) }

func callerOf(ctx context.Context) *caller {
	p, _ := peer.FromContext(ctx)
	c, _ := p.Addr.(*caller) // the server has no other listener
	return c
}

// maxPests is how many calls a process may have refused while it leaves earlier
// refusals unread, before it loses its connection.
const maxPests = 10000

type refusalKey struct{}

// screen decides on a call before gRPC reads it. gRPC keeps the context of a
// call that is refused here until the connection closes, so where the connection
// is to last, the refusal is left to an interceptor.
func (r *Registrar) screen(ctx context.Context, _ *tap.Info) (context.Context, error) {
	c := callerOf(ctx)
	if c.refusal != nil {
		return ctx, c.refusal
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	res, err := calls, r.admit(c)
	if err == nil {
		err = r.request(c)
	}
	if err == nil {
		err = r.claim(c, calls)
	}
	if err != nil {
		if res = refusals; !r.take(c, refusals) {
			if c.process.pests++; c.process.pests > maxPests {
				c.hangUp()
			}
			return ctx, err
		}
		ctx = context.WithValue(ctx, refusalKey{}, err)
	}
	context.AfterFunc(ctx, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unclaim(c, res)
	})
	return ctx, nil
}

func refuseUnary(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
	if err, refused := ctx.Value(refusalKey{}).(error); refused {
		return nil, err
	}
	return next(ctx, req)
}

func refuseStream(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
	if err, refused := stream.Context().Value(refusalKey{}).(error); refused {
		return err
	}
	return next(server, stream)
}
