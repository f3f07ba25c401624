package pseudonym

import (
	"bytes"
	"encoding"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// A format is one profile's encoding of one kind of thing.
type format struct {
	good []byte
	// parse also uses what it has read, since a value that parses must not crash its user.
	parse func([]byte) (encoding.BinaryMarshaler, error)
}

func formats(f *fleet) map[string]format {
	u, n := f.enrol(), f.params.PeriodOf(noon)
	cred, honest := u.keys(n).cred, u.seal(nil, noon)
	use := func(c *Credential) {
		keys, err := NewKeys(c)
		if err != nil {
			return
		}
		tick := keys.params.PeriodStart(c.period)
		data, _, err := keys.Seal(nil, testPSID, nil, tick, Nonce{})
		if err != nil && c.period == keys.params.PeriodOf(maxTick) {
			return // a hidden tick of the last period may not fit its field
		}
		NewVerifier(keys.params, func(Period) (*Keys, *Index) { return keys, nil }).Verify(testPSID, testutil.Must(data, err), tick)
	}
	return map[string]format{
		"authority key": {testutil.Must(f.MarshalBinary()), func(b []byte) (encoding.BinaryMarshaler, error) {
			is, err := ParseIssuer(b)
			if err == nil {
				if creds, err := is.Credentials(Vehicle{Held: u.Held}, 1, 1); err == nil {
					use(creds[0])
				}
				_, _ = is.Trace(testPSID, honest, f)
			}
			return is, err
		}},
		"identity": {testutil.Must(cred.id.MarshalBinary()), func(b []byte) (encoding.BinaryMarshaler, error) {
			id, err := ParseIdentity(b)
			if err == nil {
				if c, err := id.ParseCredential(testutil.Must(cred.MarshalBinary())); err == nil {
					use(c)
				}
			}
			return id, err
		}},
		"credential": {testutil.Must(cred.MarshalBinary()), func(b []byte) (encoding.BinaryMarshaler, error) {
			c, err := cred.id.ParseCredential(b)
			if err == nil {
				use(c)
			}
			return c, err
		}},
		"blacklist entry": {testutil.Must(u.revoke(noon).MarshalBinary()), func(b []byte) (encoding.BinaryMarshaler, error) {
			e, err := f.params.ParseEntry(b)
			if err == nil {
				e.SignedBy(cred.id.Authority())
				list := NewBlacklist(f.params)
				testutil.Must(list.Add(e))
				for _, n := range []Period{e.Last(), e.First(), e.First() - 1, e.Last() + 1} {
					list.Index(n)
				}
			}
			return e, err
		}},
	}
}

func TestParsersNameWhatIsWrong(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		for name, format := range formats(f) {
			refuses := func(b []byte, want string) {
				t.Helper()
				if _, err := format.parse(b); err == nil || !strings.Contains(err.Error(), "bad "+name) || !strings.Contains(err.Error(), want) {
					t.Fatalf("%s of %d bytes: got %v, want %q", name, len(b), err, want)
				}
			}
			// Version 2's credential is long, and its last fields are the new ones.
			for size := range format.good {
				if f.params.Version() == 2 && size > 100 && size < len(format.good)-100 {
					continue
				}
				refuses(format.good[:size], "cut short")
			}
			refuses(append(slices.Clone(format.good), 0), "too many")
			refuses(append([]byte{3}, format.good[1:]...), "version 3")
			damaged := slices.Clone(format.good)
			damaged[1] = 0xFF // a profile, or the top of a period
			refuses(damaged, "")
			if name == "credential" {
				refuses(append([]byte{3 - format.good[0]}, format.good[1:]...), "the identity is for version")
				if f.params.Version() == 2 && f.params.Profile.hasTags() {
					damaged = slices.Clone(format.good)
					damaged[len(damaged)-1] ^= 1
					refuses(damaged, "does not hold 32 tag keys")
				}
			} else if name != "blacklist entry" && f.params.Version() == 2 {
				damaged = slices.Clone(format.good)
				damaged[22] = 0
				refuses(damaged, "threshold")
			}
			if name == "authority key" {
				damaged = slices.Clone(format.good)
				damaged[len(damaged)-1] ^= 1
				refuses(damaged, "not prime")
			}
		}
	})
}

func TestIssuerRefusesWhatIsOutOfRange(t *testing.T) {
	f := newFleet(t, Compact)
	v, last := f.enrol().Vehicle, f.params.PeriodOf(maxTick)
	for _, bad := range []Vehicle{{Class: -1, Held: v.Held}, {Class: 4, Held: v.Held}, {Held: 0x7}, {Held: 0x1F}} {
		if _, err := f.Credentials(bad, 1, 1); err == nil {
			t.Errorf("issued to %+v", bad)
		}
	}
	for first, count := range map[Period]int{-1: 1, 1: -1, 2: 20_000, last: 2} {
		if _, err := f.Credentials(v, first, count); err == nil {
			t.Errorf("issued %d periods from %d", count, first)
		}
	}
	if _, err := f.Revoke(v, 1, 2+32*288); err == nil {
		t.Error("revoked for more than 32 days")
	}
	if e := testutil.Must(f.Revoke(v, 9, 0)); e.First() != 9 || e.Last() != 9 {
		t.Errorf("a vehicle that holds nothing is revoked from %d to %d", e.First(), e.Last())
	}
}

func fuzzFormat(f *testing.F, name string) {
	var byProfile []format
	for _, threshold := range []int{0, DefaultThreshold} {
		for _, profile := range Profiles() {
			format := formats(newFleet2(f, profile, threshold))[name]
			f.Add(uint8(len(byProfile)), format.good)
			byProfile = append(byProfile, format)
		}
	}
	f.Fuzz(func(t *testing.T, profile uint8, b []byte) {
		v, err := byProfile[int(profile)%len(byProfile)].parse(b)
		if err == nil && !bytes.Equal(testutil.Must(v.MarshalBinary()), b) {
			t.Fatal("it parses, but is written back differently")
		}
	})
}

func FuzzParseIssuer(f *testing.F)     { fuzzFormat(f, "authority key") }
func FuzzParseIdentity(f *testing.F)   { fuzzFormat(f, "identity") }
func FuzzParseCredential(f *testing.F) { fuzzFormat(f, "credential") }
func FuzzParseEntry(f *testing.F)      { fuzzFormat(f, "blacklist entry") }
