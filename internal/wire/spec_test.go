package wire_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/internal/testkit"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestMain(m *testing.M) { testkit.Main(m, nil) }

var errInvalid = wire.Sentinel(pb.Reason_REASON_INVALID, "")

func TestNames(t *testing.T) {
	for _, good := range []string{"a", "_", "0", "sensors/imu-2.raw:x", strings.Repeat("n", wire.MaxName)} {
		testkit.OK(t, wire.CheckName(good))
	}
	for _, bad := range []string{
		"", "-rf", ".hidden", "/abs", ":x", "a/../b", "a b", "a*", "a\n", "a\x1b[2J", "a\x00", "é", "\xff",
		wire.PairName, strings.Repeat("n", wire.MaxName+1), strings.Repeat("n", 1<<20),
	} {
		err := wire.CheckName(bad)
		if !errors.Is(err, errInvalid) || len(err.Error()) > 1024 || strings.ContainsAny(err.Error(), "\n\x1b\x00") {
			t.Errorf("%.40q: got %.400q, want a short and printable refusal", bad, fmt.Sprint(err))
		}
	}
	if wire.CheckLabel(strings.Repeat("n", wire.MaxLabel)) != nil || wire.CheckLabel(strings.Repeat("n", wire.MaxLabel+1)) == nil {
		t.Error("the limit on labels is not MaxLabel")
	}
}

func TestSpecLimits(t *testing.T) {
	wordy := &pb.Type{Kind: "struct", Size: 1000}
	for i := range wordy.GetSize() {
		wordy.Fields = append(wordy.Fields, &pb.Field{Name: fmt.Sprintf("F%099d", i), Offset: i, Type: &pb.Type{Kind: "uint8", Size: 1}})
	}
	for _, c := range []struct {
		spec *pb.Spec
		want string
	}{
		{nil, "<nil>"},
		{&pb.Spec{Size: 1 << 30, Readers: 1024, Capacity: 1 << 16, Protocol: "!a. end"}, "<nil>"},
		{&pb.Spec{Size: 1<<30 + 1}, "bad size"},
		{&pb.Spec{Size: -1}, "bad size"},
		{&pb.Spec{Readers: 1025}, "bad number of readers"},
		{&pb.Spec{Capacity: 1<<16 + 1}, "bad capacity"},
		{&pb.Spec{Type: &pb.Type{Kind: "string"}}, "bad type"},
		{&pb.Spec{Type: wordy}, "shorten its field names"},
		{&pb.Spec{Protocol: "!"}, "protocol"},
	} {
		if got := fmt.Sprint(wire.CheckSpec(c.spec)); !strings.Contains(got, c.want) {
			t.Errorf("%.80v: got %q, want %q", c.spec, got, c.want)
		}
	}
}

func TestRefusalCrossesGRPC(t *testing.T) {
	for reason := range pb.Reason_name {
		sent := wire.Errorf(pb.Reason(reason), "a peer said %s", "\xff")
		got := wire.Refusal(sent.GRPCStatus().Err())
		if got == nil || got.Error() != "a peer said ?" || !errors.Is(got, sent) || errors.Is(got, errInvalid) != (sent.GetReason() == pb.Reason_REASON_INVALID) {
			t.Errorf("%v came as %v", sent.Problem, got)
		}
	}
	if got := wire.Refusal(errors.New("connection reset")); got != nil {
		t.Errorf("a broken connection came as the refusal %v", got)
	}
}
