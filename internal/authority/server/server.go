// Package server answers vehicles. It cannot import package authority, so no route
// leads to an operator's action.
//
// Each part has its own state and lock. No lock is taken while another is held, and
// none is held across a database call, so there is no lock order to keep.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"runtime"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/internal/authority/clusters"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// workTimeout is shorter than a vehicle's own timeout, so that the vehicle gets an error and fails over.
	workTimeout  = 8 * time.Second
	quickTimeout = time.Second // of a lookup that an answer can do without
	// headerTimeout is also that of the TLS handshake, which takes 4 s at 9.6 kbit/s, and
	// longer for a released unit, which makes several at once.
	headerTimeout = 30 * time.Second
	stallTimeout  = 30 * time.Second // for an answer to make any progress, or a short request to arrive
	idleTimeout   = 2 * time.Minute
)

// A Route is one thing that a vehicle can ask. Its handler returns the answer's
// body, or an error: an *uplink.Error goes to the vehicle, any other only to the log.
type Route struct {
	Method, Path string
	maxBody      int64
	anyKey       bool // the key need not be enrolled, and call.vehicle may be zero
	offline      bool // served to any key while the database is away
	handle       func(*call) ([]byte, error)
}

// Options are what a Server is handed. All but Attach are required.
type Options struct {
	Issuer       *pseudonym.Issuer
	Store        *store.Store
	Limits       func() Limits   // those in force now
	Addresses    func() []string // at which vehicles should reach the authority
	Log          hclog.Logger
	PollInterval time.Duration // between looks for other processes' changes
	// Attach, if set, is tried until it succeeds. Till then only the time is served.
	Attach func(context.Context) error
}

// Server is one replica's network side. It is safe for concurrent use.
type Server struct {
	// Routes is all that the network can reach. TestEveryRouteWithEveryKey fails
	// until a new one is described there.
	Routes []Route

	options    Options
	metrics    *prometheus.Registry // names no vehicle and no verdict: its listener has no authentication
	requests   *prometheus.CounterVec
	gate       *gate
	callers    *callers
	blacklist  *blacklistFeed
	clusters   *clusterDesk
	copies     *copyDesk
	presence   *presence
	complaints rate.Sometimes // keeps a broken database from flooding the log

	open       context.Context
	stop       context.CancelFunc
	mu         sync.Mutex // orders Serve and Close
	running    sync.WaitGroup
	background sync.Once
}

// New returns a Server, which does nothing until Serve.
func New(o Options) *Server {
	s := &Server{options: o, metrics: prometheus.NewRegistry(), complaints: rate.Sometimes{Interval: time.Second}}
	s.open, s.stop = context.WithCancel(context.Background())
	add := promauto.With(s.metrics)
	counter := func(name, help string) prometheus.Counter {
		return add.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	s.requests = add.NewCounterVec(prometheus.CounterOpts{Name: "aad_requests_total", Help: "Requests answered."}, []string{"route", "result"})
	s.gate = newGate(o.Limits, add)
	s.callers = &callers{db: o.Store.Reader, limits: o.Limits, cores: make(chan struct{}, runtime.GOMAXPROCS(0)),
		log: o.Log, unknown: counter("aad_unknown_keys_total", "Requests refused because the key is not enrolled, as after a restore.")}
	s.callers.attached.Store(o.Attach == nil)
	s.blacklist = &blacklistFeed{db: o.Store.Reader, complain: s.complain, revocations: add.NewGauge(prometheus.GaugeOpts{Name: "aad_revocations", Help: "Revocations in the database."})}
	s.blacklist.polled.Store(new(time.Now()))
	s.clusters = &clusterDesk{issuer: o.Issuer, store: o.Store, complain: s.complain, saved: make(bell, 1)}
	s.copies = &copyDesk{store: o.Store, log: o.Log, complain: s.complain, saved: make(bell, 1)}
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: "aad_cloned_vehicles", Help: "Unrevoked vehicles whose key two units have used."}, s.copies.count)
	s.presence = newPresence(o.Store, s.complain)
	keys := &provisioner{issuer: o.Issuer, store: o.Store, log: o.Log, issued: counter("aad_credentials_issued_total", "Periods' credentials issued.")}
	reports := &reportDesk{issuer: o.Issuer, store: o.Store, limits: o.Limits, cloned: s.copies.saved, stored: counter("aad_reports_total", "Reports stored, not counting repeats.")}
	s.Routes = []Route{
		{Method: http.MethodPost, Path: uplink.PathEnroll, maxBody: int64(len(uplink.Secret{})), anyKey: true, handle: keys.enroll},
		{Method: http.MethodGet, Path: uplink.PathIdentity, handle: keys.identity},
		{Method: http.MethodGet, Path: uplink.PathTime, offline: true, handle: timestamps},
		{Method: http.MethodGet, Path: uplink.PathCredentials, handle: keys.credentials},
		{Method: http.MethodGet, Path: uplink.PathBlacklist, handle: directing(o.Addresses, naming(s.copies.asking(s.blacklist.page)))},
		{Method: http.MethodPost, Path: uplink.PathHealth, maxBody: uplink.MaxHealth, handle: s.presence.tell},
		{Method: http.MethodPost, Path: uplink.PathCheckIn, maxBody: int64(uplink.MaxCheckIn), handle: s.copies.checkIn},
		{Method: http.MethodPost, Path: uplink.PathReports, maxBody: uplink.MaxReport, handle: reports.report},
		{Method: http.MethodGet, Path: uplink.PathClusters, handle: s.clusters.list},
		{Method: http.MethodPost, Path: uplink.PathClusterForm, maxBody: uplink.MaxClusterRequest, handle: s.clusters.enter},
		{Method: http.MethodPost, Path: uplink.PathClusterJoin, maxBody: uplink.MaxClusterRequest, handle: s.clusters.enter},
		{Method: http.MethodPost, Path: uplink.PathClusterLeave, handle: s.clusters.leave},
		{Method: http.MethodPost, Path: uplink.PathClusterDissolve, handle: s.clusters.dissolve},
		{Method: http.MethodGet, Path: uplink.PathMemberships, handle: s.clusters.memberships},
		{Method: http.MethodGet, Path: uplink.PathClusterGrant, handle: s.clusters.grant},
	}
	return s
}

