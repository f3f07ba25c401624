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
	// maxReconnect is for attempts that make no connection, and so cost almost nothing.
	maxReconnect = 15 * time.Second
	// firstUnknownBackoff is short, since an operator who has restored the wrong
	// backup soon restores the right one.
	firstUnknownBackoff = 10 * time.Second
	// refusedBackoff is for a key that the authority refuses, which only an
	// operator can change.
	refusedBackoff = 10 * time.Minute
	// minOutage is the shortest loss of the authority whose end cuts back-offs short.
	// Without it, a request that succeeds and one that fails would wake each other for ever.
	minOutage = 2 * time.Second
	// coverageMemory is how long after an answer a unit whose connections are being
	// cut still counts as in coverage.
	coverageMemory = 10 * time.Second
)

// jitter spreads a fleet's requests: it returns from half of d to d.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/2+1) }

// A backoff spaces out one loop's attempts.
type backoff struct{ last time.Duration }

func (b *backoff) reset() { b.last = 0 }

func (b *backoff) after(err error) time.Duration {
	least, most := minBackoff, maxBackoff
	switch {
	case errors.Is(err, uplink.ErrRevoked):
		return jitter(refusedBackoff)
	case errors.Is(err, uplink.ErrUnknownKey):
		least, most = firstUnknownBackoff, refusedBackoff
	case lostUplink(err) && !errors.Is(err, uplink.ErrCut):
		most = maxReconnect
	}
	b.last = min(max(2*b.last, least), most)
	return uplink.RetryAfter(err) + jitter(b.last)
}

// lostUplink reports whether a call failed on the way, with no word from any server.
func lostUplink(err error) bool {
	_, answered := errors.AsType[*uplink.Error](err)
	return errors.Is(err, uplink.ErrUnreachable) && !answered && !errors.Is(err, uplink.ErrWrongAuthority)
}

// A contact is the uplink that the parts share, and how its last exchange went.
type contact struct {
	config   uplink.Config // less the addresses
	book     *addressBook
	clock    *clock.Clock
	log      hclog.Logger
	revoked  *revocation
	warnings *warnings
	bells    []bell
	current  atomic.Pointer[uplink.Client]

	mu   sync.Mutex
	last client.AuthorityStatus
	away bool // the authority was unreachable, or did not know the unit
	// On the boot clock: when it became so, when it last answered, and the first connect.
	since, served, began time.Duration
}

func (c *contact) client() *uplink.Client { return c.current.Load() }

// newBell returns a bell that rings when the authority comes back in reach. It is
// called only before the loops start.
func (c *contact) newBell() bell {
	c.bells = append(c.bells, newBell())
	return c.bells[len(c.bells)-1]
}

// connect replaces the client. Calls in progress fail, and their loops try again.
// Configured addresses, if any, are the only ones used.
func (c *contact) connect(configured []string) error {
	var next *uplink.Client
	config := c.config
	config.Directed = func(at string, given []string) {
		if c.book.learn(at, given); len(configured) == 0 {
			next.SetAddresses(c.book.all())
		}
	}
	config.Addresses = configured
	if len(configured) == 0 {
		config.Addresses = c.book.all()[:1] // a Config has no room for them all
	}
	next, err := uplink.NewClient(config)
	if err != nil {
		return err
	}
	if len(configured) == 0 {
		next.SetAddresses(c.book.all())
	}
	if old := c.current.Swap(next); old != nil {
		old.Close()
		c.wake()
	} else {
		c.began = c.clock.Boot()
		c.warnIfUnknown()
	}
	return nil
}

// exchanged records the outcome of a call to the authority, and returns err.
func (c *contact) exchanged(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	away, now := errors.Is(err, uplink.ErrUnreachable) || errors.Is(err, uplink.ErrUnknownKey), c.clock.Boot()
	c.mu.Lock()
	if !c.away {
		c.since = now
	}
	was, outage := c.last, now-c.since
	c.away, c.last.Connected, c.last.Error = away, err == nil, ""
	if err == nil {
		c.last.LastContact, c.served = c.clock.Now().Time, now
	} else {
		c.last.Error = err.Error()
	}
	c.mu.Unlock()

	switch {
	case errors.Is(err, uplink.ErrRevoked):
		c.revoked.set(true)
	case errors.Is(err, uplink.ErrUnknownKey):
		c.revoked.setUnknown(true)
		c.warnIfUnknown()
	case errors.Is(err, uplink.ErrWrongAuthority):
		// Only a warning: a hotspot's login page looks the same.
		c.warnings.set("wrong_authority", "another server answers in the authority's place", uplink.ErrWrongAuthority)
	case err == nil && !was.Connected:
		c.log.Info("connected to the authority", "address", c.client().Address())
	case err != nil && was.Error == "":
		c.log.Warn("no service from the authority; carrying on, and trying again", "error", err)
	}
	if err == nil {
		c.warnings.set("wrong_authority", "", nil)
	}
	if err == nil && outage >= minOutage {
		c.wake()
	}
	return err
}

// errUnknown explains the state client.Refused.
var errUnknown = errors.New("it has no record of the unit's key, most likely because it was restored from a backup older than the enrolment. " +
	"The unit gets no credentials or blacklist from it, and cannot be traced or revoked. " +
	"Restore a newer backup; or get an enrolment token with `aad vehicle add` (`aad vehicle token` or `aad vehicle rejoin` if the name is listed), and give it to `obud enroll -`")

const refusedProblem = "the authority refuses this unit"

func (c *contact) warnIfUnknown() {
	var err error
	if c.revoked.unknown.Load() {
		err = errUnknown
	}
	c.warnings.set("refused", refusedProblem, err)
}

// accepted notes an answer that the authority gives only to a key in good standing,
// which the time is not. So it has no revocation of the unit, as after a restore, and
// what remains is whether the unit is on the blacklist that it holds.
func (c *contact) accepted(listed bool) {
	c.revoked.set(listed)
	c.revoked.setUnknown(false)
	c.warnIfUnknown()
}

// age is the time since the session began.
func (c *contact) age() time.Duration { return c.clock.Boot() - c.began }

func (c *contact) servedLately() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.served != 0 && c.clock.Boot()-c.served < coverageMemory
}

// inReach is true through a brief cut.
func (c *contact) inReach() bool { return c.status().Connected || c.servedLately() }

// remedy says what will give the unit a credential that it lacks.
func (c *contact) remedy() string {
	if c.inReach() {
		return "it is being downloaded from the authority at " + c.client().Address()
	}
	return "bring it in reach of the authority at " + c.client().Address()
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
