package mbctl

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
	pb "github.com/mailboxd/mailboxd/proto"
)

func TestInspectNamesTheStoppedReader(t *testing.T) {
	r := newRig(t)
	w := publish(r, "imu", pose{1, 2})
	brakes := r.start("echo imu --client brakes")
	brakes.Expect("X=1 Y=2")
	testkit.OK(t, w.Publish(pose{2, 3}))
	brakes.Expect("X=2 Y=3")
	brakes.Stop()
	for range 5 {
		testkit.OK(t, w.Publish(pose{3, 4}))
	}
	contains(t, r.ok("inspect imu", ""),
		fmt.Sprintf("! reader brakes (pid %d, user ", brakes.PID()), "stopped) is 5 messages behind", "FUTURE_WRITE", "generation 1",
		"1 of 8 slots", "type pose {X float32 @0; Y float32 @4}/8", "number 7", "value X=3 Y=4", "held brakes (id 2)", "-9 free")
	contains(t, r.ok("ls im*", ""), "imu mailbox 8B sensor brakes 7 -")
	contains(t, r.ok("top --interval 50ms", ""), "imu mailbox 0/s", "brakes(5)")

	// A new writer's type says nothing about its predecessor's value.
	testkit.OK(t, w.Close())
	_, err := client.OpenTypedWriter[int64](testkit.Context(t), r.client("next"), "imu", client.Spec{})
	testkit.OK(t, err)
	contains(t, r.ok("inspect imu --json", ""), `"type": "int64"`, `"hex": "0000404000008040"`)
}

func TestInspectQueueAndChannel(t *testing.T) {
	r, ctx := newRig(t), testkit.Context(t)
	p, err := r.client("planner").OpenProducer(ctx, "jobs", client.QueueSpec{Capacity: 8})
	testkit.OK(t, err)
	r.ok("queue send jobs", "doomed")
	c, err := r.client("worker").OpenConsumer(ctx, "jobs", client.QueueSpec{})
	testkit.OK(t, err)
	_, err = c.StartReceive(ctx)
	testkit.OK(t, err)
	testkit.OK(t, c.Close())
	_, err = p.StartSend(ctx)
	testkit.OK(t, err)
	r.ok("queue send jobs", "behind")
	contains(t, r.ok("inspect jobs", ""), "waiting 1 of 8", "lost 1", "blocking producer planner (pid", "no consumer")

	l, err := r.client("server").Listen(ctx, "calc", client.ChannelSpec{Protocol: "?ask. !answer. end"})
	testkit.OK(t, err)
	caller, err := r.client("caller").Dial(ctx, "calc", client.ChannelSpec{})
	testkit.OK(t, err)
	_, err = l.Accept(ctx)
	testkit.OK(t, err)
	testkit.OK(t, caller.Send(ctx, []byte("2+2")))
	_, err = caller.TryReceive()
	equal(t, err, client.ErrEmpty)
	contains(t, r.ok("inspect calc", ""), "channel calc", "waiting 1", "protocol ?ask. !answer. end",
		"listener server", "dialer caller", "endpoint server", "peer ", "next: receive answer", "next: receive ask")
	contains(t, r.ok("ls", ""), "calc channel 4KiB caller server+1 1 1", "jobs queue 4KiB planner - 2 1")
}

// Scripts rely on these names. Add to them, and never change one.
func TestJSONFields(t *testing.T) {
	const (
		common = "age_ns capacity declared depth findings generation kind lost members memory_bytes name protocol received " +
			"seals sent seq size slots slots_used status type writer_alive"
		ofMember = "absent age_ns blocking client faults holding id joining lag peer pid problem protocol received role sent skipped step stopped uid user"
	)
	type object = map[string]json.RawMessage
	fields := func(o object, want string) {
		t.Helper()
		equal(t, fmt.Sprint(slices.Sorted(maps.Keys(o))), fmt.Sprint(slices.Sorted(strings.FieldsSeq(want))))
	}
	r := newRig(t)
	equal(t, r.ok("top --json --interval 50ms", ""), "[]\n")
	publish(r, "m", pose{})
	fields(decode[[]object](t, r.ok("ls --json", ""))[0], common)
	fields(decode[[]object](t, r.ok("top --json --interval 50ms", ""))[0], common+" rate_hz p50_ns p99_ns laggard")
	fields(decode[object](t, r.ok("echo m --json --count 1", "")), "seq skipped age_ns length value")
	in := decode[object](t, r.ok("inspect m --json", ""))
	fields(in, common+" buffers last_value")
	fields(decode[[]object](t, string(in["buffers"]))[0], "index latest holders")
	fields(decode[object](t, string(in["last_value"])), "length value truncated")
	fields(decode[[]object](t, r.ok("evict m --all --json", ""))[0], ofMember)
	r.ok("queue send q", "one")
	contains(t, r.ok("inspect q --json", ""), `"members": []`, `"buffers": []`, `"last_value": null`, `"depth": 1,`)
}