// Close ends every connection and goroutine.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
}

// Changed tells waiting vehicles of an operator's action at once, and not at the next poll.
func (s *Server) Changed() {
	s.blacklist.changes.wake()
	s.copies.saved.ring()
}

// complain logs a fault that may recur with every request.
func (s *Server) complain(message string, args ...any) {
	if s.open.Err() == nil {
		s.complaints.Do(func() { s.options.Log.Error(message, args...) })
	}
}

type connKey struct{}

// Serve answers vehicles on l, adding TLS itself, until Close; then it returns
// nil. It closes l, and may be called for several listeners.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	tlsConfig, err := uplink.ServerTLS(s.options.Issuer.SigningKey())
	if err != nil {
		return err
	}
	if !s.begin() {
		return nil
	}
	defer s.running.Done()
	s.background.Do(func() { s.running.Go(s.runLoops) })
	return s.serveHTTP(tls.NewListener(gatedListener{l, s.gate}, tlsConfig), &http.Server{
		Handler: http.HandlerFunc(s.respond),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.(*tls.Conn).NetConn())
		},
	})
}

// runLoops waits for the database if need be, and starts the background loops.
func (s *Server) runLoops() {
	waiting, done := context.WithCancel(s.open)
	defer done()
	if !s.callers.attached.Load() {
		every(waiting, time.Second, workTimeout, nil, func(ctx context.Context) {
			s.blacklist.polled.Store(new(time.Now()))
			if err := s.options.Attach(ctx); err != nil {
				s.complain("serving only the time until the database answers", "error", err)
				return
			}
			s.options.Log.Info("the database has answered")
			s.callers.attached.Store(true)
			done()
		})
	}
	s.running.Go(func() { s.blacklist.watch(s.open, s.options.PollInterval) })
	s.running.Go(func() { s.clusters.watch(s.open, s.options.PollInterval) })
	s.running.Go(func() { s.presence.watch(s.open, s.options.PollInterval) })
	s.running.Go(func() { s.copies.watch(s.open, s.options.PollInterval) })
	s.running.Go(func() { every(s.open, s.options.PollInterval, quickTimeout, nil, s.callers.probe) })
	every(s.open, time.Hour, time.Minute, nil, s.tidy)
}

// begin adds to s.running, unless the Server is closed.
func (s *Server) begin() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open.Err() != nil {
		return false
	}
	s.running.Add(1)
	return true
}

