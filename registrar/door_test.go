package registrar

import (
	"log/slog"
	"runtime"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func liveObjects() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapObjects)
}

const oneRequestASecond = testkit.OpenPolicy + "[quota]\nrequest_rate = 1"

func getRefused(t *testing.T, rpc pb.RegistrarClient, times int) {
	for ctx := testkit.Context(t); times > 0; {
		if _, err := rpc.List(ctx, &pb.ListRequest{}); wire.Refusal(err) != nil {
			times--
		} else {
			testkit.OK(t, err)
		}
	}
}

func TestRefusedCallsLeaveNothingBehind(t *testing.T) {
	r := run(t, configure(t, oneRequestASecond))
	rpc := dial(t, r)
	const calls = 3000
	getRefused(t, rpc, 100)
	before := liveObjects()
	getRefused(t, rpc, calls)
	if grown := liveObjects() - before; grown > calls {
		t.Fatalf("%d refused calls left %d objects", calls, grown)
	}
}

// stuckLog is a full pipe.
type stuckLog chan struct{}

func (s stuckLog) Write(p []byte) (int, error) {
	<-s
	return len(p), nil
}

func TestStuckLogHoldsUpNobody(t *testing.T) {
	config, log := configure(t, oneRequestASecond), make(stuckLog)
	config.Logger = slog.New(slog.NewTextHandler(log, nil))
	defer close(log)
	getRefused(t, dial(t, run(t, config)), 20)
}

// Reports are not counted as requests, so only those that are due may be sent.
func TestOnlyAListenerReportsUnasked(t *testing.T) {
	stream, err := dial(t, run(t, configure(t, testkit.OpenPolicy))).Attach(testkit.Context(t))
	testkit.OK(t, err)
	testkit.OK(t, stream.Send(&pb.Report{Open: &pb.Open{Name: "x", Role: pb.Role_ROLE_READER, Label: "test", Layout: wire.Layout}}))
	testkit.OK(t, stream.Send(&pb.Report{Released: []uint64{1}}))
	for err == nil {
		_, err = stream.Recv()
	}
	if r := wire.Refusal(err); r == nil || r.GetReason() != pb.Reason_REASON_INVALID {
		t.Fatalf("got %v, want an eviction", err)
	}
}
