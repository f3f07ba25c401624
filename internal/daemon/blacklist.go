package daemon

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// pollWait is short enough that a NAT keeps the connection, and that one which
	// has silently died is noticed soon.
	pollWait = 50 * time.Second
	// maxSpareRecords is how many more files than it needs the blacklist may have
	// before it is written anew.
	maxSpareRecords = 64
)

// A blacklistStore keeps the blacklist on disk as a series of deltas, each in the
// link's encoding with the cursor that holds once it is read.
type blacklistStore struct {
	wake bell

	mu      sync.Mutex // orders changes, and guards the rest
	cursor  uplink.Cursor
	records []int64
	rewrite bool // the records lack something, or hold much that has expired
}

func (s *session) loadBlacklist() (err error) {
	b := &s.blacklist
	b.wake = newBell()
	if b.records, err = s.unit.Blacklist.List(); err != nil {
		return err
	}
	for _, n := range b.records {
		var delta uplink.Blacklist
		record, err := s.unit.Blacklist.Read(n)
		if err != nil && !errors.Is(err, keystore.ErrDamaged) {
			return err
		}
		if record != nil {
			err = errors.Join(err, delta.UnmarshalBinary(record))
		}
		entries, parseErr := s.parseEntries(delta.Entries)
		if err = errors.Join(err, parseErr); err != nil {
			s.warnings.set(s.log, "blacklist damage", "part of the blacklist is unreadable, and will be fetched again; until then some revoked vehicles may pass", err)
		}
		_, fitted := s.list(entries)
		b.rewrite = b.rewrite || err != nil || !fitted
		b.cursor = delta.Next
	}
	if b.rewrite {
		b.cursor = uplink.Cursor{}
	}
	return nil
}

// parseEntries returns those that parse, and an error if any does not.
func (s *session) parseEntries(encoded [][]byte) (entries []*pseudonym.Entry, err error) {
	for _, b := range encoded {
		if e, parseErr := s.params.ParseEntry(b); parseErr != nil {
			err = parseErr
		} else {
			entries = append(entries, e)
		}
	}
	return entries, err
}

// list puts entries into force. It returns those that are new, and whether all fitted.
func (s *session) list(entries []*pseudonym.Entry) (added []*pseudonym.Entry, fitted bool) {
	var full error
	s.keys.withBlacklist(func(list *pseudonym.Blacklist) bool {
		for _, e := range entries {
			if isNew, err := list.Add(e); isNew {
				added = append(added, e)
			} else if err != nil {
				full = err
			}
		}
		return len(added) > 0
	})
	if len(entries) > 0 {
		s.warnings.set(s.log, "blacklist full", "some revoked vehicles are not blocked", full)
	}
	s.relay.learn(added)
	return added, full == nil
}

// learn puts entries into force and on disk, and returns how many were new. next
// is the authority's cursor after them, or nil if they came over the air.
func (s *session) learn(entries []*pseudonym.Entry, next *uplink.Cursor) (added int, fitted bool) {
	b := &s.blacklist
	b.mu.Lock()
	defer b.mu.Unlock()
	entries, fitted = s.list(entries)
	if len(entries) > 0 && s.keys.listed() {
		s.setRevoked(true)
	}
	moved := next != nil && fitted && *next != b.cursor
	if moved {
		b.cursor = *next
	}
	if moved || len(entries) > 0 || b.rewrite {
		s.storeBlacklist(entries)
	}
	return len(entries), fitted
}

func (s *session) expireBlacklist(before pseudonym.Period) {
	b := &s.blacklist
	b.mu.Lock()
	defer b.mu.Unlock()
	var expired, left int
	s.keys.withBlacklist(func(list *pseudonym.Blacklist) bool {
		expired, left = list.Expire(before), list.Len()
		return false // no live period's index held them
	})
	s.relay.forget(before)
	if expired > 0 && left == 0 {
		b.rewrite = true
		s.storeBlacklist(nil)
	}
}

