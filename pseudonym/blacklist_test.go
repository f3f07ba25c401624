package pseudonym

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestIndexFollowsAnEntryAcrossDaysInAnyOrder(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		revoked, innocent, list := f.enrol(), f.enrol(), NewBlacklist(f.params)
		entry := revoked.revoke(noon)
		testutil.Must(list.Add(entry))
		first, last, tomorrow := entry.First(), entry.Last(), f.params.PeriodOf(midnight+ticks(day))
		periods := []Period{first, first + 1, first - 1, first + 5, first + 2, tomorrow - 1, tomorrow, tomorrow - 1, tomorrow + 1, last, last + 1, first}
		for dice := rand.New(f.random); len(periods) < f.samples(100); {
			periods = append(periods, first+Period(dice.IntN(int(last-first))))
		}
		for _, n := range periods {
			index := list.Index(n)
			if got, want := index.Lists(revoked.keys(n)), first <= n && n <= last; got != want || index.Lists(innocent.keys(n)) {
				t.Fatalf("period %d of %d to %d: listed is %v", n, first, last, got)
			}
		}
	})
}

func TestEntriesAreListedOnceAndExpire(t *testing.T) {
	f := newFleet(t, Compact)
	u, list := f.enrol(), NewBlacklist(f.params)
	early, late := u.revoke(noon), f.enrol().revoke(noon+ticks(f.params.Period))
	if !testutil.Must(list.Add(early)) || !testutil.Must(list.Add(late)) || testutil.Must(list.Add(u.revoke(noon))) || list.Len() != 2 {
		t.Fatalf("%d entries", list.Len())
	}
	index := list.Index(early.Last())
	if n := list.Expire(early.Last()); n != 0 {
		t.Errorf("%d expired in their last period", n)
	}
	if n := list.Expire(early.Last() + 1); n != 1 || list.Has(early.ID()) || !slices.Equal(slices.Collect(list.All()), []*Entry{late}) {
		t.Errorf("%d expired, and %d are left", n, list.Len())
	}
	if keys := u.keys(early.Last()); !index.Lists(keys) || list.Index(early.Last()).Lists(keys) {
		t.Error("expiry must reach new indexes and leave old ones alone")
	}
}

func TestFullBlacklistRefusesUntilEntriesExpire(t *testing.T) {
	f := newFleet(t, Compact)
	list, b := NewBlacklist(f.params), testutil.Must(testutil.Must(f.Revoke(Vehicle{}, 1, 1)).MarshalBinary())
	for i := range uint32(MaxEntries) {
		binary.BigEndian.PutUint32(b[entryHeadSize:], i)
		testutil.Must(list.Add(testutil.Must(f.params.ParseEntry(b))))
	}
	if added, err := list.Add(testutil.Must(f.params.ParseEntry(b))); added || err != nil {
		t.Errorf("an entry that is listed: got %v, %v", added, err)
	}
	extra := f.enrol().revoke(noon)
	if added, err := list.Add(extra); added || err == nil || !strings.Contains(err.Error(), "100000") {
		t.Errorf("one too many: got %v, %v", added, err)
	}
	if list.Expire(2) != MaxEntries || !testutil.Must(list.Add(extra)) {
		t.Error("expiry made no room")
	}
}
