package mbctl

import (
	"fmt"
	"time"

	"github.com/mailboxd/mailboxd/internal/show"
	pb "github.com/mailboxd/mailboxd/proto"
)

// sample is the registrar's counters at one time, or why there are none.
type sample struct {
	list *pb.ListResponse
	at   time.Time
	err  error
}

// activity is an entry, with what happened between two samples. A figure that
// those do not give is nil.
type activity struct {
	entry
	Rate    *float64 `json:"rate_hz"`
	P50Ns   *int64   `json:"p50_ns"`
	P99Ns   *int64   `json:"p99_ns"`
	Laggard *member  `json:"laggard"`
}

func activities(before, now sample, patterns []string) []activity {
	earlier := map[string]*pb.Info{}
	if before.list.GetRestarts() == now.list.GetRestarts() { // another registrar counts afresh
		for _, info := range before.list.GetInfos() {
			earlier[info.GetName()] = info
		}
	}
	all := []activity{}
	for _, info := range matching(now.list, patterns) {
		a := activity{entry: entryOf(info)}
		a.Laggard = a.laggard()
		if was := earlier[a.Name]; was != nil {
			if sent := messagesOf(was.GetSent()); sent <= a.Sent {
				a.Rate = new(float64(a.Sent-sent) / now.at.Sub(before.at).Seconds())
			}
			bounds := now.list.GetLatencyBoundsNs()
			counts := latenciesBetween(was, info, len(bounds)+1)
			a.P50Ns, a.P99Ns = quantile(0.5, bounds, counts), quantile(0.99, bounds, counts)
		}
		all = append(all, a)
	}
	return all
}

// latenciesBetween returns how many deliveries each bucket has gained. It leaves
// out a label whose counts fell: they are not the same counters, or are false.
func latenciesBetween(before, now *pb.Info, buckets int) []float64 {
	earlier := map[string][]uint64{}
	for _, f := range before.GetReceived() {
		earlier[f.GetLabel()] = f.GetCounters().GetLatencyBuckets()
	}
	counts := make([]float64, buckets)
	for _, f := range now.GetReceived() {
		was, is := make([]uint64, buckets), make([]uint64, buckets)
		copy(was, earlier[f.GetLabel()])
		copy(is, f.GetCounters().GetLatencyBuckets())
		fell := false
		for i := range counts {
			fell = fell || is[i] < was[i]
		}
		for i := 0; i < buckets && !fell; i++ {
			counts[i] += float64(is[i] - was[i])
		}
	}
	return counts
}

// quantile interpolates within a bucket as Prometheus does, so that the two agree.
func quantile(q float64, bounds []int64, counts []float64) *int64 {
	var rank float64
	for _, n := range counts {
		rank += q * n
	}
	if rank == 0 {
		return nil
	}
	var lower int64
	for i, upper := range bounds {
		if rank <= counts[i] {
			return new(lower + int64(float64(upper-lower)*rank/counts[i]))
		}
		rank, lower = rank-counts[i], upper
	}
	return &lower
}

func activityTable(all []activity) *show.Table {
	t := &show.Table{Columns: []show.Column{
		{Title: "NAME"}, {Title: "KIND", Spare: 7}, {Title: "RATE", Right: true, Spare: 1},
		{Title: "P50", Right: true, Spare: 5}, {Title: "P99", Right: true, Spare: 4}, {Title: "AGE", Right: true, Spare: 2},
		{Title: "WAITING", Right: true, Spare: 6}, {Title: "STATUS"}, {Title: "BEHIND", Spare: 3},
	}}
	for _, a := range all {
		var rate, behind string
		if a.Rate != nil {
			rate = show.Rate(*a.Rate)
		}
		if m := a.Laggard; m != nil {
			if behind = show.Clip(m.Label, 20); m.Lag > 0 {
				behind += fmt.Sprintf("(%d)", m.Lag)
			}
		}
		t.Add(a.Name, a.Kind, rate, timeText(a.P50Ns), timeText(a.P99Ns), timeText(a.AgeNs), a.waiting(), a.Status, behind)
	}
	return t
}