// serveHTTP runs a server with the timeouts and the lifetime that all of ours have.
func (s *Server) serveHTTP(l net.Listener, server *http.Server) error {
	if !s.begin() {
		return nil
	}
	defer s.running.Done()
	server.ReadHeaderTimeout, server.IdleTimeout = headerTimeout, idleTimeout
	server.ReadTimeout, server.WriteTimeout = stallTimeout, stallTimeout
	server.MaxHeaderBytes = 4 << 10
	server.DisableGeneralOptionsHandler = true
	server.ErrorLog = s.options.Log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug})
	server.BaseContext = func(net.Listener) context.Context { return s.open }
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			s.running.Add(1)
		case http.StateClosed:
			s.running.Done()
		}
	}
	defer server.Close()
	defer context.AfterFunc(s.open, func() { server.Close() })()
	err := server.Serve(l)
	if s.open.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) respond(w http.ResponseWriter, r *http.Request) {
	c := &call{callers: s.callers, path: r.URL.Path, lasting: r.Context(), received: time.Now(), key: uplink.PeerKey(r.TLS), query: r.URL.Query(),
		conn: r.Context().Value(connKey{}).(*gatedConn), header: r.Header, answer: w.Header()}
	found := Route{Path: "other", handle: func(*call) ([]byte, error) { return nil, uplink.ErrNotFound }}
	for _, candidate := range s.Routes {
		if candidate.Method == r.Method && candidate.Path == r.URL.Path {
			found = candidate
		}
	}
	body, err := s.dispatch(w, r, found, c)
	// An error means that the connection has closed, which the write will find too.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(stallTimeout))

	if err != nil {
		refusal, ok := errors.AsType[*uplink.Error](err)
		switch {
		case ok:
		case errors.Is(err, store.ErrRevoked):
			refusal = uplink.ErrRevoked
		case c.lasting.Err() != nil: // the vehicle has gone, or we are stopping
			panic(http.ErrAbortHandler)
		default:
			s.complain("cannot serve a request", "route", found.Path, "error", err)
			refusal = uplink.ErrUnavailable
		}
		s.requests.WithLabelValues(found.Path, refusal.Code).Inc()
		refusal.Write(w)
		return
	}
	s.requests.WithLabelValues(found.Path, "ok").Inc()
	uplink.WriteAnswer(w, r, body, stallTimeout)
}

func (s *Server) dispatch(w http.ResponseWriter, r *http.Request, route Route, c *call) (body []byte, err error) {
	defer func() { // net/http would log this among its handshake errors, at debug level
		if fault := recover(); fault != nil {
			s.complain("a handler panicked", "route", route.Path, "panic", fault, "stack", hclog.Stacktrace())
			body, err = nil, uplink.ErrUnavailable
		}
	}()
	if err := c.admit(route); err != nil {
		return nil, err
	}
	defer s.presence.enter(c)()

	tooLarge := r.ContentLength > route.maxBody
	if !tooLarge && r.ContentLength > 0 {
		// A body may be one TLS record, whose progress cannot be seen from here.
		allowed := stallTimeout + time.Duration(r.ContentLength)*time.Second/uplink.SlowestUpload
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(allowed)) // fails only if the read will
	}
	if !tooLarge {
		c.body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, route.maxBody))
		_, tooLarge = errors.AsType[*http.MaxBytesError](err)
	}
	switch {
	case tooLarge && route.Method == "":
		return nil, uplink.ErrNotFound
	case tooLarge:
		w.Header().Set("Connection", "close")
		return nil, uplink.ErrTooLarge.Saying("the request's body is larger than the limit of %d bytes", route.maxBody)
	case err != nil: // not ErrBadRequest, which would tell the vehicle not to try again
		return nil, uplink.ErrUnavailable.Saying("the request's body did not arrive in time")
	}

	var cancel context.CancelFunc
	c.ctx, cancel = context.WithTimeout(c.lasting, workTimeout)
	defer cancel()
	return route.handle(c)
}

// tidy removes what has expired.
func (s *Server) tidy(ctx context.Context) {
	limits, now := s.options.Limits(), time.Now()
	err := s.options.Store.Update(ctx, func(tx *store.Tx) error {
		return cmp.Or(
			// A window late, so that a clock that is briefly ahead destroys no live entry.
			tx.ExpireEntries(ctx, now.Add(-s.options.Issuer.Params().Window)),
			tx.ExpireReports(ctx, now.Add(-limits.ReportLifetime)),
			tx.Evidence().Expire(ctx, s.options.Issuer.Params().PeriodOf(pseudonym.TickAt(now.Add(-limits.ReportLifetime)))),
			tx.Clusters().ExpireClusters(ctx, now.Add(-clusters.EndedKept), limits.MaxAuditTraces),
			tx.TrimTraces(ctx, limits.MaxAuditTraces))
	})
	if err != nil {
		s.complain("cannot remove expired records", "error", err)
	}
}
