package daemon

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/uplink"
)

const (
	minBackoff = 250 * time.Millisecond
	maxBackoff = 30 * time.Second
	// refusedBackoff is for a key that the authority refuses, which only an
	// operator can change.
	refusedBackoff = 10 * time.Minute
	// minOutage is the shortest loss of the authority whose end cuts back-offs short.
	// Without it, a request that succeeds and one that fails would wake each other for ever.
	minOutage = 2 * time.Second
)

// jitter spreads a fleet's requests: it returns from half of d to d.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/2+1) }

// A backoff spaces out one loop's attempts.
type backoff struct{ last time.Duration }

func (b *backoff) reset() { b.last = 0 }

func (b *backoff) after(err error) time.Duration {
	if errors.Is(err, uplink.ErrRevoked) || errors.Is(err, uplink.ErrUnknownKey) {
		return jitter(refusedBackoff)
	}
	b.last = min(max(2*b.last, minBackoff), maxBackoff)
	return uplink.RetryAfter(err) + jitter(b.last)
}

// A contact is the uplink that the parts share, and how its last exchange went.
type contact struct {
	config  uplink.Config // with the enrolment token's addresses
	clock   *clock.Clock
	log     hclog.Logger
	revoked *revocation
	bells   []bell
	current atomic.Pointer[uplink.Client]

	mu    sync.Mutex
	last  client.AuthorityStatus
	away  bool          // the authority was unreachable
	since time.Duration // when it became so, on the boot clock
}

func (c *contact) client() *uplink.Client { return c.current.Load() }

// newBell returns a bell that rings when the authority comes back in reach. It is
// called only before the loops start.
func (c *contact) newBell() bell {
	c.bells = append(c.bells, newBell())
	return c.bells[len(c.bells)-1]
}

// connect replaces the client. Calls in progress fail, and their loops try again.
func (c *contact) connect(addresses []string) error {
	config := c.config
	if len(addresses) > 0 {
		config.Addresses = addresses
	}
	next, err := uplink.NewClient(config)
	if err != nil {
		return err
	}
	if old := c.current.Swap(next); old != nil {
		old.Close()
		c.wake()
	}
	return nil
}

// exchanged records the outcome of a call to the authority, and returns err.
func (c *contact) exchanged(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	away, now := errors.Is(err, uplink.ErrUnreachable), c.clock.Boot()
	c.mu.Lock()
	if !c.away {
		c.since = now
	}
	was, outage := c.last, now-c.since
	c.away, c.last.Connected, c.last.Error = away, err == nil, ""
	if err == nil {
		c.last.LastContact = c.clock.Now().Time
	} else {
		c.last.Error = err.Error()
	}
	c.mu.Unlock()

	switch {
	case errors.Is(err, uplink.ErrRevoked):
		c.revoked.set(true)
	case err == nil && !was.Connected:
		c.log.Info("connected to the authority", "address", c.client().Address())
	case err != nil && was.Error == "":
		c.log.Warn("no service from the authority; carrying on, and trying again", "error", err)
	}
	if err == nil && outage >= minOutage {
		c.wake()
	}
	return err
}

// wake cuts short the back-off of every loop that talks to the authority.
func (c *contact) wake() {
	for _, b := range c.bells {
		b.ring()
	}
}

func (c *contact) status() client.AuthorityStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	status := c.last
	status.Address = c.client().Address()
	return status
}
