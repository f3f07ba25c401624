package forwarddoor

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/text"
)

const (
	// shownFor is how long a warning stands after the last failure.
	shownFor = 15 * time.Second
	// A fault's score goes up by one for each failure, and down by successWeight for each
	// success. So it reaches failingScore only while over nine in ten datagrams fail.
	failingScore, maxScore, successWeight = 10, 30, 9
)

// A fault counts one kind of failure, and logs it at most once a minute.
type fault struct {
	what  string
	count atomic.Uint64
	limit rate.Sometimes

	mu     sync.Mutex
	score  int
	last   error
	peer   netip.AddrPort
	lastAt time.Time
}

func newFault(what string) *fault {
	return &fault{what: what, limit: rate.Sometimes{Interval: time.Minute}}
}

func (f *fault) note(log hclog.Logger, peer netip.AddrPort, err error) {
	f.limit.Do(func() {
		log.Warn(f.what, "application", peer.String(), "error", text.Safe(err.Error()), "earlier", f.count.Load())
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.lastAt) >= shownFor {
		f.score = 0
	}
	f.score, f.last, f.peer, f.lastAt = min(f.score+1, maxScore), err, peer, time.Now()
	f.count.Add(1)
}

func (f *fault) succeed() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.score = max(0, f.score-successWeight)
}

// problem is nil unless this failure has become the rule.
func (f *fault) problem() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.score < failingScore || time.Since(f.lastAt) >= shownFor {
		return nil
	}
	return fmt.Errorf("%s, again and again (%v): %s", f.what, f.peer, text.Safe(f.last.Error()))
}

// overrunCount adds up what the kernel has dropped, over every socket so far.
type overrunCount struct {
	mu             sync.Mutex
	socket         *socket // nil while the bridge is off
	earlier, total uint64
	grewAt         time.Time
}

func (c *overrunCount) read() (total uint64, recent bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.update()
	return c.total, !c.grewAt.IsZero() && time.Since(c.grewAt) < shownFor
}

func (c *overrunCount) update() {
	if c.socket == nil {
		return
	}
	if total := c.earlier + c.socket.overruns(); total > c.total {
		c.total, c.grewAt = total, time.Now()
	}
}

// follow changes to another socket. The last one must still be open.
func (c *overrunCount) follow(next *socket) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.update()
	c.socket, c.earlier = next, c.total
}

// Status returns the counts, or nil while the bridge is off.
func (b *Bridge) Status() *client.ImmediateForwardStatus {
	if b.config.Load() == nil {
		return nil
	}
	overruns, _ := b.overruns.read()
	return &client.ImmediateForwardStatus{
		Sent: b.sent.Load(), Refused: b.refused.count.Load(), Malformed: b.malformed.count.Load(), Forbidden: b.forbidden.count.Load(),
		Overruns: overruns, Delivered: b.verified.delivered.Load(), Undelivered: b.verified.undelivered.count.Load(),
		UnverifiedDelivered: b.unverified.delivered.Load(), UnverifiedUndelivered: b.unverified.undelivered.count.Load(),
	}
}

// SendProblem says why applications' datagrams are not being sent, or is nil.
func (b *Bridge) SendProblem() error {
	s := b.socket.Load()
	if s == nil {
		return nil
	}
	var overrun error
	if _, recent := b.overruns.read(); recent {
		overrun = errors.New("datagrams came faster than obud could send them, and some were lost; have the application space them out")
	}
	return cmp.Or(s.Problem(), b.refused.problem(), b.malformed.problem(), b.forbidden.problem(), overrun)
}

// DeliveryProblem says why payloads are not reaching an application, or is nil.
func (b *Bridge) DeliveryProblem() error {
	return cmp.Or(b.verified.undelivered.problem(), b.unverified.undelivered.problem())
}

// Alive is the daemon's method of that name, for the bridge's two directions.
func (b *Bridge) Alive() error {
	accepting, verified, unverified := b.accepting.Stuck(), b.verified.pulse.Stuck(), b.unverified.pulse.Stuck()
	if accepting || verified || unverified {
		return errors.New("immediate_forward is stuck")
	}
	return nil
}
