package uplink

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	idleTimeout = 90 * time.Second // under the authority's, so that the vehicle closes first
	maxIdle     = 2
	// pollSpacing is the time between short polls, which stand in for a long one while
	// the connection is reserved.
	pollSpacing = 3 * time.Second
	// steadyBytes is how much must come with no cut before a second connection, for
	// the long poll, is worth its handshake.
	steadyBytes = 64 << 10
)

// A pool hands out connections, to one request at a time and in the order of asking.
// So a unit mostly has one connection, and pays for one handshake after a cut.
type pool struct {
	dialer *dialer
	turn   chan struct{} // full during a request's turn

	mu       sync.Mutex
	idle     []*conn // the last to be used is last
	closed   bool
	failure  *dialFailure  // the latest
	polls    int           // long polls that hold a connection
	pollEnd  chan struct{} // closed when one of them ends
	reserved int
	released chan struct{} // closed when reserved falls to zero
	steady   int           // bytes received since the reservation or the last cut
}

type dialFailure struct {
	address string
	err     error
}

func newPool(d *dialer) *pool {
	return &pool{dialer: d, turn: make(chan struct{}, 1), pollEnd: make(chan struct{})}
}

// take waits for the turn, and returns a connection for put. endTurn may be called
// more than once.
func (p *pool) take(ctx context.Context, address string, poll bool) (c *conn, endTurn func(), err error) {
	p.mu.Lock()
	known := p.failure
	p.mu.Unlock()
	select {
	case p.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	}
	endTurn = sync.OnceFunc(func() { <-p.turn })

	c, failure := p.takeIdle(address)
	switch {
	case c != nil:
	case failure != known && failure.address == address:
		err = failure.err // out of coverage, the callers need not time out one after another
	default:
		c, err = p.dialer.connect(ctx, address)
		failure = &dialFailure{address, err}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil {
		if ctx.Err() == nil && !errors.Is(err, ErrCut) {
			p.failure = failure
		}
		endTurn()
		return nil, nil, err
	}
	c.polling = poll
	if poll {
		p.polls++
	}
	return c, endTurn, nil
}

func (p *pool) takeIdle(address string) (*conn, *dialFailure) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, c := range slices.Backward(p.idle) {
		if c.address == address {
			c.expiry.Stop()
			p.idle = slices.Delete(p.idle, i, i+1)
			return c, nil
		}
	}
	return nil, p.failure
}

// put keeps a reusable connection for a while, and closes any other. If it broke,
// the idle ones have probably died with it.
func (p *pool) put(c *conn, reusable, broke bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.steady += c.wire.received
	c.wire.received = 0
	if broke {
		p.steady = 0
		p.closeIdle(func(other *conn) bool { return other.address == c.address })
	}
	if reusable && !broke && !p.closed {
		if len(p.idle) == maxIdle {
			oldest := p.idle[0]
			p.closeIdle(func(other *conn) bool { return other == oldest })
		}
		p.idle = append(p.idle, c)
		c.expiry = time.AfterFunc(idleTimeout, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.closeIdle(func(other *conn) bool { return other == c })
		})
	} else {
		c.close()
	}
	if c.polling {
		p.polls--
		close(p.pollEnd)
		p.pollEnd = make(chan struct{})
	}
}

func (p *pool) closeIdle(unwanted func(*conn) bool) {
	p.idle = slices.DeleteFunc(p.idle, func(c *conn) bool {
		if !unwanted(c) {
			return false
		}
		c.expiry.Stop()
		c.close()
		return true
	})
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.closeIdle(func(*conn) bool { return true })
}

func (p *pool) reserve() (<-chan struct{}, func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.reserved == 0 {
		p.released, p.steady = make(chan struct{}), 0
	}
	p.reserved++
	free := p.pollEnd
	if p.polls == 0 || len(p.idle) > 0 {
		free = make(chan struct{})
		close(free)
	}
	return free, sync.OnceFunc(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.reserved--
		if p.reserved == 0 {
			close(p.released)
		}
	})
}

// mayPoll reports whether a long poll may hold a connection. It takes pollSpacing
// to say no.
func (p *pool) mayPoll(ctx context.Context) bool {
	p.mu.Lock()
	may, released := p.reserved == 0 || p.steady >= steadyBytes, p.released
	p.mu.Unlock()
	if may {
		return true
	}
	timer := time.NewTimer(pollSpacing)
	defer timer.Stop()
	select {
	case <-released:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}
