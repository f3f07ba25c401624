package pseudonym

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"math/bits"
)

// MaxEntries is the most that a Blacklist holds.
const MaxEntries = 100_000

// A Blacklist is a set of entries. It is not safe for concurrent use, but the
// indexes that it makes are.
type Blacklist struct {
	params  Params
	entries map[EntryID]*listed
}

// listed is an entry with a place in its chain of seeds, so that indexing the
// next period does not walk the chain from its start.
type listed struct {
	*Entry
	seed seed
	at   Period
}

// NewBlacklist returns an empty Blacklist.
func NewBlacklist(p Params) *Blacklist {
	return &Blacklist{params: p, entries: make(map[EntryID]*listed)}
}

// Len returns the number of entries.
func (b *Blacklist) Len() int { return len(b.entries) }

// Has reports whether an entry is listed.
func (b *Blacklist) Has(id EntryID) bool { return b.entries[id] != nil }

// All yields the entries, in no order.
func (b *Blacklist) All() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for _, l := range b.entries {
			if !yield(l.Entry) {
				return
			}
		}
	}
}

// Add lists an entry that is known to be the authority's, and reports whether
// it is new.
func (b *Blacklist) Add(e *Entry) (bool, error) {
	id := e.ID()
	if b.Has(id) {
		return false, nil
	}
	if len(b.entries) >= MaxEntries {
		return false, fmt.Errorf("the blacklist is full, at %d entries; more fit as these expire", MaxEntries)
	}
	l := &listed{Entry: e}
	l.seed, l.at = e.published(b.params, e.first)
	b.entries[id] = l
	return true, nil
}

// Expire removes the entries that end before a period, and returns how many.
func (b *Blacklist) Expire(before Period) int {
	n := len(b.entries)
	for id, l := range b.entries {
		if l.last < before {
			delete(b.entries, id)
		}
	}
	return n - len(b.entries)
}

// An Index is the blacklist as idnt needs it for one period. With tags idnt is
// one lookup; without, it recomputes one mark for each entry.
type Index struct {
	links    map[link]struct{}
	markKeys []sipKey

	// absent has a bit set wherever no link falls. It is small enough to stay in
	// the processor's cache, and spares most frames the map, which is not.
	absent []byte
}

// absentBit returns a link's place in a filter whose size is a power of two.
func absentBit(l link, size int) (index int, mask byte) {
	return int(binary.LittleEndian.Uint32(l[:]) & uint32(size-1)), 1 << (l[4] & 7)
}

// Index builds the index for a period. Later changes to b do not reach it.
func (b *Blacklist) Index(n Period) *Index {
	x := new(Index)
	if b.params.Profile.hasTags() {
		x.links = make(map[link]struct{}, len(b.entries))
		x.absent = bytes.Repeat([]byte{0xFF}, 2<<bits.Len(uint(len(b.entries))))
	}
	for _, l := range b.entries {
		if n < l.first || n > l.last {
			continue
		}
		_, markKey, link := l.seedAt(b.params, n).open()
		if x.links != nil {
			x.links[link] = struct{}{}
			i, mask := absentBit(link, len(x.absent))
			x.absent[i] &^= mask
		} else {
			x.markKeys = append(x.markKeys, markKey)
		}
	}
	return x
}

func (l *listed) seedAt(p Params, n Period) seed {
	if s, at := l.published(p, n); l.at < at || l.at > n {
		l.seed, l.at = s, at
	}
	// A receiver indexes the previous, current and next periods in any order.
	if behind := n - 2; l.at < behind {
		l.seed, l.at = l.seed.after(behind-l.at), behind
	}
	return l.seed.after(n - l.at)
}

func (x *Index) hasLink(l link) bool {
	if x == nil {
		return false
	}
	if i, mask := absentBit(l, len(x.absent)); len(x.absent) > 0 && x.absent[i]&mask != 0 {
		return false
	}
	_, listed := x.links[l]
	return listed
}

// hasMark need not take constant time: its keys are published.
func (x *Index) hasMark(mark []byte, eno *Eno) bool {
	if x == nil {
		return false
	}
	for i := range x.markKeys {
		if eno.mark(&x.markKeys[i]) == [markSize]byte(mark) {
			return true
		}
	}
	return false
}

// Lists reports whether receivers with this index drop what k seals: that is,
// whether k's own vehicle is revoked.
func (x *Index) Lists(k *Keys) bool {
	if k.params.Profile.hasTags() {
		return x.hasLink(k.cred.handle.link())
	}
	var eno Eno
	mark := eno.mark(&k.markKey)
	return x.hasMark(mark[:], &eno)
}
