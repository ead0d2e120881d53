package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// Client is a connection to the registrar. If the registrar is restarted, the
// Client and its handles go on working, and attach to the new one by themselves.
type Client struct {
	options
	conn *grpc.ClientConn
	rpc  pb.RegistrarClient
	desk *wire.Desk
	// returning bounds the handles that bring their segments back at one time.
	returning chan struct{}

	mu      sync.Mutex
	handles map[*handle]struct{} // nil once closed
}

type options struct {
	socket, name string
	patient      bool
}

// Option changes how Connect works.
type Option func(*options)

// WithSocket sets the registrar's socket, in place of $MAILBOX_SOCKET or the default.
func WithSocket(path string) Option { return func(o *options) { o.socket = path } }

// WithName sets the name under which mbctl and the metrics show this client's
// handles. The default is the program's name.
func WithName(name string) Option { return func(o *options) { o.name = name } }

// WaitForRegistrar makes Connect and the opening of handles wait, as long as
// their context allows, for a registrar that is not running.
func WaitForRegistrar() Option { return func(o *options) { o.patient = true } }

// Connect reaches the registrar at $MAILBOX_SOCKET, else at the default path.
// Where none runs it fails at once with ErrNoRegistrar.
func Connect(ctx context.Context, opts ...Option) (*Client, error) {
	o := options{name: programName()}
	for _, opt := range opts {
		opt(&o)
	}
	if err := wire.CheckLabel(o.name); err != nil {
		return nil, err
	}
	for {
		c, err := connect(ctx, o)
		if !o.patient || !errors.Is(err, ErrNoRegistrar) {
			return c, err
		}
		if !pause(ctx, wire.Retry) {
			return nil, fmt.Errorf("%w: %w", ctx.Err(), err)
		}
	}
}

func connect(ctx context.Context, o options) (*Client, error) {
	if o.socket == "" {
		o.socket = wire.DialPath()
	}
	// The process may change its folder before it has to connect again.
	if abs, err := filepath.Abs(o.socket); err == nil && wire.CheckPath(abs) == nil {
		o.socket = abs
	}
	desk := &wire.Desk{Socket: o.socket}
	conn, err := desk.Dial()
	if err != nil {
		return nil, err
	}
	c := &Client{
		options: o, conn: conn, rpc: pb.NewRegistrarClient(conn), desk: desk,
		returning: make(chan struct{}, 4), handles: map[*handle]struct{}{},
	}
	if err := c.hello(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return c, nil
}

// aligning keeps two clients from both correcting the one clock.
var aligning sync.Mutex

// hello agrees on the layout, and sets the clock by the registrar's.
func (c *Client) hello(ctx context.Context) error {
	for range 3 {
		before := shm.Epoch()
		resp, err := c.rpc.Hello(ctx, &pb.HelloRequest{Layouts: []uint32{wire.Layout}})
		if refusal := wire.Refusal(err); refusal != nil {
			return refusal
		} else if err != nil {
			return c.unreachable(ctx, err)
		}
		aligning.Lock()
		after := shm.Epoch()
		steady := time.Duration(after-before).Abs() < 10*time.Microsecond // nobody set the wall clock meanwhile
		if steady {
			shm.AlignClock(after, resp.GetEpochNs())
		}
		if aligning.Unlock(); steady {
			break
		}
	}
	return nil
}

// unreachable explains a call that failed without the registrar's answer.
func (c *Client) unreachable(ctx context.Context, err error) error {
	if expired(ctx) {
		return fmt.Errorf("mailboxd at %s has not answered: %w", c.socket, ctx.Err())
	}
	return explainUnreachable(c.socket, err)
}

func explainUnreachable(socket string, err error) error {
	_, missing := os.Stat(socket)
	switch text := err.Error(); { // gRPC keeps only the text of a failure to dial
	case strings.Contains(text, "too many open files"):
		return wire.Errorf(pb.Reason_REASON_RESOURCES, "connect to %s: too many open files; raise the limit (ulimit -n, LimitNOFILE=)", socket)
	case errors.Is(missing, fs.ErrPermission), strings.Contains(text, "permission denied"):
		return wire.Errorf(pb.Reason_REASON_DENIED, "permission denied: this user cannot reach %s; check the modes of the socket and its folders", socket)
	case missing != nil, strings.Contains(text, "connection refused"):
		return fmt.Errorf("%w at %s; start mailboxd, or set %s to its socket", ErrNoRegistrar, socket, wire.SocketEnv)
	}
	return fmt.Errorf("%w at %s; check that mailboxd runs there, is not stopped, and has not run out of open files (%w)", ErrNoRegistrar, socket, err)
}

// expired reports whether ctx is over. gRPC can notice a deadline before ctx does.
func expired(ctx context.Context) bool {
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
	return ctx.Err() != nil
}

// pause sleeps, and reports whether ctx lasted.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

func programName() string {
	var name string
	if len(os.Args) > 0 {
		name = strings.Map(func(r rune) rune {
			if wire.IsNameRune(r) {
				return r
			}
			return '_'
		}, filepath.Base(os.Args[0]))
	}
	if name = name[:min(len(name), wire.MaxLabel)]; wire.CheckLabel(name) != nil {
		return "client"
	}
	return name
}

func (c *Client) remember(h *handle) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.handles != nil {
		c.handles[h] = struct{}{}
	}
	return c.handles != nil
}

func (c *Client) forget(h *handle) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.handles, h)
}

var errClientClosed = fmt.Errorf("%w: its client was closed", ErrClosed)

// Close closes the client and all its handles. Endpoints that are still open are
// cancelled: only Endpoint.Close tells a peer that all went well.
func (c *Client) Close() error {
	c.mu.Lock()
	handles := c.handles
	c.handles = nil
	c.mu.Unlock()
	if handles == nil {
		return nil
	}
	var closing sync.WaitGroup
	for h := range handles {
		closing.Go(func() { h.close(errClientClosed) })
	}
	closing.Wait()
	c.desk.Close()
	return c.conn.Close()
}
