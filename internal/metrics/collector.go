package metrics

import (
	"maps"
	"math"
	"math/bits"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/mailboxd/mailboxd/internal/wire"
	pb "github.com/mailboxd/mailboxd/proto"
)

// collector turns one snapshot into one scrape.
type collector struct {
	snapshot func() *pb.ListResponse
	budget   budget
}

// Describe says nothing: to describe by collecting would cost a scrape at start.
func (*collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	s := c.snapshot()
	shown, left := c.budget.choose(groupsOf(s))

	var daemon group
	daemon.add(buildInfo, 1, wire.Version())
	daemon.add(restarts, float64(s.GetRestarts()))
	daemon.add(memory, float64(s.GetMemoryBytes()))
	daemon.add(memoryLimit, float64(s.GetMemoryLimitBytes()))
	daemon.add(omitted, float64(left))
	denied := map[string]uint64{}
	for _, cause := range causes {
		denied[cause] = 0
	}
	maps.Copy(denied, s.GetDenials())
	for cause, n := range denied {
		daemon.add(denials, float64(n), cause)
	}

	for _, g := range append(shown, &daemon) {
		for _, p := range g.points {
			if m, err := prometheus.NewConstMetric(p.desc, p.valueType, p.value, p.labels...); err == nil {
				out <- m
			}
		}
		if g.timed != nil {
			if m, err := histogram(g.timed, s.GetLatencyBoundsNs(), g.key.name, g.key.label); err == nil {
				out <- m
			}
		}
	}
}

// histogram takes its count from the buckets, and stops at the top instead of
// wrapping, so that it is well formed whatever a client wrote.
func histogram(c *pb.Counters, bounds []int64, labels ...string) (prometheus.Metric, error) {
	var count uint64
	buckets := make(map[float64]uint64, len(bounds))
	for i, n := range c.GetLatencyBuckets() {
		var carry uint64
		if count, carry = bits.Add64(count, n, 0); carry != 0 {
			count = math.MaxUint64
		}
		if i < len(bounds) {
			buckets[seconds(bounds[i])] = count
		}
	}
	return prometheus.NewConstHistogram(latency, count, seconds(c.GetLatencySumNs()), buckets, labels...)
}

func seconds[T int64 | uint64](ns T) float64 { return float64(ns) / 1e9 }
