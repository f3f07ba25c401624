package pseudonym

import (
	"slices"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// openAllTagKeys opens four units that between them hold every tag key, and the
// primes of every class.
func openAllTagKeys(f *fleet, at Tick) *insider {
	var units []*unit
	for i := range 4 {
		units = append(units, f.record(Vehicle{Number: uint32(1000 + len(f.records)), PID: PID(f.bytes(16)), Class: i, Held: 0xF << (4 * i)}))
	}
	in := openUnits(at, units...)
	// In version 2 that takes some fifty units, so the keys come from the authority.
	for j, key := range f.tagKeys(in.Period()) {
		in.tagKeys[j] = key
	}
	return in
}

func TestNobodyIsProvenForAMessageTheyDidNotSend(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		victim, one, several := f.enrol(), openUnits(noon, f.enrol()), openAllTagKeys(f, noon)
		heard := victim.hear(9, noon)
		clone := one.study(heard)
		const said = 20 + headerSize // the bytes of payload, tick and nonce
		flip := func(i int) []byte {
			data := slices.Clone(heard[0])
			data[i*7%said] ^= 1
			return data
		}
		never := func(what string, trials int, forge func(i int) []byte) {
			expectRate(t, what, 0, trials, func(i int) bool { return victim.earns(Proven, forge(i)) })
		}
		never("altered with no keys", samples(said), flip)
		never("altered, with vno made good", samples(20), func(i int) []byte {
			data := slices.Clone(heard[0])
			data[i] ^= 1
			return one.read(data).finish()
		})
		never("cloned by one unit", f.samples(25), func(int) []byte { return one.impersonate(clone, noon, nil) })
		never("cloned by several", f.samples(25), func(int) []byte { return several.impersonate(clone, noon, nil) })
		never("cloned, and marked with the forger's seed", f.samples(25), func(int) []byte { return several.impersonate(clone, noon, &several.cred.seed) })
		expectRate(t, "reported under another PSID", 0, f.samples(25), func(i int) bool {
			return testutil.Must(f.Trace(testPSID+1+uint32(i), heard[0], f)).Verdict != Untraceable
		})

		// A replay, even with a new vno, is proven as the message that it was.
		expectRate(t, "replayed, and proven as the same message", 1, len(heard), func(i int) bool {
			d := one.read(heard[i])
			copy(d.Vno, f.bytes(vnoSize))
			got := testutil.Must(f.Trace(testPSID, d.data, f))
			return got.Verdict == Proven && got.Vehicle == victim.Vehicle && got.Eno == d.eno && got.Tick == noon && !got.Intact
		})
	})
}

func TestPublishedSeedsProveNothing(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		victim := f.enrol()
		entry := victim.revoke(noon)
		// The last day's chain of seeds runs on past the end of the entry.
		for _, n := range []Period{entry.First() - 1, entry.First(), entry.First() + 1, entry.First() + 288, entry.Last() + 1} {
			tick := f.params.PeriodStart(n)
			in := openAllTagKeys(f, tick)
			s, at := entry.published(f.params, max(n, entry.First()))
			s = s.after(n - at)
			clone := in.study(victim.hear(9, tick))
			proven := func(int) bool { return victim.earns(Proven, in.impersonate(clone, tick, &s)) }
			expectRate(t, "proven", 0, f.samples(10), proven)

			victim.Revoked = false
			expectRate(t, "proven if the authority forgot the entry", allIf(n >= entry.First()), 1, proven)
			victim.Revoked = true
		}
	})
}

func TestSeveralUnitsGetAVehicleIndicated(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) {
		victim := f.enrol()
		pair := []*unit{f.record(Vehicle{Number: 2, Held: 0b001111}), f.record(Vehicle{Number: 3, Held: 0b111100})}
		one, two := openUnits(noon, pair[0]), openUnits(noon, pair...)
		clone := one.study(victim.hear(9, noon))
		expectRate(t, "by one unit", 0, f.samples(25), func(int) bool { return victim.earns(Indicated, one.impersonate(clone, noon, nil)) })
		expectRate(t, "by two with six keys", allIf(f.params.Profile.hasTags()), f.samples(25), func(int) bool {
			return victim.earns(Indicated, two.impersonate(clone, noon, nil))
		})
	})
}

// This is why five valid tags do not make a vehicle indicated.
func TestOneUnitGuessesAFifthTag(t *testing.T) {
	f := newFleet(t, Compact)
	victim, in := f.enrol(), openUnits(noon, f.enrol())
	clone, keys := in.study(victim.hear(1, noon)), victim.keys(in.Period()).cred.senderKeys
	d, lucky := in.write(noon), 0
	expectRate(t, "five valid tags", 1.0/5462, samples(300_000), func(int) bool {
		copy(d.Mark, f.bytes(markSize))
		in.claim(d, clone.handle)
		digest, valid := d.digest(&d.eno), 0
		for j := range keys {
			if d.scheme.tag(&keys[j], &digest) == d.scheme.read(d.Tags, j) {
				valid++
			}
		}
		if valid <= v1HeldKeys {
			return false
		}
		lucky++
		if victim.earns(Indicated, d.finish()) {
			t.Errorf("indicated, with %d valid tags", valid)
		}
		return true
	})
	if lucky == 0 {
		t.Error("no guess was right")
	}
}
