package authority

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"runtime"
	"strconv"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
)

const (
	// workTimeout is under a vehicle's patience, so that it hears why it should fail over.
	workTimeout     = 8 * time.Second
	headerTimeout   = 10 * time.Second // also that of the TLS handshake
	transferTimeout = 30 * time.Second
	idleTimeout     = 2 * time.Minute
	slowestLink     = 2000 // bytes a second at which a large answer must still get through
)

// A route is one thing that a vehicle can ask. Its handler returns the answer's
// body, or an error: a *link.Error goes to the vehicle, any other only to the log.
type route struct {
	method, path string
	maxBody      int64
	anyKey       bool // the key need not be enrolled, and call.vehicle may be zero
	handle       func(*Service, *call) ([]byte, error)
}

// routes is all that the network can reach. TestEveryRouteWithEveryKey fails until
// a new one is described there.
var routes = []route{
	{method: http.MethodPost, path: uplink.PathEnroll, maxBody: int64(len(uplink.Secret{})), anyKey: true, handle: (*Service).enroll},
	{method: http.MethodGet, path: uplink.PathIdentity, handle: (*Service).identity},
	{method: http.MethodGet, path: uplink.PathTime, handle: (*Service).timestamps},
	{method: http.MethodGet, path: uplink.PathCredentials, handle: (*Service).credentials},
	{method: http.MethodGet, path: uplink.PathBlacklist, handle: (*Service).blacklist},
	{method: http.MethodPost, path: uplink.PathReports, maxBody: uplink.MaxReport, handle: (*Service).report},
	{method: http.MethodGet, path: uplink.PathClusters, handle: (*Service).listClusters},
	{method: http.MethodPost, path: uplink.PathClusterForm, maxBody: uplink.MaxClusterRequest, handle: (*Service).formCluster},
	{method: http.MethodPost, path: uplink.PathClusterJoin, maxBody: uplink.MaxClusterRequest, handle: (*Service).joinCluster},
	{method: http.MethodPost, path: uplink.PathClusterLeave, handle: (*Service).leaveCluster},
	{method: http.MethodPost, path: uplink.PathClusterDissolve, handle: (*Service).dissolveCluster},
	{method: http.MethodGet, path: uplink.PathMemberships, handle: (*Service).memberships},
	{method: http.MethodGet, path: uplink.PathClusterGrant, handle: (*Service).clusterGrant},
}

// A call is a request that has passed authentication and the limits.
type call struct {
	ctx      context.Context // ends after workTimeout
	lasting  context.Context // ends only with the connection
	received time.Time
	key      ed25519.PublicKey
	vehicle  store.Vehicle // the caller; nothing in a request names another
	query    url.Values
	body     []byte
}

// number reads a query parameter from 0 to most; one that is left out is 0.
func (c *call) number(name string, most uint64) (uint64, error) {
	if !c.query.Has(name) {
		return 0, nil
	}
	n, err := strconv.ParseUint(c.query.Get(name), 10, 64)
	if err != nil || n > most {
		return 0, uplink.ErrBadRequest.Saying("%s must be a number from 0 to %d", name, most)
	}
	return n, nil
}

type connKey struct{}

// Serve answers vehicles on l, adding TLS itself, until Close; then it returns
// nil. It closes l, and may be called for several listeners.
func (s *Service) Serve(l net.Listener) error {
	defer l.Close()
	tlsConfig, err := uplink.ServerTLS(s.issuer.SigningKey())
	if err != nil {
		return err
	}
	s.background.Do(func() {
		for _, loop := range []func(){s.watch, s.watchClusters, s.tidy} {
			if s.begin() {
				go func() { defer s.running.Done(); loop() }()
			}
		}
	})
	return s.serveHTTP(tls.NewListener(gatedListener{l, s.gate}, tlsConfig), &http.Server{
		Handler: http.HandlerFunc(s.respond),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.(*tls.Conn).NetConn())
		},
	})
}

// begin adds to s.running, unless the Service is closed.
func (s *Service) begin() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open.Err() != nil {
		return false
	}
	s.running.Add(1)
	return true
}

