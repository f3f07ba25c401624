package uplink

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"sync/atomic"
	"time"
)

const (
	defaultPatience = 10 * time.Second
	defaultLimit    = 64 << 10
	maxAttempt      = 10 * time.Minute // however steadily an answer trickles in
	idleTimeout     = 90 * time.Second // under the authority's, so that the vehicle closes first
)

// Config describes a Client.
type Config struct {
	Addresses []string           // host:port of each replica, in order of preference
	Authority ed25519.PublicKey  // the pinned key
	Key       ed25519.PrivateKey // the vehicle's

	// Dial opens a connection. Nil means TCP, never through a proxy.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Patience is how long an address may stay silent, beyond a long poll's
	// wait, before the next is tried. Zero means 10 s.
	Patience time.Duration
}

// Client is a vehicle's connection to its authority. Each call tries the address
// that last worked and then the others, once each, until one gives an answer that
// is not a server error. It is safe for concurrent use.
type Client struct {
	config    Config
	tls       *tls.Config
	transport *http.Transport
	current   atomic.Int32 // index of the address that last worked
	open      context.Context
	close     context.CancelCauseFunc
}

// NewClient returns a Client. It connects when first used.
func NewClient(config Config) (*Client, error) {
	if err := CheckAddresses(config.Addresses); err != nil {
		return nil, err
	}
	tlsConfig, err := ClientTLS(config.Key, config.Authority)
	if err != nil {
		return nil, err
	}
	config.Addresses = slices.Clone(config.Addresses)
	config.Patience = cmp.Or(config.Patience, defaultPatience)
	if config.Dial == nil {
		config.Dial = new(net.Dialer).DialContext
	}
	c := &Client{config: config, tls: tlsConfig}
	c.open, c.close = context.WithCancelCause(context.Background())
	c.transport = &http.Transport{
		DialTLSContext:         c.dial,
		DisableCompression:     true,
		IdleConnTimeout:        idleTimeout,
		MaxResponseHeaderBytes: 8 << 10,
	}
	return c, nil
}

// Address returns the address that the next call will try first.
func (c *Client) Address() string { return c.config.Addresses[c.current.Load()] }

// Close ends every call and connection. Calls then return net.ErrClosed.
func (c *Client) Close() error {
	c.close(net.ErrClosed)
	c.transport.CloseIdleConnections()
	return nil
}

func (c *Client) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// The transport lets a dial outlive the request that began it.
	ctx, cancel := context.WithTimeoutCause(ctx, c.config.Patience, c.silence())
	defer cancel()
	defer context.AfterFunc(c.open, cancel)()
	raw, err := c.config.Dial(ctx, network, address)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	conn := tls.Client(raw, c.tls)
	if err := conn.HandshakeContext(ctx); err != nil {
		raw.Close()
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return conn, nil
}

func (c *Client) silence() error { return fmt.Errorf("no answer for %v", c.config.Patience) }

// request is one call. It must be safe to repeat, because fail-over repeats it.
type request struct {
	method  string
	target  string // path and query
	body    []byte
	wait    time.Duration      // how long the authority may hold the request
	limit   int64              // bytes in the answer; zero means defaultLimit
	sending func()             // optional; runs just before the request is written
	decode  func([]byte) error // optional; may keep its argument
}

func (c *Client) call(ctx context.Context, r request) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.open, cancel)()

	failed, separator := ErrUnreachable, ""
	first, n := int(c.current.Load()), len(c.config.Addresses)
	for i := 0; i < n && c.open.Err() == nil; i++ {
		index := (first + i) % n
		address := c.config.Addresses[index]
		err := c.attempt(ctx, address, r)
		if refusal, ok := errors.AsType[*Error](err); err == nil || ok && refusal.Status < 500 {
			c.current.Store(int32(index))
			return err
		}
		if errors.Is(ctx.Err(), context.Canceled) {
			return cmp.Or(context.Cause(c.open), ctx.Err())
		}
		// Idle connections to this address have probably died with this one, and
		// a caller whose deadline ends here should start elsewhere next time.
		c.transport.CloseIdleConnections()
		c.current.CompareAndSwap(int32(index), int32((index+1)%n))
		failed = fmt.Errorf("%w%s at %s: %w", failed, separator, address, err)
		separator = ";"
		if ctx.Err() != nil {
			break
		}
	}
	return cmp.Or(context.Cause(c.open), failed)
}

func (c *Client) attempt(ctx context.Context, address string, r request) error {
	ctx, stop := context.WithTimeout(ctx, maxAttempt)
	defer stop()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(c.config.Patience, func() { cancel(c.silence()) })
	defer watchdog.Stop()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) {
		watchdog.Reset(c.config.Patience + r.wait)
		if r.sending != nil {
			r.sending()
		}
	}})

	req, err := http.NewRequestWithContext(ctx, r.method, "https://authority"+r.target, bytes.NewReader(r.body))
	if err != nil {
		return err
	}
	req.URL.Host = address
	req.Header["User-Agent"] = nil
	req.Header["Idempotency-Key"] = nil // not sent; lets the transport retry a POST on a stale connection
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	defer resp.Body.Close()

	limit := cmp.Or(r.limit, defaultLimit)
	body, err := io.ReadAll(io.LimitReader(watched{resp.Body, watchdog, c.config.Patience}, limit+1))
	switch {
	case err != nil:
		return cmp.Or(context.Cause(ctx), err)
	case int64(len(body)) > limit:
		return fmt.Errorf("the answer is larger than the limit of %d bytes", limit)
	case resp.StatusCode/100 != 2:
		return parseError(resp.StatusCode, resp.Header.Get("Retry-After"), body)
	case r.decode != nil:
		return r.decode(body)
	}
	return nil
}

// watched restarts a timer at each read, so that a slow uplink is not taken for a dead one.
type watched struct {
	io.Reader
	timer    *time.Timer
	patience time.Duration
}

func (w watched) Read(p []byte) (int, error) {
	w.timer.Reset(w.patience)
	return w.Reader.Read(p)
}
