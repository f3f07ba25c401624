package server

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const maxMetricsConnections = 16

// ServeMetrics answers /metrics and /healthz on l in plain HTTP, until Close.
// unreachable says why vehicles cannot reach the server's port, or returns nil.
func (s *Server) ServeMetrics(l net.Listener, unreachable func() error) error {
	defer l.Close()
	process := prometheus.NewRegistry()
	process.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(prometheus.Gatherers{s.metrics, process}, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		if err := unreachable(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), workTimeout)
		defer cancel()
		err := errUnattached
		if s.callers.attached.Load() {
			err = s.options.Store.Check(ctx)
		}
		if err != nil {
			s.complain("the health check failed", "error", err)
			http.Error(w, "the database is failing; aad's log says why", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return s.serveHTTP(netutil.LimitListener(l, maxMetricsConnections), &http.Server{Handler: mux})
}

// CountLostLogLines adds the process's count to the metrics. Call it once.
func (s *Server) CountLostLogLines(lost func() uint64) {
	s.metrics.MustRegister(prometheus.NewCounterFunc(
		prometheus.CounterOpts{Name: "aad_log_lost_total", Help: "Lines that the log could not take."}, func() float64 { return float64(lost()) }))
}

// Alive reports whether the loop that watches the database is coming round. It is
// true while the database is merely away, which a restart would not mend.
func (s *Server) Alive() bool {
	s.gate.counts() // blocks if the gate is stuck
	return time.Since(*s.blacklist.polled.Load()) < 2*(workTimeout+s.options.PollInterval)
}
