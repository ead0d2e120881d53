package daemon_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

// traffic leaves a mailbox, a queue and a channel each part of the way through.
func traffic(t *testing.T, socket string) *client.Consumer {
	ctx, sensor, brakes := testkit.Context(t), connect(t, socket, "sensor"), connect(t, socket, "brakes")
	w, r := must(sensor.OpenWriter(ctx, "imu", client.Spec{Readers: 4})), must(brakes.OpenReader(ctx, "imu"))
	for i := range 7 {
		if testkit.OK(t, w.Publish([]byte("12345"))); i == 0 || i == 4 {
			must(r.Next(ctx))
		}
	}

	p := must(sensor.OpenProducer(ctx, "can", client.QueueSpec{Capacity: 16}))
	c := must(brakes.OpenConsumer(ctx, "can", client.QueueSpec{}))
	l := must(brakes.Listen(ctx, "mode", client.ChannelSpec{}))
	dialer := must(sensor.Dial(ctx, "mode", client.ChannelSpec{}))
	accepted := must(l.Accept(ctx))
	for range 5 {
		testkit.OK(t, errors.Join(p.Send(ctx, []byte("123")), dialer.Send(ctx, []byte("12"))))
	}
	must(c.Receive(ctx))
	must(accepted.Receive(ctx))
	must(accepted.Receive(ctx))
	return c
}

func TestMetricsOfAllKinds(t *testing.T) {
	d := watch(t, "")
	consumer := traffic(t, d.Socket)
	got := d.shows(series{
		`mailbox_info{kind="mailbox",mailbox="imu"}`:                   1,
		`mailbox_members{mailbox="imu",role="reader"}`:                 1,
		`mailbox_writer_alive{mailbox="imu"}`:                          1,
		`mailbox_slots_used{mailbox="imu"}`:                            1,
		`mailbox_slots_limit{mailbox="imu"}`:                           4,
		`mailbox_faults_total{mailbox="imu"}`:                          0,
		`mailbox_publications_total{mailbox="imu",writer="sensor"}`:    7,
		`mailbox_published_bytes_total{mailbox="imu",writer="sensor"}`: 35,
		`mailbox_reads_total{mailbox="imu",reader="brakes"}`:           2,
		`mailbox_read_bytes_total{mailbox="imu",reader="brakes"}`:      10,
		`mailbox_skipped_values_total{mailbox="imu",reader="brakes"}`:  3,
		`mailbox_reader_lag_messages{mailbox="imu",reader="brakes"}`:   2,

		`mailbox_info{kind="queue",mailbox="can"}`:                              1,
		`mailbox_capacity_messages{mailbox="can"}`:                              16,
		`mailbox_depth_messages{mailbox="can"}`:                                 4,
		`mailbox_lost_messages_total{mailbox="can"}`:                            0,
		`mailbox_publications_total{mailbox="can",writer="sensor"}`:             5,
		`mailbox_reads_total{mailbox="can",reader="brakes"}`:                    1,
		`mailbox_delivery_latency_seconds_count{mailbox="can",reader="brakes"}`: 1,

		`mailbox_info{kind="channel",mailbox="mode"}`:                 1,
		`mailbox_members{mailbox="mode",role="endpoint"}`:             2,
		`mailbox_depth_messages{mailbox="mode"}`:                      3,
		`mailbox_publications_total{mailbox="mode",writer="sensor"}`:  5,
		`mailbox_reads_total{mailbox="mode",reader="brakes"}`:         2,
		`mailbox_reader_lag_messages{mailbox="mode",reader="brakes"}`: 3,
	})
	user := fmt.Sprintf(`{uid="%d"}`, os.Geteuid())
	for _, c := range [][2]string{
		{`mailbox_value_age_seconds{mailbox="imu"}`, `mailbox_reader_value_age_seconds{mailbox="imu",reader="brakes"}`},
		{`mailbox_oldest_message_age_seconds{mailbox="can"}`, `mailbox_reader_value_age_seconds{mailbox="imu",reader="brakes"}`},
		{`mailbox_delivery_latency_seconds_count{mailbox="mode",reader="brakes"}`, `mailbox_publications_total{mailbox="mode",writer="sensor"}`},
		{`mailbox_memory_bytes{mailbox="imu"}`, `mailboxd_memory_bytes`},
		{`mailboxd_user_memory_bytes` + user, `mailboxd_user_memory_limit_bytes` + user},
		{`mailboxd_user_memory_limit_bytes` + user, `mailboxd_memory_limit_bytes`},
	} {
		// One scrape reads its ages a moment apart.
		if less, more := got[c[0]], got[c[1]]; less <= 0 || less > more+1 {
			t.Errorf("%s is %v, want between 0 and %s, which is %v", c[0], less, c[1], more)
		}
	}

	must(consumer.StartReceive(testkit.Context(t)))
	_ = consumer.Close()
	d.shows(series{`mailbox_lost_messages_total{mailbox="can"}`: 1, `mailbox_depth_messages{mailbox="can"}`: 3})
}

