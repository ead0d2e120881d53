package daemon_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	health "google.golang.org/grpc/health/grpc_health_v1"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
)

func TestNotReadyWithoutItsSocket(t *testing.T) {
	d := watch(t, "")
	d.get("/readyz", http.StatusOK)
	d.get("/debug/pprof/", http.StatusNotFound)
	testkit.OK(t, os.Remove(d.Socket))
	mentions(t, d.get("/readyz", http.StatusServiceUnavailable), d.Socket)
	d.get("/healthz", http.StatusOK)
}

func TestHTTPLimits(t *testing.T) {
	d := watch(t, "")
	for request, answer := range map[string]string{
		"POST /metrics HTTP/1.0\r\n\r\n":                                     " 405 ",
		"GET /metrics HTTP/1.0\r\nX: " + strings.Repeat("x", 16<<10):         " 431 ",
		"GET /healthz HTTP/1.1\r\nHost: x\r\nConnection: keep-alive\r\n\r\n": "Connection: close",
		"": "", // a silent caller is hung up on
	} {
		conn := must(net.Dial("tcp", d.address()))
		testkit.OK(t, conn.SetDeadline(time.Now().Add(testkit.Patience)))
		must(io.WriteString(conn, request))
		got, err := io.ReadAll(conn)
		if _ = conn.Close(); os.IsTimeout(err) {
			t.Fatalf("after %.30q the connection stays open", request)
		}
		mentions(t, string(got), answer)
	}
}

func TestGRPCHealthAndReflection(t *testing.T) {
	t.Parallel()
	ctx, conn := testkit.Context(t), must(wire.Dial(testkit.StartDaemon(t, "").Socket))
	defer conn.Close()
	for _, service := range []string{"", "mailboxd.v1.Registrar"} {
		resp := must(health.NewHealthClient(conn).Check(ctx, &health.HealthCheckRequest{Service: service}))
		if resp.GetStatus() != health.HealthCheckResponse_SERVING {
			t.Errorf("%q is %v", service, resp.GetStatus())
		}
	}

	stream := must(reflection.NewServerReflectionClient(conn).ServerReflectionInfo(ctx))
	testkit.OK(t, stream.Send(&reflection.ServerReflectionRequest{
		MessageRequest: &reflection.ServerReflectionRequest_ListServices{},
	}))
	mentions(t, fmt.Sprint(must(stream.Recv()).GetListServicesResponse()), "mailboxd.v1.Registrar", "grpc.health.v1.Health")
	testkit.OK(t, stream.Send(&reflection.ServerReflectionRequest{
		MessageRequest: &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: "mailboxd.v1.Registrar.List"},
	}))
	mentions(t, fmt.Sprintf("%s", must(stream.Recv()).GetFileDescriptorResponse().GetFileDescriptorProto()), "latency_buckets")
}
