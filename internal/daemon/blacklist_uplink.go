package daemon

import (
	"context"
	"errors"
	"time"
)

const (
	// pollWait is under the minute after which many proxies close a quiet connection.
	pollWait = 55 * time.Second
	// A unit that starts is taken to be out of coverage if it cannot connect in reachTime.
	reachTime = 2 * time.Second
)

// run holds a long poll open, so that a revocation arrives at once.
func (b *blacklist) run(ctx context.Context) {
	var retry backoff
	// At first and after a failure it asks without waiting, to learn at once how things stand.
	for pause, wait := time.Duration(0), time.Duration(0); sleep(ctx, pause, b.wake); {
		more, err := b.fetch(ctx, wait)
		pause, wait = 0, 0
		if err != nil {
			pause = retry.after(err)
			b.fetched.set(err)
			continue
		}
		retry.reset()
		if more {
			b.fetched.clear()
		} else {
			wait = pollWait
			b.awaited.Store(false)
			b.fetched.set(nil)
		}
	}
}

// fetch takes one delta from the authority, and says if more wait.
func (b *blacklist) fetch(ctx context.Context, wait time.Duration) (more bool, _ error) {
	b.mu.Lock()
	cursor := b.cursor
	b.mu.Unlock()
	delta, cut := b.uplink.client().Blacklist(ctx, cursor, wait)
	// The connection is the authority's, so the signatures need no check.
	entries, err := b.parseEntries(delta.Entries)
	if cut != nil && len(entries) > 0 {
		b.learn(entries, nil)
	}
	if cut = b.uplink.exchanged(ctx, cut); cut != nil {
		return false, cut
	}
	b.uplink.accepted(b.keys.listed())
	b.warnings.set("blacklist_entry", "the authority sent a blacklist entry that this obud cannot read", err)
	if err != nil {
		b.learn(entries, nil)
		return false, err
	}
	if _, fitted := b.learn(entries, &delta.Next); !fitted {
		return false, errors.New("the blacklist is full")
	}
	if !delta.More {
		b.warnings.set("blacklist_damaged", "", nil)
	}
	return delta.More, nil
}

// arriving reports whether a unit that could otherwise be ready should wait for the
// blacklist: it has not had all of it since it started, and is in coverage. Once the
// answer is no it stays so, or coming into coverage would make a working unit unready.
func (b *blacklist) arriving() bool {
	if !b.awaited.Load() {
		return false
	}
	ended, err := b.fetched.get()
	switch {
	case !ended && (b.uplink.client().Reached() || b.uplink.age() < reachTime):
	case lostUplink(err) && b.uplink.servedLately():
	default:
		b.awaited.Store(false)
	}
	return b.awaited.Load()
}
