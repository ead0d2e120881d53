package metrics

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	pb "github.com/mailboxd/mailboxd/proto"
)

// Callers are not authenticated, so they must not use up the registrar's
// descriptors or memory.
const (
	maxConnections = 64
	maxScrapes     = 4
	maxHeader      = 8 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 30 * time.Second
)

// Source is what a server shows.
type Source struct {
	Snapshot func() *pb.ListResponse
	// Ready returns why clients cannot reach the registrar, or nil.
	Ready func() error
}

// Serve answers /metrics, /healthz and /readyz on l, until stop is called.
func Serve(l net.Listener, source Source, log *slog.Logger) (stop func()) {
	errorLog := slog.NewLogLogger(log.Handler(), slog.LevelError)
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		&collector{snapshot: source.Snapshot, budget: budget{limit: maxSeries}},
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog:            errorLog,
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: maxScrapes,
	}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := source.Ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "mailboxd serves /metrics, /healthz and /readyz")
	})

	server := &http.Server{
		Handler:        mux,
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		MaxHeaderBytes: maxHeader,
		ErrorLog:       errorLog,
	}
	server.SetKeepAlivesEnabled(false) // an idle connection would hold one of the few places
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := server.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			log.Error("metrics stopped", "error", err)
		}
	}()
	return func() {
		_ = server.Close()
		<-done
	}
}
