package daemon

import (
	"context"
	"sync"
	"time"
)

// A bell wakes a loop. Rings that come while the loop is busy count as one.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// sleep waits for a time or a ring, and is false if ctx ends first. A nil bell
// never rings.
func sleep(ctx context.Context, d time.Duration, b bell) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-b:
	}
	return ctx.Err() == nil
}

// together runs loops side by side, and returns when all have.
func together(ctx context.Context, loops ...func(context.Context)) {
	var running sync.WaitGroup
	for _, loop := range loops {
		running.Go(func() { loop(ctx) })
	}
	running.Wait()
}
