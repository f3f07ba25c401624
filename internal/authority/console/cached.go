package console

import (
	"context"
	"sync"
	"time"
)

const (
	// A result serves for minFresh, or restFactor times as long as it took if that is
	// longer. So open pages keep a slow figure to a tenth of one core.
	minFresh   = 2 * time.Second
	restFactor = 10
	// computeTimeout ends a computation that a lost database would leave waiting.
	computeTimeout = 10 * time.Minute
)

// Age says how old a computed figure is.
type Age struct {
	AsOf     time.Time `json:"as_of,omitzero"`  // zero until the first result
	Updating bool      `json:"updating"`        // a newer result is on its way
	Error    string    `json:"error,omitempty"` // why the last try failed
}

// cached is a figure that may take seconds. It is computed in the background, one at
// a time and only when someone asks, and meanwhile the last result is served.
type cached[T any] struct {
	work    *background
	compute func(context.Context) (T, error)

	mu      sync.Mutex
	value   T
	age     Age
	expires time.Time
	changes int           // calls of invalidate
	done    chan struct{} // nil unless it is being computed
}

// refresh starts a computation if one is due. It returns the running one's channel, or nil.
func (c *cached[T]) refresh() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	changes := c.changes
	if c.done == nil && !time.Now().Before(c.expires) && c.work.start(func() { c.update(changes) }) {
		c.done = make(chan struct{})
	}
	return c.done
}

func (c *cached[T]) update(changes int) {
	ctx, cancel := context.WithTimeout(c.work.ctx, computeTimeout)
	defer cancel()
	start := time.Now()
	value, err := c.compute(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.value, c.age = value, Age{AsOf: start.UTC().Truncate(time.Millisecond)}
	} else {
		c.age.Error = err.Error()
	}
	if changes == c.changes {
		c.expires = time.Now().Add(max(minFresh, restFactor*time.Since(start)))
	}
	close(c.done)
	c.done = nil
}

// get returns the latest result, and waits for one that is due until ctx ends. The caller must not change it.
func (c *cached[T]) get(ctx context.Context) (T, Age) {
	if done := c.refresh(); done != nil {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	age := c.age
	age.Updating = !time.Now().Before(c.expires)
	return c.value, age
}

// invalidate makes a new result due, even if one is being computed now.
func (c *cached[T]) invalidate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	c.expires = time.Time{}
}

// How long a page, and a call of the API, wait for a cached figure that is due.
const pageWait, apiWait = 150 * time.Millisecond, 20 * time.Second

// patience returns the context for a call's cached figures. The call must be done with the database.
func (c *call) patience() (context.Context, context.CancelFunc) {
	c.release()
	if c.api {
		return context.WithDeadline(c.ctx, c.began.Add(apiWait))
	}
	return context.WithDeadline(c.ctx, c.began.Add(pageWait))
}
