package mbctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// patience is how long a call waits for a daemon that may be stopped.
const patience = 10 * time.Second

// daemon is where mailboxd is.
type daemon struct{ flag string }

func (d *daemon) socket() string { return cmp.Or(d.flag, wire.DialPath()) }

func (d *daemon) silent() error {
	return fmt.Errorf("%w answers at %s; check whether mailboxd is stopped or overloaded", client.ErrNoRegistrar, d.socket())
}

// connect returns a client for the data path.
func (d *daemon) connect(ctx context.Context, label string) (*client.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c, err := client.Connect(ctx, client.WithSocket(d.socket()), client.WithName(label))
	if errors.Is(err, context.DeadlineExceeded) {
		err = d.silent()
	}
	return c, err
}

// control makes the calls that package client leaves to operators. It connects
// on first use, and again after a restart.
type control struct {
	*daemon
	conn *grpc.ClientConn
	rpc  pb.RegistrarClient
}

func (d *daemon) control() (*control, error) {
	conn, err := wire.Dial(d.socket())
	if err != nil {
		return nil, err
	}
	return &control{d, conn, pb.NewRegistrarClient(conn)}, nil
}

func (r *control) close() { _ = r.conn.Close() }

// call makes one call, and gives its failure the words that a client would get.
func call[Request, Response any](ctx context.Context, r *control,
	method func(context.Context, Request, ...grpc.CallOption) (Response, error), request Request,
) (Response, error) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	response, err := method(ctx, request)
	switch refusal := wire.Refusal(err); {
	case err == nil:
		return response, nil
	case refusal != nil:
		return response, refusal
	case time.Since(began) >= patience:
		return response, r.silent()
	}
	c, why := r.connect(ctx, defaultLabel)
	if why != nil {
		return response, why
	}
	_ = c.Close()
	return response, fmt.Errorf("the call to mailboxd at %s broke off; try again (%w)", r.socket(), err)
}

func (r *control) list(ctx context.Context) (*pb.ListResponse, error) {
	return call(ctx, r, r.rpc.List, new(pb.ListRequest))
}

func (r *control) inspect(ctx context.Context, name string) (*pb.Info, error) {
	return call(ctx, r, r.rpc.Inspect, &pb.InspectRequest{Name: name})
}
