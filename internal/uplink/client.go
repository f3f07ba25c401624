package uplink

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"
)

const (
	defaultPatience = 10 * time.Second
	defaultLimit    = 64 << 10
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
	// Sliced makes the Client ask for no more at a time than the uplink has lately
	// carried in a second or two, so that no download delays other calls for longer.
	// Pages of credentials and of the blacklist are then shorter too.
	Sliced bool

	// Stamp may add headers to each request for the blacklist, repeats included, just
	// before it is written. Answered gets the header of each response. Both are optional.
	Stamp, Answered func(http.Header)
	// Directed, which is optional, gets the addresses that the authority gives for itself,
	// and the address at which it gave them. It must not wait.
	Directed func(at string, addresses []string)
}

// Client is a vehicle's connection to its authority. Each call tries the address
// that last worked and then the others, once each, until one gives an answer that
// is not a server error. It is safe for concurrent use; calls take turns on the
// uplink, so that none is timed while another fills the modem's queue.
type Client struct {
	config    Config
	pool      *pool
	downloads downloads
	itinerary atomic.Pointer[itinerary]
	asked     atomic.Bool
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
	config.Patience = cmp.Or(config.Patience, defaultPatience)
	if config.Dial == nil {
		config.Dial = tcpDialer.DialContext
	}
	c := &Client{config: config, pool: newPool(&dialer{dial: config.Dial, tls: tlsConfig, patience: config.Patience})}
	c.itinerary.Store(&itinerary{slices.Clone(config.Addresses), config.Addresses[0]})
	c.open, c.close = context.WithCancelCause(context.Background())
	return c, nil
}

// Asked reports whether any request may have reached the authority.
func (c *Client) Asked() bool { return c.asked.Load() }

// Reached reports whether any address has ever accepted a connection.
func (c *Client) Reached() bool { return c.pool.dialer.reached.Load() }

// Reserve says that a series of calls is coming, until release is called. Long polls
// then leave the connection free for them, which saves a TLS handshake: they return
// early, with no news. free is closed once no long poll is in the way; a caller in a
// hurry need not wait for that.
func (c *Client) Reserve() (free <-chan struct{}, release func()) { return c.pool.reserve() }

// Close ends every call and connection. Calls then return net.ErrClosed.
func (c *Client) Close() error {
	c.close(net.ErrClosed)
	c.pool.close()
	return nil
}

// request is one call. It must be safe to repeat, because fail-over repeats it.
type request struct {
	method  string
	target  string // path and query, less the wait
	body    []byte
	wait    time.Duration      // how long the authority may hold the request
	limit   int                // bytes in the answer; zero means defaultLimit
	large   bool               // the answer may be longer than a slice
	sending func()             // optional; runs just before the request is written
	decode  func([]byte) error // optional; may keep its argument
	// salvage, which is optional, gets the start of an answer whose rest did not come.
	// It reports whether that held anything of use. It may keep its argument.
	salvage func([]byte) bool
}

func (c *Client) call(ctx context.Context, r request) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.open, cancel)()

	answer := c.downloads.resume(r.target)
	defer c.downloads.suspend(answer)
	failed, separator := ErrUnreachable, ""
	for _, address := range c.itinerary.Load().order() {
		if c.open.Err() != nil {
			break
		}
		err := c.attempt(ctx, address, r, answer)
		if refusal, ok := errors.AsType[*Error](err); err == nil || ok && refusal.Status < 500 {
			c.worked(address)
			return err
		}
		salvaged := r.salvage != nil && r.salvage(answer.body)
		if errors.Is(ctx.Err(), context.Canceled) {
			return cmp.Or(context.Cause(c.open), ctx.Err())
		}
		failed = fmt.Errorf("%w%s at %s: %w", failed, separator, address, err)
		separator = ";"
		if salvaged {
			answer.discard() // the caller will ask for what follows
			break
		}
		// A caller whose deadline ends here should start elsewhere next time.
		c.failed(address)
		if ctx.Err() != nil {
			break
		}
	}
	return cmp.Or(context.Cause(c.open), failed)
}

// attempt gets the whole answer from one address. After a cut it connects again at
// once, for as long as that brings more of the answer, and otherwise one time.
func (c *Client) attempt(ctx context.Context, address string, r request, answer *download) error {
	for most, retried := len(answer.body), false; ; {
		err := c.exchange(ctx, address, r, answer)
		if len(answer.body) > most && answer.tag != "" {
			most, retried = len(answer.body), false
		}
		switch {
		case err == nil && answer.whole && r.decode != nil:
			defer answer.discard()
			return r.decode(answer.body)
		case err == nil && answer.whole:
			return nil
		case err == nil:
		case retried || !errors.Is(err, ErrCut):
			return err
		case answer.tag == "" && r.salvage != nil && r.salvage(answer.body):
			return err // this authority cannot resume, and starting again would lose what came
		default:
			retried, r.wait = true, 0 // a long poll that outlasts every connection would never succeed
		}
	}
}
