package deploy_test

import (
	"context"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mailboxd/mailboxd/client"
	"github.com/mailboxd/mailboxd/internal/stats"
	"github.com/mailboxd/mailboxd/internal/testkit"
)

func TestRulesAndConfiguration(t *testing.T) {
	t.Parallel()
	run(t, "promtool", "check", "config", "prometheus/prometheus.yml")
	run(t, "promtool", "test", "rules", "prometheus/alerts_test.yml")
}

// prometheus is the address of a real one.
type prometheus string

// startPrometheus runs the shipped configuration, but faster and on a test's daemon.
func startPrometheus(t *testing.T, target string) prometheus {
	dir := t.TempDir()
	config := replace(t, replace(t, read("prometheus/prometheus.yml"), packagedAddress(t), target), ": 5s", ": 500ms")
	testkit.OK(t, os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(config), 0o644))
	testkit.OK(t, os.WriteFile(filepath.Join(dir, "alerts.yml"), []byte(read("prometheus/alerts.yml")), 0o644))
	child := testkit.Run(t, exec.Command(testkit.NeedTool(t, "prometheus"), "--web.listen-address=127.0.0.1:0",
		"--config.file="+filepath.Join(dir, "prometheus.yml"), "--storage.tsdb.path="+filepath.Join(dir, "data")))
	logged(t, child, "(Server is ready)")
	return prometheus(logged(t, child, `msg="Listening on".* address=(\S+)\s`))
}

// query returns the values that are numbers.
func (p prometheus) query(t *testing.T, expr string) (values []float64) {
	t.Helper()
	resp, err := http.PostForm("http://"+string(p)+"/api/v1/query", url.Values{"query": {expr}})
	testkit.OK(t, err)
	defer http.DefaultClient.CloseIdleConnections()
	defer resp.Body.Close()
	var answer struct {
		Error string
		Data  struct {
			Result []struct{ Value [2]json.RawMessage }
		}
	}
	if err := json.NewDecoder(resp.Body).Decode(&answer); err != nil || answer.Error != "" {
		t.Fatalf("%s: %v %s", expr, err, answer.Error)
	}
	for _, r := range answer.Data.Result {
		if v := must(strconv.ParseFloat(strings.Trim(string(r.Value[1]), `"`), 64)); !math.IsNaN(v) {
			values = append(values, v)
		}
	}
	return values
}

func (p prometheus) await(t *testing.T, expr string) []float64 {
	t.Helper()
	var values []float64
	testkit.Eventually(t, "there is data for "+expr, func() bool { values = p.query(t, expr); return len(values) > 0 })
	return values
}

// stopwatch reads until an empty value, and prints the age of each that it read.
// It dawdles over every fourth, so that the quantiles lie far apart.
func stopwatch(args []string) error {
	ctx := context.Background()
	c := must(client.Connect(ctx, client.WithSocket(args[0]), client.WithName("brakes")))
	r := must(c.OpenReader(ctx, "imu"))
	fmt.Println("open")
	for i := 0; ; i++ {
		if err := r.Wait(ctx); err != nil {
			return err
		}
		if i%4 == 0 {
			time.Sleep(10 * time.Millisecond)
		}
		m, _ := r.StartRead()
		fmt.Println(m.Age().Nanoseconds())
		if r.FinishRead(); len(m.Data) == 0 {
			testkit.Hear()
			return c.Close()
		}
	}
}

func TestRealPrometheus(t *testing.T) {
	t.Parallel()
	testkit.NeedTool(t, "prometheus")
	d, ctx := testkit.StartDaemon(t, "", "--metrics", "127.0.0.1:0"), testkit.Context(t)
	p := startPrometheus(t, logged(t, d.Child, metricsLogged))

	// A fault of each kind, left to age.
	c := connect(t, d.Socket, "faulty")
	stale := must(c.OpenWriter(ctx, "stale", client.Spec{}))
	must(c.OpenReader(ctx, "stale"))
	testkit.OK(t, stale.Publish(nil))
	must(c.OpenReader(ctx, "dead"))
	testkit.OK(t, must(c.OpenProducer(ctx, "stalled", client.QueueSpec{Capacity: 4})).Send(ctx, nil))

	w := must(connect(t, d.Socket, "sensor").OpenWriter(ctx, "imu", client.Spec{}))
	reader := testkit.Start(t, "stopwatch", d.Socket)
	reader.Expect("open")
	p.await(t, `mailbox_reads_total{reader="brakes"}`) // rates need a sample from before
	ages := make([]int64, 600)
	for i := range ages {
		time.Sleep(2 * stats.SampleGap) // so that each is timed
		testkit.OK(t, w.Publish(make([]byte, len(ages)-1-i)))
		ages[i] = must(strconv.ParseInt(reader.Line(), 10, 64))
	}
	slices.Sort(ages)
	p.await(t, fmt.Sprintf(`mailbox_delivery_latency_seconds_count{mailbox="imu",reader="brakes"} == %d`, len(ages)))

	t.Run("quantiles agree with the reader's own", func(t *testing.T) {
		bucket := func(ns int64) int { i, _ := slices.BinarySearch(stats.Bounds[:], ns); return i }
		for _, percent := range []int{25, 50, 90, 99} {
			expr := fmt.Sprintf(`histogram_quantile(%d/100, mailbox_delivery_latency_seconds_bucket{mailbox="imu",reader="brakes"})`, percent)
			scraped, own := int64(p.await(t, expr)[0]*1e9), ages[len(ages)*percent/100-1]
			t.Logf("p%d: %v by PromQL, %v by the reader", percent, time.Duration(scraped), time.Duration(own))
			if apart := bucket(scraped) - bucket(own); apart < -1 || apart > 1 {
				t.Errorf("they are %d buckets apart", apart)
			}
		}
	})

	t.Run("alerts see real faults", func(t *testing.T) {
		for alert, name := range map[string]string{
			"MailboxValueStale": "stale", "MailboxReaderLagging": "stale", "MailboxWriterDead": "dead", "MailboxQueueStalled": "stalled",
		} {
			p.await(t, fmt.Sprintf(`ALERTS{alertname=%q,mailbox=%q}`, alert, name))
		}
		for _, series := range regexp.MustCompile(`mailboxd?_\w+`).FindAllString(read("prometheus/alerts.yml"), -1) {
			p.await(t, series)
		}
	})

	t.Run("each query of the dashboard finds data", func(t *testing.T) {
		variables := strings.NewReplacer("$instance", ".*", "$mailbox", ".*", "$__rate_interval", "5m")
		for _, expr := range dashboardQueries(t) {
			p.await(t, variables.Replace(expr))
		}
	})
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	testkit.OK(t, json.Unmarshal([]byte(read("prometheus/grafana-dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("the panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	labelValues := regexp.MustCompile(`^label_values\((.+), (\w+)\)$`) // Grafana's own function
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			queries = append(queries, labelValues.ReplaceAllString(variable.Query, `label_join($1, "v", "", "$2") unless on (v) vector(1)`))
		}
	}
	return queries
}
