package metrics

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// rig is a collector over names that the test makes up.
type rig struct {
	*testing.T
	handler http.Handler
	infos   []*pb.Info
}

func newRig(t *testing.T, limit int) *rig {
	r := &rig{T: t}
	registry := prometheus.NewRegistry()
	registry.MustRegister(&collector{budget: budget{limit: limit}, snapshot: func() *pb.ListResponse {
		slices.SortFunc(r.infos, func(a, b *pb.Info) int { return strings.Compare(a.GetName(), b.GetName()) })
		return &pb.ListResponse{Infos: r.infos, LatencyBoundsNs: stats.Bounds[:]}
	}})
	r.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	return r
}

// add makes a mailbox whose writer and one reader belong to uid.
func (r *rig) add(name string, uid uint32) *pb.Info {
	process := &pb.Process{Uid: uid, Label: "p"}
	sent, received := &pb.Counters{Messages: 3}, &pb.Counters{Messages: 2, LatencyBuckets: make([]uint64, len(stats.Bounds)+1)}
	info := &pb.Info{
		Name: name, Kind: pb.Kind_KIND_MAILBOX,
		Members: []*pb.Member{
			{Role: pb.Role_ROLE_WRITER, Process: process, Sent: sent},
			{Role: pb.Role_ROLE_READER, Process: process, Received: received},
		},
		Sent:     []*pb.Flow{{Label: "p", Counters: sent}},
		Received: []*pb.Flow{{Label: "p", Counters: received}},
	}
	r.infos = append(r.infos, info)
	return info
}

// scrape returns the series whose text has a word in it.
func (r *rig) scrape(word string) map[string]float64 {
	r.Helper()
	w := httptest.NewRecorder()
	r.handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if w.Code != http.StatusOK {
		r.Fatalf("the scrape failed: %s", w.Body)
	}
	found := map[string]float64{}
	for line := range strings.Lines(w.Body.String()) {
		if f := strings.Fields(line); f[0] != "#" && strings.Contains(f[0], word) {
			found[f[0]], _ = strconv.ParseFloat(f[1], 64)
		}
	}
	return found
}

func TestHistogramIsCumulativeAndInSeconds(t *testing.T) {
	r := newRig(t, maxSeries)
	c := r.add("imu", 1).GetReceived()[0].GetCounters()
	c.LatencyBuckets[0], c.LatencyBuckets[3], c.LatencyBuckets[len(stats.Bounds)], c.LatencySumNs = 1, 2, 4, 80.5e9
	got := r.scrape("latency")
	for le, want := range map[string]float64{"1e-07": 1, "5e-07": 1, "1e-06": 3, "10": 3, "+Inf": 7} {
		if n := got[`mailbox_delivery_latency_seconds_bucket{mailbox="imu",reader="p",le="`+le+`"}`]; n != want {
			t.Errorf("up to %s: got %v, want %v", le, n, want)
		}
	}
	if sum := got[`mailbox_delivery_latency_seconds_sum{mailbox="imu",reader="p"}`]; sum != 80.5 {
		t.Errorf("the sum is %v, want 80.5", sum)
	}
}

func TestHostileFiguresStayWellFormedAndInTheirPlace(t *testing.T) {
	r := newRig(t, maxSeries)
	r.add("honest", 1)
	hostile := r.add("hostile", 2)
	before := r.scrape(`"honest"`)
	random := rand.New(rand.NewPCG(1, 2))
	wild := func() uint64 { return []uint64{0, 1, 1 << 63, math.MaxUint64, random.Uint64()}[random.IntN(5)] }
	for round := range 100 {
		hostile.Kind = pb.Kind(1 + round%3)
		hostile.AgeNs, hostile.Depth, hostile.Lost = new(int64(wild())), int64(wild()), wild()
		m := hostile.GetMembers()[1]
		m.Lag, m.AgeNs = wild(), new(int64(wild()))
		c := m.GetReceived()
		c.Messages, c.Bytes, c.Skipped, c.Faults, c.LatencySumNs = wild(), wild(), wild(), wild(), wild()
		for i := range c.LatencyBuckets {
			c.LatencyBuckets[i] = wild()
		}
		if after := r.scrape(`"honest"`); len(after) == 0 || !maps.Equal(before, after) {
			t.Fatalf("the honest series went from %v to %v", before, after)
		}
		got, last := r.scrape(`"hostile"`), 0.0
		for _, ns := range stats.Bounds {
			n, ok := got[fmt.Sprintf(`mailbox_delivery_latency_seconds_bucket{mailbox="hostile",reader="p",le="%v"}`, seconds(ns))]
			if !ok || n < last || n > got[`mailbox_delivery_latency_seconds_count{mailbox="hostile",reader="p"}`] {
				t.Fatalf("the bucket of %d ns is missing or out of order: %v", ns, got)
			}
			last = n
		}
	}
}

func TestEverySeriesIsShownOrCounted(t *testing.T) {
	r := newRig(t, 1000)
	r.add("first", 1)
	each := len(r.scrape("mailbox_"))
	for i := range 199 {
		r.add(fmt.Sprint("flood", i), uint32(i%5))
	}
	shown, left := len(r.scrape("mailbox_")), int(r.scrape("omitted")["mailboxd_omitted_series"])
	if shown > 1000 || shown < 1000-each || shown+left != 200*each {
		t.Errorf("%d series are shown and %d left out, want about 1000 of %d", shown, left, 200*each)
	}
}

func TestAFloodHidesOnlyItsOwnNewestNames(t *testing.T) {
	r := newRig(t, 1000)
	r.add("z/older", 666)
	orphan := r.add("z/orphan", 1)
	each := len(r.scrape(`"z/older"`))
	for i := range 100 {
		r.add(fmt.Sprint("a/open", i), 666)
		r.add(fmt.Sprint("a/closed", i), 666).Members = nil
	}
	r.scrape("")
	r.add("z/newer", 2)
	r.add("z/newest", 666)
	for name, want := range map[string]int{"z/older": each, "z/newer": each, "z/newest": 0} {
		if got := len(r.scrape(strconv.Quote(name))); got != want {
			t.Errorf("%s has %d series, want %d", name, got, want)
		}
	}

	// A name keeps its user's share after its members have gone.
	late := r.add("z/late", 1)
	r.scrape("")
	orphan.Members, late.Members = nil, nil
	if got := r.scrape(`mailbox_writer_alive{mailbox="z/`); len(got) != 4 {
		t.Errorf("got %v, want z/orphan and z/late among four", got)
	}
}

func TestWaitingReadersHaveBoundedLabels(t *testing.T) {
	r := newRig(t, maxSeries)
	info := &pb.Info{Name: "imu", Kind: pb.Kind_KIND_MAILBOX}
	for i := range 500 {
		info.Members = append(info.Members, &pb.Member{Role: pb.Role_ROLE_READER, Process: &pb.Process{Label: fmt.Sprint("r", i)}})
	}
	r.infos = append(r.infos, info)
	got := r.scrape("mailbox_reader_handles")
	if rest := got[`mailbox_reader_handles{mailbox="imu",reader="(other)"}`]; len(got) != wire.MaxFlows+1 || rest != 500-wire.MaxFlows {
		t.Errorf("got %d labels, with %v handles in the rest", len(got), rest)
	}
}