// storeBlacklist appends a delta, or writes the whole list anew if that is due.
func (s *session) storeBlacklist(delta []*pseudonym.Entry) {
	b := &s.blacklist
	old := b.records
	s.keys.withBlacklist(func(list *pseudonym.Blacklist) bool {
		if b.rewrite = b.rewrite || len(old) > list.Len()/uplink.MaxEntries+maxSpareRecords; b.rewrite {
			delta = slices.Collect(list.All())
		}
		return false
	})
	var follows int64
	if len(old) > 0 && !b.rewrite {
		follows = old[len(old)-1]
	}
	var err error
	for more := true; more && err == nil; {
		var page uplink.Blacklist
		for _, e := range delta[:min(len(delta), uplink.MaxEntries)] {
			encoded, _ := e.MarshalBinary()
			page.Entries = append(page.Entries, encoded)
		}
		// Only the last page has the cursor, so a crash between pages loses no entry.
		if delta = delta[len(page.Entries):]; len(delta) == 0 {
			page.Next, more = b.cursor, false
		}
		follows, err = s.appendBlacklistPage(follows, page)
	}
	if err == nil && b.rewrite {
		if err = s.unit.Blacklist.Remove(old...); err == nil {
			b.records = slices.Clone(b.records[len(old):])
		}
	} else if err != nil && s.unit.Blacklist.Remove(b.records[len(old):]...) == nil {
		b.records = old
	}
	b.rewrite = err != nil
	s.warnings.set(s.log, "blacklist", "cannot store the blacklist, so a restart would lose its newest entries", err)
}

func (s *session) appendBlacklistPage(follows int64, page uplink.Blacklist) (int64, error) {
	record, err := page.MarshalBinary()
	if err != nil {
		return 0, err
	}
	n, err := s.unit.Blacklist.AddAfter(follows, record)
	if err == nil {
		s.blacklist.records = append(s.blacklist.records, n)
	}
	return n, err
}

// followBlacklist holds a long poll open, so that a revocation arrives at once.
func (s *session) followBlacklist(ctx context.Context) {
	var retry backoff
	for pause := time.Duration(0); sleep(ctx, pause, s.blacklist.wake); {
		// After a failure ask without waiting, to learn at once that the link is back.
		wait := pollWait
		if pause > 0 {
			wait = 0
		}
		if _, err := s.fetchBlacklist(ctx, wait); err != nil {
			pause = retry.after(err)
		} else {
			pause = 0
			retry.reset()
		}
	}
}

// fetchBlacklist takes one delta from the authority, and says if more wait.
func (s *session) fetchBlacklist(ctx context.Context, wait time.Duration) (more bool, _ error) {
	s.blacklist.mu.Lock()
	cursor := s.blacklist.cursor
	s.blacklist.mu.Unlock()
	delta, err := s.link.Load().Blacklist(ctx, cursor, wait)
	if err := s.exchanged(ctx, err); err != nil {
		return false, err
	}
	// The connection is the authority's, so the signatures need no check.
	entries, err := s.parseEntries(delta.Entries)
	s.warnings.set(s.log, "entry", "the authority sent a blacklist entry that this obud cannot read", err)
	if err != nil {
		s.learn(entries, nil)
		return false, err
	}
	if _, fitted := s.learn(entries, &delta.Next); !fitted {
		return false, errors.New("the blacklist is full")
	}
	if !delta.More {
		s.warnings.set(s.log, "blacklist damage", "", nil)
	}
	return delta.More, nil
}

func (s *session) blacklistLen() (n int) {
	s.keys.withBlacklist(func(list *pseudonym.Blacklist) bool {
		n = list.Len()
		return false
	})
	return n
}

// holds reports whether an entry with the same contents is in force.
func (s *session) holds(e *pseudonym.Entry) (held bool) {
	s.keys.withBlacklist(func(list *pseudonym.Blacklist) bool {
		held = list.Has(e.ID())
		return false
	})
	return held
}
