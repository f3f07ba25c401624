package main

import (
	"context"
	"errors"
	"time"

	"github.com/v2vauth/obud/client"
)

// retryInterval is the pause before a command tries a daemon again.
const retryInterval = 100 * time.Millisecond

// passing reports whether a call failed for a reason that may mend without the caller's
// help: the daemon is stopped, starting, busy or not ready, or its radio failed.
func passing(err error) bool {
	if refusal, ok := errors.AsType[*client.Error](err); ok {
		return refusal.Code == client.NotReady || refusal.Code == client.Busy || refusal.Code == client.Failed
	}
	return err != nil // the daemon did not answer
}

// waitUntil returns the time that it waited for, so that intervals do not drift,
// or now if that is already past. It returns early if ctx ends.
func waitUntil(ctx context.Context, due time.Time) time.Time {
	wait := time.Until(due)
	if wait <= 0 {
		return time.Now()
	}
	select {
	case <-ctx.Done():
	case <-time.After(wait):
	}
	return due
}

// retry waits for retryInterval, and is false if ctx has ended.
func retry(ctx context.Context) bool {
	waitUntil(ctx, time.Now().Add(retryInterval))
	return ctx.Err() == nil
}