func TestDiagnosis(t *testing.T) {
	fresh, stale := new(int64(time.Millisecond)), new(int64(time.Minute))
	writer := member{Role: "writer"}
	for _, c := range []struct {
		want, kind string
		age        *int64
		depth      int64
		members    []member
	}{
		{"ok", "mailbox", fresh, 0, []member{writer, {Role: "reader", Lag: 1, AgeNs: stale}}}, // it is just waking
		{"ok", "mailbox", fresh, 0, []member{writer, {Role: "reader", Lag: 90, AgeNs: fresh}}},
		{"lagging", "mailbox", fresh, 0, []member{writer, {Role: "reader", Lag: 90, AgeNs: stale}}},
		{"lagging", "mailbox", fresh, 0, []member{writer, {Role: "reader", Lag: 90}}},
		{"idle", "mailbox", stale, 0, []member{writer, {Role: "reader", AgeNs: stale}}},
		{"idle", "mailbox", nil, 0, []member{writer}},
		{"no_writer", "mailbox", fresh, 0, nil},
		{"problem", "mailbox", fresh, 0, []member{writer, {Role: "reader", Problem: "another type"}}},
		{"ok", "queue", fresh, 1, []member{{Role: "consumer", Blocking: true}}},
		{"blocked", "queue", nil, 0, []member{{Role: "producer", Blocking: true, Stopped: true}}},
		{"no_consumer", "queue", fresh, 1, nil},
		{"full", "queue", fresh, 8, []member{{Role: "consumer"}}},
		{"lagging", "queue", stale, 1, []member{{Role: "consumer"}}},
		{"no_listener", "channel", nil, 0, []member{{Role: "dialer", Joining: true}}},
		{"ok", "channel", nil, 0, []member{{Role: "dialer"}, {Role: "endpoint"}}},
	} {
		e := entry{Kind: c.kind, AgeNs: c.age, Depth: c.depth, Capacity: 8, Members: c.members}
		if e.diagnose(); e.Status != c.want {
			t.Errorf("%+v: got %s, %q", c, e.Status, e.Findings)
		}
	}
}

func TestInspectFoldsAndEscapes(t *testing.T) {
	info := &pb.Info{Name: "m", Kind: pb.Kind_KIND_MAILBOX, LastValue: []byte("\x1b[2J"), LastLength: 1 << 20}
	info.Members = []*pb.Member{{Role: pb.Role_ROLE_READER, Problem: &pb.Problem{Message: "a\nb\u009b"}, Protocol: "\u202e"}}
	for i := range 1026 {
		info.Buffers = append(info.Buffers, &pb.Buffer{Index: int64(i), Latest: i == 1000, Holders: make([]uint64, 10)})
	}
	text := inspectionOf(info).text()
	contains(t, text, `value \x1b[2J (1048576 bytes)`, `a\nb\u009b`, "1000 latest", "and 4 more", "and 1009 more")
	if strings.ContainsAny(text, "\x1b\u009b\u202e") || strings.Count(text, "\n") > 40 {
		t.Errorf("got %q", text)
	}
}

func TestActivityIsOfTheInterval(t *testing.T) {
	at := func(seconds int64, restarts, sent uint64, buckets ...uint64) sample {
		return sample{at: time.Unix(seconds, 0), list: &pb.ListResponse{Restarts: restarts, LatencyBoundsNs: []int64{100, 200, 500}, Infos: []*pb.Info{{
			Name:     "m",
			Sent:     []*pb.Flow{{Counters: &pb.Counters{Messages: sent}}},
			Received: []*pb.Flow{{Counters: &pb.Counters{LatencyBuckets: buckets}}},
		}}}}
	}
	before := at(10, 0, 9000, 0, 0, 0, 9000)
	for want, now := range map[string]sample{
		"m unspecified 50/s 162ns 485ns": at(12, 0, 9100, 0, 80, 20, 9000),
		"m unspecified 1/s 500ns 500ns":  at(12, 0, 9002, 0, 0, 0, 9002),
		"m unspecified 0/s - -":          at(12, 0, 9000, 0, 0, 0, 9000),
		"m unspecified - - -":            at(12, 0, 5, 5, 0, 0, 0),
		"unspecified - - -":              at(12, 1, 9999, 5, 0, 0, 9000),
	} {
		contains(t, activityTable(activities(before, now, nil)).String(), want)
	}
}
