package registrar

import (
	"context"
	"log/slog"
	"math"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/mailboxd/mailboxd/internal/policy"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
	"github.com/mailboxd/mailboxd/shm"
)

// maxRequest fits a writer that comes back with 1,024 pages and the largest type.
const maxRequest = 768 << 10

// service keeps the gRPC methods out of Registrar's own API.
type service struct {
	pb.UnimplementedRegistrarServer
	*Registrar
}

func (r *Registrar) newServer() *grpc.Server {
	server := grpc.NewServer(
		grpc.InTapHandle(r.screen),
		grpc.UnaryInterceptor(refuseUnary),
		grpc.StreamInterceptor(refuseStream),
		grpc.WaitForHandlers(true),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: math.MaxInt64}), // a paused client is not dead
		grpc.ConnectionTimeout(10*time.Second),
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.MaxHeaderListSize(8<<10),
		grpc.ReadBufferSize(4<<10),
		grpc.WriteBufferSize(8<<10),
		grpc.StaticStreamWindowSize(64<<10), // no pings to measure bandwidth
		grpc.StaticConnWindowSize(1<<20),
	)
	pb.RegisterRegistrarServer(server, service{Registrar: r})
	checks := health.NewServer()
	checks.SetServingStatus(pb.Registrar_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	grpc_health_v1.RegisterHealthServer(server, checks)
	reflection.Register(server)
	return server
}

func checkLayout(offered ...uint32) error {
	if slices.Contains(offered, wire.Layout) {
		return nil
	}
	return errorf(pb.Reason_REASON_UNSUPPORTED, "the client speaks memory layouts %v and mailboxd %s speaks %d; upgrade the older of the two",
		offered[:min(len(offered), 16)], wire.Version(), wire.Layout)
}

func (service) Hello(_ context.Context, req *pb.HelloRequest) (*pb.HelloResponse, error) {
	if err := checkLayout(req.GetLayouts()...); err != nil {
		return nil, err
	}
	return &pb.HelloResponse{Layout: wire.Layout, EpochNs: shm.Epoch(), Version: wire.Version()}, nil
}

func (s service) List(ctx context.Context, _ *pb.ListRequest) (*pb.ListResponse, error) {
	return s.list(callerOf(ctx)), nil
}

// find returns the entry that the caller wants to act on.
func (r *Registrar) find(c *caller, action policy.Action, name string) (*entry, error) {
	if name != wire.PairName {
		if err := wire.CheckName(name); err != nil {
			return nil, err
		}
	}
	if err := r.allow(c, action, name); err != nil {
		return nil, err
	}
	if e := r.entries[name]; e != nil {
		return e, nil
	}
	return nil, errorf(pb.Reason_REASON_NOT_FOUND, "there is nothing named %q; mbctl ls lists the names", name)
}

func (s service) Inspect(ctx context.Context, req *pb.InspectRequest) (*pb.Info, error) {
	c := callerOf(ctx)
	s.mu.Lock()
	e, err := s.find(c, policy.Inspect, req.GetName())
	if err != nil {
		s.mu.Unlock()
		return nil, err
	}
	finish := e.describe(detail{buffers: true, value: s.policy.Allows(c.Credentials, policy.Read, e.name)})
	s.mu.Unlock()
	return finish(), nil
}

func (s service) Remove(ctx context.Context, req *pb.RemoveRequest) (*pb.RemoveResponse, error) {
	c := callerOf(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.find(c, policy.Manage, req.GetName())
	switch {
	case err != nil:
		return nil, err
	case req.GetForce():
	case len(e.members) > 0:
		return nil, errorf(pb.Reason_REASON_IN_USE, "%s has %q open; close it there, or use --force to evict all %d members",
			describeProcess(e.members[0]), e.name, len(e.members))
	case e.state.linger() == forever:
		return nil, errorf(pb.Reason_REASON_IN_USE, "%q has messages that nobody has received; receive them, or use --force to drop them", e.name)
	}
	e.clear(errorf(pb.Reason_REASON_EVICTED, "evicted: uid %d removed %q; open it again to go on", c.UID, e.name))
	s.warn("removed", slog.String("name", e.name), slog.Uint64("uid", uint64(c.UID)))
	s.declare()
	return &pb.RemoveResponse{}, nil
}

func (s service) Evict(ctx context.Context, req *pb.EvictRequest) (*pb.EvictResponse, error) {
	c := callerOf(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	e, err := s.find(c, policy.Manage, req.GetName())
	if err != nil {
		return nil, err
	}
	resp := new(pb.EvictResponse)
	for _, m := range slices.Clone(e.members) {
		if unsetOr(req.GetId(), m.id) && unsetOr(req.GetLabel(), m.process.GetLabel()) &&
			unsetOr(req.GetPid(), m.process.GetPid()) && unsetOr(req.GetRole(), m.role) {
			resp.Evicted = append(resp.Evicted, m.describe())
			e.evict(m, errorf(pb.Reason_REASON_EVICTED, "evicted from %q by uid %d; open it again to go on", e.name, c.UID))
		}
	}
	if len(resp.Evicted) == 0 {
		return nil, errorf(pb.Reason_REASON_NOT_FOUND, "no member of %q matches; mbctl inspect %[1]s lists them", e.name)
	}
	e.settle()
	return resp, nil
}

func unsetOr[T comparable](wanted, got T) bool {
	var unset T
	return wanted == unset || wanted == got
}
