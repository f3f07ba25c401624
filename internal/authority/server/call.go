package server

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// callers is what all calls share: who is enrolled, and the limits on their work.
type callers struct {
	db       store.Reader
	limits   func() Limits
	requests limiter[uint32] // by vehicle number
	cores    chan struct{}   // one for each request that is computing

	attached atomic.Bool // the database has been checked to be this authority's
	away     atomic.Bool // it did not answer the last probe

	log       hclog.Logger
	unknown   prometheus.Counter
	strangers limiter[string] // log lines, by key, and for all under ""
}

var errUnattached = errors.New("the database has not answered since aad started")

// probe notes whether the database answers, so that the time need not wait for it.
func (c *callers) probe(ctx context.Context) {
	_, err := c.db.LastSequence(ctx)
	c.away.Store(err != nil)
}

// A call is a request that has passed authentication and the limits.
type call struct {
	*callers
	ctx            context.Context // ends after workTimeout
	lasting        context.Context // ends only with the connection
	received       time.Time
	key            ed25519.PublicKey
	vehicle        store.Vehicle // the caller; nothing in a request names another
	path           string
	query          url.Values
	body           []byte
	conn           *gatedConn
	header, answer http.Header
	also           *watched // another reason to end a long poll, or nil
}

// watched is something that a long poll looks at, and the signal of its changes.
type watched struct {
	changes *signal
	look    func(context.Context) (done bool, err error)
}

// address returns the caller's IP address.
func (c *call) address() string {
	address := c.conn.RemoteAddr().String()
	host, _, _ := net.SplitHostPort(address)
	return cmp.Or(host, address)
}

// admit finds the caller, and returns an error unless it may use the route now.
func (c *call) admit(route Route) (err error) {
	switch {
	case !route.offline:
		c.vehicle, err = c.authenticate(workTimeout)
	case c.away.Load():
		err = uplink.ErrUnavailable
	default:
		c.vehicle, err = c.authenticate(quickTimeout)
	}
	unknown := errors.Is(err, uplink.ErrUnknownKey)
	refused := unknown || errors.Is(err, uplink.ErrRevoked)
	switch {
	case err == nil:
		c.conn.gate.admit(c.conn, c.vehicle.Number)
		return c.charge(1)
	case route.offline && !refused:
		// A connection that was never admitted is bounded by maxPendingBytes.
		c.vehicle.Number = c.conn.vehicle.Load()
		if c.vehicle.Number == 0 {
			return nil
		}
		return c.charge(1)
	}
	c.answer.Set("Connection", "close")
	if route.anyKey && refused {
		return nil
	}
	if unknown {
		c.noteStranger()
	}
	return err
}

// noteStranger logs an unknown key once an hour. Anyone can make keys, so past the
// first 60 it logs one a minute.
func (c *call) noteStranger() {
	c.unknown.Inc()
	if c.strangers.take(string(c.key), 1, 1/time.Hour.Seconds(), time.Hour) == 0 && c.strangers.take("", 1, 1/time.Minute.Seconds(), time.Hour) == 0 {
		c.log.Warn("refused a unit whose key is not enrolled; if it enrolled after the backup that was restored, enrol it again",
			"key", store.Fingerprint(c.key), "address", c.address())
	}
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

// authenticate asks the database every time, so that a revocation anywhere holds at once.
func (c *call) authenticate(timeout time.Duration) (store.Vehicle, error) {
	if !c.attached.Load() {
		return store.Vehicle{}, errUnattached
	}
	ctx, cancel := context.WithTimeout(c.lasting, timeout)
	defer cancel()
	v, err := c.db.ByKey(ctx, c.key)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return store.Vehicle{}, uplink.ErrUnknownKey
	case err == nil && !v.Revoked.IsZero():
		return store.Vehicle{}, uplink.ErrRevoked
	}
	return v, err
}

// charge counts cost requests against the caller's rate.
func (c *call) charge(cost int) error {
	if wait := c.requests.take(c.vehicle.Number, cost, float64(c.limits().VehicleRate), requestBurst); wait > 0 {
		return uplink.ErrRateLimited.After(wait)
	}
	return nil
}

// compute runs costly work a few at a time, so that under load the time and the
// blacklist are still served. A call that waits too long is refused.
func (c *call) compute(work func() error) error {
	select {
	case c.cores <- struct{}{}:
		defer func() { <-c.cores }()
		return work()
	case <-c.ctx.Done():
		return uplink.ErrUnavailable.Saying("the authority is overloaded").After(workTimeout)
	}
}

// trace finds who sealed a frame.
func (c *call) trace(issuer *pseudonym.Issuer, psid uint32, data []byte) (found pseudonym.Finding, err error) {
	err = c.compute(func() (err error) { found, err = issuer.Trace(psid, data, c.db.Directory(c.ctx)); return })
	return found, err
}

// pad waits until the time since start is a multiple of 100 ms. Tracing is quicker
// for some verdicts than for others, and a vehicle must not learn which it got.
func (c *call) pad(start time.Time) {
	const quantum = 100 * time.Millisecond
	select {
	case <-time.After(quantum - time.Since(start)%quantum):
	case <-c.lasting.Done():
	}
}

// longPoll calls look now and at each change, until it is done or the milliseconds
// in the query's "wait" have passed. It fails if a change finds the caller revoked.
func (c *call) longPoll(changes *signal, look func(context.Context) (done bool, err error)) error {
	wait, err := c.number("wait", uint64(uplink.MaxWait.Milliseconds()))
	if err != nil {
		return err
	}
	timeout := time.NewTimer(time.Duration(wait) * time.Millisecond)
	defer timeout.Stop()
	for {
		changed := changes.next()
		ctx, cancel := context.WithTimeout(c.lasting, workTimeout)
		done, err := look(ctx)
		var alsoChanged <-chan struct{}
		if c.also != nil && err == nil {
			var ended bool
			alsoChanged = c.also.changes.next()
			ended, err = c.also.look(ctx)
			done = done || ended
		}
		cancel()
		if done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-alsoChanged:
		case <-timeout.C:
			return nil
		case <-c.lasting.Done():
			return c.lasting.Err()
		}
		if _, err := c.authenticate(workTimeout); err != nil {
			return err
		}
	}
}