// serveHTTP runs a server with the timeouts and the lifetime that all of ours have.
func (s *Service) serveHTTP(l net.Listener, server *http.Server) error {
	if !s.begin() {
		return nil
	}
	defer s.running.Done()
	server.ReadHeaderTimeout, server.IdleTimeout = headerTimeout, idleTimeout
	server.ReadTimeout, server.WriteTimeout = transferTimeout, transferTimeout
	server.MaxHeaderBytes = 4 << 10
	server.DisableGeneralOptionsHandler = true
	server.ErrorLog = s.log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug})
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
	if err := server.Serve(l); s.open.Err() == nil {
		return err
	}
	return nil
}

func (s *Service) respond(w http.ResponseWriter, r *http.Request) {
	c := &call{lasting: r.Context(), received: time.Now(), key: uplink.PeerKey(r.TLS), query: r.URL.Query()}
	found := route{path: "other", handle: func(*Service, *call) ([]byte, error) { return nil, uplink.ErrNotFound }}
	for _, candidate := range routes {
		if candidate.method == r.Method && candidate.path == r.URL.Path {
			found = candidate
		}
	}
	body, err := s.dispatch(w, r, found, c)
	// An error means that the connection has closed, which the write will find too.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferTimeout + time.Duration(len(body)/slowestLink)*time.Second))

	if err != nil {
		refusal, ok := errors.AsType[*uplink.Error](err)
		switch {
		case ok:
		case errors.Is(err, store.ErrRevoked):
			refusal = uplink.ErrRevoked
		case c.lasting.Err() != nil: // the vehicle has gone, or we are stopping
			panic(http.ErrAbortHandler)
		default:
			s.complain("cannot serve a request", "route", found.path, "error", err)
			refusal = uplink.ErrUnavailable
		}
		s.metrics.requests.WithLabelValues(found.path, refusal.Code).Inc()
		refusal.Write(w)
		return
	}
	s.metrics.requests.WithLabelValues(found.path, "ok").Inc()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // fails only if the vehicle has gone
}

func (s *Service) dispatch(w http.ResponseWriter, r *http.Request, route route, c *call) (body []byte, err error) {
	defer func() { // net/http would log this among its handshake errors, at debug level
		if fault := recover(); fault != nil {
			s.complain("a handler panicked", "route", route.path, "panic", fault, "stack", hclog.Stacktrace())
			body, err = nil, uplink.ErrUnavailable
		}
	}()
	if c.vehicle, err = s.authenticate(c); err == nil {
		s.gate.admit(c.lasting.Value(connKey{}).(*gatedConn), c.vehicle.Number)
		err = s.charge(c, 1)
	} else {
		w.Header().Set("Connection", "close")
		if route.anyKey && (errors.Is(err, uplink.ErrUnknownKey) || errors.Is(err, uplink.ErrRevoked)) {
			err = nil
		}
	}
	if err != nil {
		return nil, err
	}

	tooLarge := r.ContentLength > route.maxBody
	if !tooLarge {
		c.body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, route.maxBody))
		_, tooLarge = errors.AsType[*http.MaxBytesError](err)
	}
	switch {
	case tooLarge && route.method == "":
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
	return route.handle(s, c)
}

// authenticate asks the database every time, so that a revocation anywhere holds at once.
func (s *Service) authenticate(c *call) (store.Vehicle, error) {
	ctx, cancel := context.WithTimeout(c.lasting, workTimeout)
	defer cancel()
	v, err := s.store.ByKey(ctx, c.key)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return store.Vehicle{}, uplink.ErrUnknownKey
	case err == nil && !v.Revoked.IsZero():
		return store.Vehicle{}, uplink.ErrRevoked
	}
	return v, err
}

// charge counts cost requests against the caller's rate.
func (s *Service) charge(c *call, cost int) error {
	if wait := s.requests.take(c.vehicle.Number, cost, float64(s.config.Load().VehicleRate), requestBurst); wait > 0 {
		return uplink.ErrRateLimited.After(wait)
	}
	return nil
}

func newCores() chan struct{} { return make(chan struct{}, runtime.GOMAXPROCS(0)) }

// compute runs costly work a few at a time, so that a rush leaves the time and the
// blacklist answering, and those who wait too long are turned away.
func (s *Service) compute(c *call, work func() error) error {
	select {
	case s.cores <- struct{}{}:
		defer func() { <-s.cores }()
		return work()
	case <-c.ctx.Done():
		return uplink.ErrUnavailable.Saying("the authority is overloaded").After(workTimeout)
	}
}