func TestMetricsPassPromtoolAndMatchTheManual(t *testing.T) {
	promtool := exec.Command(testkit.NeedTool(t, "promtool"), "check", "metrics")
	d := watch(t, "")
	traffic(t, d.Socket)
	text := d.get("/metrics", http.StatusOK)
	promtool.Stdin = strings.NewReader(text)
	if out, err := promtool.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}

	names := func(pattern, text string) map[string]bool {
		found := map[string]bool{}
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found[m[1]] = true
		}
		return found
	}
	manual := string(must(os.ReadFile(filepath.Join(testkit.Root(), "docs", "metrics.md"))))
	if served, listed := names(`# TYPE (mailbox\w+)`, text), names("\n\\| `(mailboxd?_\\w+)", manual); len(served) == 0 || !maps.Equal(served, listed) {
		t.Errorf("it serves %v,\nand docs/metrics.md lists %v", served, listed)
	}
}

func TestDenialsAreCounted(t *testing.T) {
	d := watch(t, strings.Replace(testkit.OpenPolicy, `names = ["*"]`, `names = ["imu"]`, 1)+"[quota]\nmemory = \"1MiB\"\n")
	d.shows(series{`mailboxd_denials_total{cause="policy"}`: 0, `mailboxd_denials_total{cause="memory"}`: 0, `mailboxd_denials_total{cause="open_files"}`: 0})
	c := connect(t, d.Socket, "greedy")
	for _, name := range []string{"imu", "brakes", "steering"} {
		if _, err := c.OpenWriter(testkit.Context(t), name, client.Spec{Size: 1 << 20}); err == nil {
			t.Fatalf("opened %s", name)
		}
	}
	d.shows(series{`mailboxd_denials_total{cause="policy"}`: 2, `mailboxd_denials_total{cause="memory"}`: 1})
}

func TestCountersAcrossRestarts(t *testing.T) {
	const (
		published = `mailbox_publications_total{mailbox="imu",writer="sensor"}`
		starts    = `mailbox_writer_starts_total{mailbox="imu"}`
		read      = `mailbox_reads_total{mailbox="imu",reader="brakes"}`
		timed     = `mailbox_delivery_latency_seconds_count{mailbox="imu",reader="brakes"}`
		handles   = `mailbox_reader_handles{mailbox="imu",reader="brakes"}`
	)
	d, ctx := watch(t, ""), testkit.Context(t)
	sensor, brakes := connect(t, d.Socket, "sensor"), connect(t, d.Socket, "brakes")
	w, r := must(sensor.OpenWriter(ctx, "imu", client.Spec{})), must(brakes.OpenReader(ctx, "imu"))
	pass := func(n int) {
		for range n {
			testkit.OK(t, w.Publish(nil))
			must(r.Next(ctx))
		}
	}
	pass(3)
	before := d.shows(series{published: 3, read: 3, handles: 1, starts: 1})

	testkit.OK(t, brakes.Close())
	d.shows(series{read: 3, timed: before[timed], handles: 0})
	r = must(connect(t, d.Socket, "brakes").OpenReader(ctx, "imu"))
	pass(2)
	d.shows(series{published: 5, read: 5, handles: 1})

	testkit.OK(t, w.Close())
	d.shows(series{published: 5, `mailbox_writer_alive{mailbox="imu"}`: 0})
	w = must(sensor.OpenWriter(ctx, "imu", client.Spec{}))
	pass(4)
	d.shows(series{published: 9, read: 9, starts: 2, "mailboxd_restarts_total": 0})

	// All the way to 0: rate() would take what was left for new messages.
	d.Restart()
	d.shows(series{published: 0, read: 0, timed: 0, handles: 1, starts: 2, "mailboxd_restarts_total": 1})
	pass(2)
	d.shows(series{published: 2, read: 2})
}

// scribbler fills all the shared memory that it can write with ones.
func scribbler(args []string) error {
	ctx := context.Background()
	c := must(client.Connect(ctx, client.WithSocket(args[0]), client.WithName("hostile")))
	must(c.OpenReader(ctx, "imu"))
	must(c.OpenWriter(ctx, "own", client.Spec{}))
	must(c.OpenConsumer(ctx, "own-queue", client.QueueSpec{Size: 64, Capacity: 4}))
	_, _, err := c.Pair(ctx, client.ChannelSpec{Size: 64})
	mem := must(os.OpenFile("/proc/self/mem", os.O_WRONLY, 0))
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/maps")))) {
		if strings.Contains(line, " rw-s ") && strings.Contains(line, "memfd:mailboxd") {
			var from, to int64
			must(fmt.Sscanf(line, "%x-%x", &from, &to))
			must(mem.WriteAt(bytes.Repeat([]byte{0xff}, int(to-from)), from))
		}
	}
	fmt.Println("done")
	testkit.Hear()
	return errors.Join(err, c.Close())
}

func TestHostileClientFalsifiesOnlyItsOwnSeries(t *testing.T) {
	d := watch(t, "")
	traffic(t, d.Socket)
	honest := d.scrape()
	maps.DeleteFunc(honest, func(name string, _ float64) bool {
		return !strings.Contains(name, `"sensor"`) && !strings.Contains(name, `"brakes"`) || strings.Contains(name, "_age_")
	})
	hostile := testkit.Start(t, "scribbler", d.Socket)
	hostile.Expect("done")
	honest[`mailbox_reads_total{mailbox="imu",reader="hostile"}`] = 1 << 64
	honest[`mailbox_delivery_latency_seconds_count{mailbox="imu",reader="hostile"}`] = 1 << 64
	d.shows(honest)

	hostile.Kill()
	honest[`mailbox_reader_handles{mailbox="imu",reader="hostile"}`] = 0
	d.shows(honest)
}
