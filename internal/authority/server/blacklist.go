package server

import (
	"cmp"
	"context"
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
)

// signal wakes everyone who waits for it. Its zero value works.
type signal struct{ c atomic.Pointer[chan struct{}] }

// next returns a channel that closes at the next wake.
func (s *signal) next() <-chan struct{} {
	for {
		if c := s.c.Load(); c != nil {
			return *c
		}
		s.c.CompareAndSwap(nil, new(make(chan struct{})))
	}
}

func (s *signal) wake() {
	if c := s.c.Swap(nil); c != nil {
		close(*c)
	}
}

// blacklistFeed serves the blacklist, and wakes its long polls at each revocation.
type blacklistFeed struct {
	db          store.Reader
	complain    func(message string, args ...any)
	revocations prometheus.Gauge
	changes     signal
	polled      atomic.Pointer[time.Time] // when watch last came round
}

func (b *blacklistFeed) page(c *call) ([]byte, error) {
	var cursor uplink.Cursor
	if c.query.Has("after") {
		if err := cursor.UnmarshalText([]byte(c.query.Get("after"))); err != nil {
			return nil, uplink.ErrBadRequest.Saying("after must be a cursor of %d hexadecimal digits", 2*len(cursor))
		}
	}
	after := store.Position{Sequence: int64(binary.BigEndian.Uint64(cursor[:])), Mark: int64(binary.BigEndian.Uint64(cursor[8:]))}
	count, err := c.number("count", uplink.MaxEntries)
	if err != nil {
		return nil, err
	}
	var page store.BlacklistPage
	err = c.longPoll(&b.changes, func(ctx context.Context) (done bool, err error) {
		page, err = b.db.Blacklist(ctx, after, time.Now(), int(cmp.Or(count, uplink.MaxEntries)), uplink.PageRoom)
		return page.Next != after, err
	})
	if err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint64(cursor[:], uint64(page.Next.Sequence))
	binary.BigEndian.PutUint64(cursor[8:], uint64(page.Next.Mark))
	return uplink.Blacklist{Next: cursor, More: page.More, Restarted: page.Restarted, Entries: page.Entries}.MarshalBinary()
}

// watch finds the revocations of other processes. Losing the database also counts
// as a change, so that waiting vehicles get an error and move to another replica.
func (b *blacklistFeed) watch(ctx context.Context, interval time.Duration) {
	const unknown = -1
	last := int64(unknown)
	every(ctx, interval, workTimeout, nil, func(ctx context.Context) {
		sequence, err := b.db.LastSequence(ctx)
		if err != nil {
			b.complain("cannot watch the blacklist", "error", err)
			sequence = unknown
		} else {
			b.revocations.Set(float64(sequence))
		}
		if sequence != last {
			last = sequence
			b.changes.wake()
		}
		b.polled.Store(new(time.Now()))
	})
}
