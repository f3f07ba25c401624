package pseudonym

import (
	"math/rand/v2"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestEntryRecognisesLaterFramesAndNoEarlierOnes(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		revoked, receiver, dice := f.enrol(), f.enrol(), rand.New(f.random)
		entry := revoked.revoke(noon)
		testutil.Must(receiver.blacklist.Add(entry))
		start, end := f.params.PeriodStart(entry.First()), f.params.PeriodStart(entry.Last()+1)
		expectRate(t, "later frames dropped", 1, f.samples(50), func(i int) bool {
			tick := start + (end-1-start)*Tick(i)/Tick(f.samples(50)-1)
			return receiver.verify(revoked.seal(nil, tick), tick) == Blacklisted
		})

		// A spy ignores the entry's dates, and tries every seed that it yields.
		all := &Index{links: map[link]struct{}{}}
		for n := entry.First(); n <= entry.Last(); n++ {
			if s, at := entry.published(f.params, n); at == n {
				for range 288 {
					next, markKey, l := s.open()
					s, all.markKeys, all.links[l] = next, append(all.markKeys, markKey), struct{}{}
				}
			}
		}
		recognised := func(tick Tick) bool {
			d := openUnits(tick, receiver).read(revoked.seal(nil, tick))
			if f.params.Profile.hasTags() {
				if h := d.handle(); all.hasLink(h.link()) {
					return true
				}
			}
			return all.hasMark(d.Mark, &d.eno)
		}
		expectRate(t, "the spy recognises later frames", 1, samples(10), func(int) bool { return recognised(start + Tick(dice.Int64N(int64(end-start)))) })
		expectRate(t, "the spy recognises earlier frames", 0, f.samples(50), func(i int) bool { return recognised(start - 1 - Tick(i*i)*1000) })
	})
}

func TestRevokedUnitHides(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) {
		revoked, a := f.enrol(), newAudience(f)
		in, entry := openUnits(noon, revoked), revoked.revoke(noon)
		list := NewBlacklist(f.params)
		testutil.Must(list.Add(entry))
		a.revoked = list.Index(in.Period())
		a.expectReach(t, "unmodified", 0, 0, func() []byte { return revoked.seal(nil, noon) })
		evades := allIf(!f.params.Profile.hasTags())
		a.expectReach(t, "with another mark", evades, evades, func() []byte { return in.unmarked(noon, v1TagKeys) })
		a.expectForgeryReach(t, "with another mark and handle", func() []byte {
			return in.impersonate(likeness{handle: handle(f.bytes(handleSize)), mark: f.bytes(markSize)}, noon, nil)
		})
	})
}

// reuse seals with keys from an earlier period, as if they were current.
func reuse(old *Keys, tick Tick, nonce []byte) []byte {
	c := *old.cred
	c.period = old.params.PeriodOf(tick)
	data, _, err := testutil.Must(NewKeys(&c)).Seal(nil, testPSID, nil, tick, Nonce(nonce))
	return testutil.Must(data, err)
}

func TestRevokedUnitOutlivesItsEntry(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		revoked, receiver := f.enrol(), f.enrol()
		last := revoked.revoke(noon).Last()
		expectRate(t, "accepted", 0, f.samples(50), func(i int) bool {
			tick := f.params.PeriodStart(last+1) + Tick(i)*100
			return !f.refusedAsAnotherFleets(receiver.verify(reuse(revoked.keys(last), tick, f.bytes(nonceSize)), tick))
		})
	})
}

func TestRejoinLeavesTheOldCredentialsRevoked(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		old, receiver := f.enrol(), f.enrol()
		testutil.Must(receiver.blacklist.Add(old.revoke(noon)))
		v := old.Vehicle
		v.Generation++
		rejoined := f.record(v)
		at := func(i int) Tick { return noon + Tick(i)*ticks(5*day)/Tick(f.samples(25)) }
		expectRate(t, "new frames accepted and proven", 1, f.samples(25), func(i int) bool {
			data := rejoined.seal(nil, at(i))
			return receiver.accepts(data, at(i)) && rejoined.earns(Proven, data)
		})
		expectRate(t, "old credentials not dropped", 0, f.samples(25), func(i int) bool {
			return receiver.verify(old.seal(nil, at(i)), at(i)) != Blacklisted
		})
		in := openUnits(noon, old)
		before := in.study(old.hear(9, noon))
		expectRate(t, "new frames linked to the old", 0, f.samples(25), func(int) bool { return in.recognises(before, rejoined.seal(nil, noon)) })
	})
}
