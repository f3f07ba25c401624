// Package metrics shows a daemon's status as Prometheus metrics and as a health
// route. Neither names the vehicle, since their TCP listener has no authentication.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/v2vauth/obud/client"
)

const (
	maxConnections = 16
	maxScrapes     = 4 // at once
	timeout        = 10 * time.Second
)

// A Monitor watches one daemon.
type Monitor struct {
	Status func() client.Status
	// TurnedAway, if not nil, is told of each connection that the API refuses.
	TurnedAway func(why error)
}

// Mount adds /metrics and /healthz.
func (m Monitor) Mount(mux *http.ServeMux) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{m}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	// A compressor would take a megabyte to save a few kilobytes.
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /healthz", m.health)
}

// health goes by the state alone. Warnings do not count: a probe may restart the daemon,
// which mends none of them, and anyone with a radio can raise some.
func (m Monitor) health(w http.ResponseWriter, _ *http.Request) {
	if state := m.Status().State; state != client.Ready {
		http.Error(w, string(state)+"; `obud status` says why", http.StatusServiceUnavailable)
	} else {
		fmt.Fprintln(w, "ok")
	}
}

// Serve answers those two routes, and no other, on l until ctx ends. It closes l.
func (m Monitor) Serve(ctx context.Context, l net.Listener, log hclog.Logger) error {
	mux := http.NewServeMux()
	m.Mount(mux)
	web := &http.Server{
		Handler: mux, ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: 8 << 10,
		ErrorLog: log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}
	defer context.AfterFunc(ctx, func() { web.Close() })()
	if err := web.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return errors.Join(err, web.Close())
	}
	return nil
}
