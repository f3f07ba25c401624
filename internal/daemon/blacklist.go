package daemon

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// maxSpareRecords is how many more files than it needs the blacklist may have
// before it is written anew.
const maxSpareRecords = 64

// A blacklist follows the authority's, and keeps it on disk as a series of deltas,
// each in the uplink's encoding with the cursor that holds once it is read.
type blacklist struct {
	disk     *keystore.Queue
	params   pseudonym.Params
	list     *entryList
	keys     *keyring
	uplink   *contact
	revoked  *revocation
	warnings *warnings
	wake     bell
	fetched  outcome
	awaited  atomic.Bool // see arriving

	mu      sync.Mutex // orders changes, and guards the rest
	cursor  uplink.Cursor
	records []int64
	rewrite bool // the records lack something, or hold much that has expired
}

func (b *blacklist) load() (err error) {
	b.fetched.changed = newBell()
	b.awaited.Store(true)
	if b.records, err = b.disk.List(); err != nil {
		return err
	}
	for _, n := range b.records {
		var delta uplink.Blacklist
		record, err := b.disk.Read(n)
		if err != nil && !errors.Is(err, keystore.ErrDamaged) {
			return err
		}
		if record != nil {
			err = errors.Join(err, delta.UnmarshalBinary(record))
		}
		entries, parseErr := b.parseEntries(delta.Entries)
		if err = errors.Join(err, parseErr); err != nil {
			b.warnings.set("blacklist_damaged", "part of the blacklist is unreadable, and will be fetched again; until then some revoked vehicles may pass", err)
		}
		_, fitted := b.enforce(entries)
		b.rewrite = b.rewrite || err != nil || !fitted
		b.cursor = delta.Next
	}
	if b.rewrite {
		b.cursor = uplink.Cursor{}
	}
	return nil
}

// parseEntries returns those that parse, and an error if any does not.
func (b *blacklist) parseEntries(encoded [][]byte) (entries []*pseudonym.Entry, err error) {
	for _, data := range encoded {
		if e, parseErr := b.params.ParseEntry(data); parseErr != nil {
			err = parseErr
		} else {
			entries = append(entries, e)
		}
	}
	return entries, err
}

// enforce puts entries into force. It returns those that are new, and whether all fitted.
func (b *blacklist) enforce(entries []*pseudonym.Entry) (added []*pseudonym.Entry, fitted bool) {
	added, full := b.list.add(entries)
	if len(added) > 0 {
		b.keys.reindex()
	}
	if len(entries) > 0 {
		b.warnings.set("blacklist_full", "some revoked vehicles are not blocked", full)
	}
	return added, full == nil
}

// learn puts entries into force and on disk, and returns how many were new. next
// is the authority's cursor after them, or nil if they came over the air.
func (b *blacklist) learn(entries []*pseudonym.Entry, next *uplink.Cursor) (added int, fitted bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	entries, fitted = b.enforce(entries)
	if len(entries) > 0 && b.keys.listed() {
		b.revoked.set(true)
	}
	moved := next != nil && fitted && *next != b.cursor
	if moved {
		b.cursor = *next
	}
	if moved || len(entries) > 0 || b.rewrite {
		b.store(entries)
	}
	return len(entries), fitted
}

func (b *blacklist) expire(before pseudonym.Period) {
	b.mu.Lock()
	defer b.mu.Unlock()
	// The keyring needs no new index: no live period's held the expired entries.
	expired := b.list.expire(before)
	if expired > 0 && len(b.list.all()) == 0 {
		b.rewrite = true
		b.store(nil)
	}
}

// store appends a delta, or writes the whole list anew if that is due.
func (b *blacklist) store(delta []*pseudonym.Entry) {
	old := b.records
	if all := b.list.all(); b.rewrite || len(old) > len(all)/uplink.MaxEntries+maxSpareRecords {
		b.rewrite, delta = true, all
	}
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
		delta = delta[len(page.Entries):]
		if len(delta) == 0 {
			page.Next, more = b.cursor, false
		}
		follows, err = b.appendPage(follows, page)
	}
	if err == nil && b.rewrite {
		if err = b.disk.Remove(old...); err == nil {
			b.records = slices.Clone(b.records[len(old):])
		}
	} else if err != nil && b.disk.Remove(b.records[len(old):]...) == nil {
		b.records = old
	}
	b.rewrite = err != nil
	b.warnings.set("blacklist_store", "cannot store the blacklist, so a restart would lose its newest entries", err)
}

func (b *blacklist) appendPage(follows int64, page uplink.Blacklist) (int64, error) {
	record, err := page.MarshalBinary()
	if err != nil {
		return 0, err
	}
	n, err := b.disk.AddAfter(follows, record)
	if err == nil {
		b.records = append(b.records, n)
	}
	return n, err
}
