package authority

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
)

const tidyInterval = time.Hour

// signal wakes everyone who waits for it. Its zero value works.
type signal struct {
	mu sync.Mutex
	c  chan struct{}
}

// next returns a channel that closes at the next wake.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.c == nil {
		s.c = make(chan struct{})
	}
	return s.c
}

func (s *signal) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.c != nil {
		close(s.c)
		s.c = nil
	}
}

func (s *Service) blacklist(c *call) ([]byte, error) {
	var cursor uplink.Cursor
	if c.query.Has("after") {
		if err := cursor.UnmarshalText([]byte(c.query.Get("after"))); err != nil {
			return nil, uplink.ErrBadRequest.Saying("after must be a cursor of %d hexadecimal digits", 2*len(cursor))
		}
	}
	after := store.Position{Sequence: int64(binary.BigEndian.Uint64(cursor[:])), Mark: int64(binary.BigEndian.Uint64(cursor[8:]))}
	var page store.BlacklistPage
	err := s.longPoll(c, &s.changes, func(ctx context.Context) (done bool, err error) {
		page, err = s.store.Blacklist(ctx, after, time.Now(), uplink.MaxEntries, uplink.PageRoom)
		return page.Next != after, err
	})
	if err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint64(cursor[:], uint64(page.Next.Sequence))
	binary.BigEndian.PutUint64(cursor[8:], uint64(page.Next.Mark))
	return uplink.Blacklist{Next: cursor, More: page.More, Restarted: page.Restarted, Entries: page.Entries}.MarshalBinary()
}

// longPoll calls look now and at each change, until it is done or the milliseconds
// in the query's "wait" have passed. It fails if a change finds the caller revoked.
func (s *Service) longPoll(c *call, changes *signal, look func(context.Context) (done bool, err error)) error {
	wait, err := c.number("wait", uint64(uplink.MaxWait.Milliseconds()))
	if err != nil {
		return err
	}
	timeout := time.NewTimer(time.Duration(wait) * time.Millisecond)
	defer timeout.Stop()
	for {
		changed := changes.next()
		ctx, cancel := context.WithTimeout(c.lasting, workTimeout)
		done, err := look(ctx)
		cancel()
		if done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-timeout.C:
			return nil
		case <-c.lasting.Done():
			return c.lasting.Err()
		}
		if _, err := s.authenticate(c); err != nil {
			return err
		}
	}
}

// every runs work now and at each interval, until Close.
func (s *Service) every(interval, timeout time.Duration, work func(context.Context)) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for s.open.Err() == nil {
		ctx, cancel := context.WithTimeout(s.open, timeout)
		work(ctx)
		cancel()
		select {
		case <-ticker.C:
		case <-s.open.Done():
		}
	}
}

// watch finds the revocations of other processes. Losing the database also counts
// as a change, so that waiting vehicles get an error and move to another replica.
func (s *Service) watch() {
	const unknown = -1
	last := int64(unknown)
	s.every(s.options.PollInterval, workTimeout, func(ctx context.Context) {
		sequence, err := s.store.LastSequence(ctx)
		if err != nil {
			s.complain("cannot watch the blacklist", "error", err)
			sequence = unknown
		} else {
			s.metrics.revocations.Set(float64(sequence))
		}
		if sequence != last {
			last = sequence
			s.changes.wake()
		}
		s.polled.Store(int64(time.Since(s.opened)))
	})
}

// tidy removes what has expired.
func (s *Service) tidy() {
	s.every(tidyInterval, time.Minute, func(ctx context.Context) {
		config, now := s.Config(), time.Now()
		err := s.store.Update(ctx, func(tx *store.Tx) error {
			// A window late, so that a clock that is briefly ahead destroys no live entry.
			if err := tx.ExpireEntries(ctx, now.Add(-s.params.Window)); err != nil {
				return err
			}
			if err := tx.ExpireReports(ctx, now.Add(-config.ReportLifetime)); err != nil {
				return err
			}
			if err := tx.ExpireClusters(ctx, now.Add(-endedKept), config.MaxAuditTraces); err != nil {
				return err
			}
			return tx.TrimTraces(ctx, config.MaxAuditTraces)
		})
		if err != nil {
			s.complain("cannot remove expired records", "error", err)
		}
	})
}
