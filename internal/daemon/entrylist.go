package daemon

import (
	"slices"
	"sync"

	"github.com/v2vauth/obud/pseudonym"
)

// An entryList is the blacklist in memory. The keyring indexes it and the relay airs it.
type entryList struct {
	grown bell
	byID  sync.Map // of pseudonym.EntryID to *pseudonym.Entry

	mu      sync.Mutex
	set     *pseudonym.Blacklist
	ordered []*pseudonym.Entry // as learned; only appended to, or replaced
}

func newEntryList(p pseudonym.Params) *entryList {
	return &entryList{grown: newBell(), set: pseudonym.NewBlacklist(p)}
}

// add returns the entries that are new, and an error if any did not fit.
func (l *entryList) add(entries []*pseudonym.Entry) (added []*pseudonym.Entry, full error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		if isNew, err := l.set.Add(e); isNew {
			added, l.ordered = append(added, e), append(l.ordered, e)
			l.byID.Store(e.ID(), e)
			l.grown.ring()
		} else if err != nil {
			full = err
		}
	}
	return added, full
}

func (l *entryList) expire(before pseudonym.Period) (expired int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ordered = slices.DeleteFunc(slices.Clone(l.ordered), func(e *pseudonym.Entry) bool {
		if e.Last() < before {
			l.byID.Delete(e.ID())
		}
		return e.Last() < before
	})
	return l.set.Expire(before)
}

// all returns the entries, oldest first. The caller must not change them.
func (l *entryList) all() []*pseudonym.Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ordered
}

// encoding returns the held entry with an id, signature included, or nil. It takes no
// lock, so the receive path can call it while an index is being built.
func (l *entryList) encoding(id pseudonym.EntryID) (encoded []byte) {
	if e, ok := l.byID.Load(id); ok {
		encoded, _ = e.(*pseudonym.Entry).MarshalBinary()
	}
	return encoded
}

func (l *entryList) index(n pseudonym.Period) *pseudonym.Index {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.set.Index(n)
}
