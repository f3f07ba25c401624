package server

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net/url"
	"strconv"
	"time"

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
}

// A call is a request that has passed authentication and the limits.
type call struct {
	*callers
	ctx      context.Context // ends after workTimeout
	lasting  context.Context // ends only with the connection
	received time.Time
	key      ed25519.PublicKey
	vehicle  store.Vehicle // the caller; nothing in a request names another
	path     string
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

// authenticate asks the database every time, so that a revocation anywhere holds at once.
func (c *call) authenticate() (store.Vehicle, error) {
	ctx, cancel := context.WithTimeout(c.lasting, workTimeout)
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
		cancel()
		if done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-timeout.C:
			return nil
		case <-c.lasting.Done():
			return c.lasting.Err()
		}
		if _, err := c.authenticate(); err != nil {
			return err
		}
	}
}
