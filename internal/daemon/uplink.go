package daemon

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/v2vauth/obud/client"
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

// contact is how the last exchange with the authority went.
type contact struct {
	mu     sync.Mutex
	status client.AuthorityStatus
	away   bool          // it was unreachable
	since  time.Duration // when it became so, on the boot clock
}

// exchanged records the outcome of a call to the authority, and returns err.
func (s *session) exchanged(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	away, now := errors.Is(err, uplink.ErrUnreachable), s.clock.Boot()
	c := &s.contact
	c.mu.Lock()
	if !c.away {
		c.since = now
	}
	was, outage := c.status, now-c.since
	c.away, c.status.Connected, c.status.Error = away, err == nil, ""
	if err == nil {
		c.status.LastContact = s.clock.Now().Time
	} else {
		c.status.Error = err.Error()
	}
	c.mu.Unlock()

	switch {
	case errors.Is(err, uplink.ErrRevoked):
		s.setRevoked(true)
	case err == nil && !was.Connected:
		s.log.Info("connected to the authority", "address", s.link.Load().Address())
	case err != nil && was.Error == "":
		s.log.Warn("no service from the authority; carrying on, and trying again", "error", err)
	}
	if err == nil && outage >= minOutage {
		s.wakeUplink()
	}
	return err
}

// wakeUplink cuts short the back-off of every loop that talks to the authority.
func (s *session) wakeUplink() {
	s.renewal.ring()
	s.blacklist.wake.ring()
	s.reports.wake.ring()
	s.clusters.uplink.ring()
}

func (s *session) authorityStatus() client.AuthorityStatus {
	s.contact.mu.Lock()
	defer s.contact.mu.Unlock()
	status := s.contact.status
	status.Address = s.link.Load().Address()
	return status
}
