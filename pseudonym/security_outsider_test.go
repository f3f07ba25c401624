package pseudonym

// The security_*_test.go files back the tables of docs/security.md.

import (
	"bytes"
	"crypto/ed25519"
	"crypto/subtle"
	"math/bits"
	"slices"
	"testing"

	"github.com/v2vauth/obud/internal/format/fields"
	"github.com/v2vauth/obud/internal/testutil"
)

// trailerFields returns the fields of the pseudonym that the profile has, then vno.
func trailerFields(p Params, data []byte) [][]byte {
	s, _ := p.Split(data)
	return slices.DeleteFunc([][]byte{s.Residue, s.Mark, s.Handle, s.Tags, s.Vno}, func(b []byte) bool { return len(b) == 0 })
}

// refusedAsAnotherFleets allows for version 2, where a tick unmasked with the wrong
// key or nonce is usually stale.
func (f *fleet) refusedAsAnotherFleets(r Reason) bool {
	return r == BadVno || r == Stale && f.params.Version() == 2
}

func TestOutsiderRewritesByXOR(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender, receiver := f.enrol(), f.enrol()
		expectRate(t, "accepted", 0, f.samples(1000), func(i int) bool {
			data := sender.seal(f.bytes(256), noon)
			fields := trailerFields(f.params, data)
			field := fields[i%(len(fields)-1)]
			delta := f.bytes(len(field))
			subtle.XORBytes(field, field, delta)
			subtle.XORBytes(data[256-len(delta):], data[256-len(delta):], delta)
			return receiver.verify(data, noon) != BadVno
		})
	})
}

func TestOutsiderSplicesTwoFrames(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		senders, receiver := []*unit{f.enrol(), f.enrol()}, f.enrol()
		expectRate(t, "accepted", 0, f.samples(1000), func(i int) bool {
			a, b := senders[0].seal(f.bytes(20), noon), senders[i%2].seal(f.bytes(20), noon)
			// Odd rounds join a head to a tail, and even ones swap one field.
			if round := i / 2; round%2 == 1 {
				cut := 8 + round/2%(len(a)-footerSize-7)
				copy(a[cut:], b[cut:])
			} else {
				to, from := trailerFields(f.params, a), trailerFields(f.params, b)
				copy(to[round/2%len(to)], from[round/2%len(to)])
			}
			return !f.refusedAsAnotherFleets(receiver.verify(a, noon))
		})
	})
}

func TestOutsiderMovesAFrameToAnotherPSID(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		data, receiver := f.enrol().seal(f.bytes(20), noon), f.enrol()
		expectRate(t, "accepted", 0, f.samples(1000), func(i int) bool {
			_, reason := receiver.verifier.Verify(testPSID^uint32(i+1), data, noon)
			return reason != BadVno
		})
	})
}

func TestOutsiderReplays(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		frames, near, far := f.enrol().hear(samples(200), noon), f.enrol(), f.enrol()
		measure := func(what string, want float64, receiver *unit, now Tick) {
			expectRate(t, what, want, len(frames), func(i int) bool { return receiver.accepts(frames[i], now) })
		}
		measure("first heard", 1, near, noon)
		measure("again while fresh", 0, near, noon+20)
		near.restart()
		measure("again after a restart", 0, near, noon+20)
		measure("late, elsewhere", 0, far, noon+21)
		expectRate(t, "late, with a new tick", 0, len(frames), func(i int) bool {
			data := slices.Clone(frames[i])
			appendUint(data[:len(data)-f.params.Overhead()], fields.Uint(data[len(data)-f.params.Overhead():][:tickSize])+21, tickSize)
			return !f.refusedAsAnotherFleets(far.verify(data, noon+21))
		})
		measure("while fresh, elsewhere", 1, far, noon+20)
	})
}

func TestOutsiderReadsPayloads(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender := f.enrol()
		expectRate(t, "read", 1, 100, func(int) bool {
			payload := f.bytes(20)
			return bytes.HasPrefix(sender.seal(payload, noon), payload)
		})
	})
}

// The outsider is shown a frame and two more, and picks the one that differs
// from it in fewer bits as the same vehicle's.
func TestOutsiderLinksFrames(t *testing.T) {
	distance := func(a, b []byte) (n int) {
		for i := range a {
			n += bits.OnesCount8(a[i] ^ b[i])
		}
		return n
	}
	eachProfile(t, func(t *testing.T, f *fleet) {
		target, other := f.enrol(), f.enrol()
		expectRate(t, "picked rightly", 0.5, f.samples(1000), func(i int) bool {
			known := target.seal(nil, noon)
			return distance(known, target.seal(nil, noon)) < distance(known, other.seal(nil, noon))+i%2 // ties go each way in turn
		})
	})
}

func TestOutsiderForgesABlacklistEntry(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) { // entries are the same in version 2
		victim := f.enrol()
		authority := testutil.Must(f.Identity(victim.Vehicle)).Authority()
		trusted := func(b []byte) bool {
			e, err := f.params.ParseEntry(b)
			return err == nil && e.SignedBy(authority)
		}
		n := f.params.PeriodOf(noon)
		genuine := testutil.Must(testutil.Must(f.Revoke(f.enrol().Vehicle, n, n+288)).MarshalBinary())
		if !trusted(genuine) {
			t.Fatal("the authority's own entry is refused")
		}
		expectRate(t, "altered in one byte", 0, len(genuine), func(i int) bool {
			b := slices.Clone(genuine)
			b[i] ^= 1 << (i % 8)
			return trusted(b)
		})
		expectRate(t, "signed by another authority", 0, 10, func(int) bool {
			other := *f.Issuer
			other.signer = ed25519.NewKeyFromSeed(f.bytes(ed25519.SeedSize))
			return trusted(testutil.Must(testutil.Must(other.Revoke(victim.Vehicle, n, n+288)).MarshalBinary()))
		})
	})
}

func TestAuthorityFramesAVehicle(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		victim, receiver := f.enrol(), f.enrol()
		keys := testutil.Must(NewKeys(testutil.Must(f.Credentials(victim.Vehicle, f.params.PeriodOf(noon), 1))[0]))
		expectRate(t, "accepted and proven", 1, samples(25), func(int) bool {
			data, _, err := keys.Seal(nil, testPSID, f.bytes(20), noon, Nonce{})
			return receiver.accepts(testutil.Must(data, err), noon) && victim.earns(Proven, data)
		})
	})
}
