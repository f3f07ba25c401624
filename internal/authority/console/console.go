// Package console is the operators' web console, and its JSON API. Only aad links it.
// One table of routes serves both, so that each page and form is also a call of the API.
package console

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/net/netutil"
	"golang.org/x/sync/semaphore"

	"github.com/v2vauth/obud/internal/authority"
)

const (
	maxConnections = 256
	maxHeader      = 32 << 10
	headerTimeout  = 10 * time.Second
	// requestTimeout bounds an ordinary request and its answer, and bulkTimeout an import or export.
	requestTimeout = 30 * time.Second
	bulkTimeout    = 10 * time.Minute
	idleTimeout    = time.Minute

	// Vehicles share the database's eight reading connections. Each request at work uses one,
	// as do an import or export and the three cached figures, so two are left for them.
	maxAtWork = 2
)

// Options are a console's settings.
type Options struct {
	authority.ConsoleConfig
	Log hclog.Logger
	// Demo lets an address carry a secret that signs in, and starts the charts at their shortest span.
	Demo bool
}

// A Console serves one authority to its operators.
type Console struct {
	options   Options
	service   *authority.Service
	operators authority.Operators
	cert      *certificate // nil without TLS
	failures  failures
	pages     pages
	handler   http.Handler
	atWork    *semaphore.Weighted // requests that are using the database
	bulk      sync.Mutex          // the import or export in progress

	standing cached[standing]
	senders  cached[senders]
	suspects cached[suspects]
	work     background
}

// background runs the work that outlasts a request.
type background struct {
	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.Mutex // keeps start from adding to group once Close waits for it
	group  sync.WaitGroup
}

// start runs f, unless the console has closed.
func (b *background) start(f func()) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ctx.Err() != nil {
		return false
	}
	b.group.Go(f)
	return true
}

// New checks the settings, and reads the certificate. Close the Console before the authority.
func New(s *authority.Service, options Options) (*Console, error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	if options.Log == nil {
		options.Log = hclog.NewNullLogger()
	}
	c := &Console{options: options, service: s, operators: authority.OperatorsOf(s), atWork: semaphore.NewWeighted(maxAtWork)}
	if options.Cert != "" {
		c.cert = &certificate{certFile: options.Cert, keyFile: options.Key, log: options.Log}
		if _, err := c.cert.current(); err != nil {
			return nil, fmt.Errorf("cannot use console_cert and console_key: %w", err)
		}
	}
	var err error
	if c.pages, err = parsePages(); err != nil {
		return nil, err
	}
	c.work.ctx, c.work.cancel = context.WithCancel(context.Background())
	c.standing.work, c.standing.compute = &c.work, func(ctx context.Context) (standing, error) { return surveyFleet(ctx, s.Fleet()) }
	c.senders.work, c.senders.compute = &c.work, func(ctx context.Context) (senders, error) { return sumUpReports(ctx, s) }
	c.suspects.work, c.suspects.compute = &c.work, func(ctx context.Context) (suspects, error) { return findSuspects(ctx, s) }
	c.handler = c.guard(c.router())
	return c, nil
}

// Close ends the work in the background. Call it once Serve has returned.
func (c *Console) Close() {
	c.work.mu.Lock()
	c.work.cancel()
	c.work.mu.Unlock()
	c.work.group.Wait()
}

// Serve answers on a listener until ctx ends, and closes it.
func (c *Console) Serve(ctx context.Context, l net.Listener) error {
	l = netutil.LimitListener(l, maxConnections)
	if c.cert != nil {
		l = tls.NewListener(l, &tls.Config{
			MinVersion:     tls.VersionTLS12,
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.cert.current() },
		})
	}
	server := &http.Server{
		Handler: c.handler, MaxHeaderBytes: maxHeader,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout, IdleTimeout: idleTimeout,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ErrorLog:    c.options.Log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("the console stopped: %w", errors.Join(err, server.Close()))
	}
	return nil
}
