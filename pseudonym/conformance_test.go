package pseudonym_test

import (
	"bytes"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

func same(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s:\n got %x\nwant %x", what, got, want)
	}
}

func (v refVehicle) real() pseudonym.Vehicle {
	return pseudonym.Vehicle{
		Number: uint32(v.Number), PID: pseudonym.PID(v.PID), Generation: uint32(v.Generation), Class: v.Class, Held: pseudonym.TagSet(v.Held),
	}
}

// A realUnit is the package's counterpart of a refUnit.
type realUnit struct {
	keys      *pseudonym.Keys
	blacklist *pseudonym.Blacklist
	verifier  *pseudonym.Verifier
}

func parseUnit(identity, credential []byte) *realUnit {
	id := testutil.Must(pseudonym.ParseIdentity(identity))
	u := &realUnit{keys: testutil.Must(pseudonym.NewKeys(testutil.Must(id.ParseCredential(credential)))), blacklist: pseudonym.NewBlacklist(id.Params())}
	u.verifier = pseudonym.NewVerifier(id.Params(), func(n pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) {
		if n != u.keys.Period() {
			return nil, nil
		}
		return u.keys, u.blacklist.Index(n)
	})
	return u
}

type dice struct {
	*rand.Rand
	*rand.ChaCha8
}

func newDice(seed ...byte) dice {
	source := rand.NewChaCha8([32]byte(append(seed, make([]byte, 32)...)))
	return dice{rand.New(source), source}
}

func (d dice) bytes(n int) []byte {
	b := make([]byte, n)
	testutil.Must(d.Read(b))
	return b
}

func (d dice) vehicle(p pseudonym.Params) refVehicle {
	return refVehicle{
		Number: int64(d.Uint32()), PID: d.bytes(16), Generation: int64(d.Uint32()), Class: d.IntN(p.Classes),
		Held: int64(testutil.Must(pseudonym.DrawTagSet(d))),
	}
}

func (d dice) params(profile pseudonym.Profile) pseudonym.Params {
	for {
		step := time.Duration(10+d.IntN(300)) * pseudonym.TickLength
		p := pseudonym.Params{
			Profile: profile, Step: step, Period: step * time.Duration(1+d.IntN(200)), Window: 48 * time.Hour,
			Freshness: time.Duration(5+d.IntN(96)) * pseudonym.TickLength,
			Classes:   d.IntN(8), ClassPrimes: d.IntN(5), DegreeX: d.IntN(9), DegreeY: d.IntN(9),
		}
		if p.Validate() == nil && p.Classes*p.ClassPrimes <= 12 {
			return p
		}
	}
}

// spoiler returns a change to one field, such as an insider could make.
func (d dice) spoiler(m *big.Int) func(values) {
	field, done := []string{"residue", "mark", "masked", "tags", "", ""}[d.IntN(6)], false
	return func(v values) {
		b := v[field]
		if done || len(b) == 0 {
			return
		}
		done = true
		if field != "residue" {
			b[d.IntN(len(b))] ^= 1 << d.IntN(8)
			return
		}
		edges := []*big.Int{
			big.NewInt(0), big.NewInt(1), m, new(big.Int).Sub(m, big.NewInt(1)), new(big.Int).Add(m, big.NewInt(4)), num(d.bytes(len(b))),
		}
		edges[d.IntN(len(edges))].FillBytes(b)
	}
}

func TestPackageAgreesWithTheReference(t *testing.T) {
	// A threshold of zero is version 1. The first round of each has the default parameters.
	for _, thresholds := range [][]int{{0, 0, 0, 0}, {8, 11, 32}} {
		if testing.Short() {
			thresholds = thresholds[:2]
		}
		for _, profile := range pseudonym.Profiles() {
			reasons := map[string]int{}
			for round, threshold := range thresholds {
				t.Run(fmt.Sprintf("%s %d at threshold %d", profile, round, threshold), func(t *testing.T) {
					d, p := newDice(byte(profile), byte(round)), pseudonym.DefaultParams()
					if round > 0 {
						p = d.params(profile)
					}
					p.Profile, p.Threshold = profile, threshold
					compare(t, d, p, reasons)
				})
			}
			want := []string{"", "stale", "vno", "replay", "idnt", "legendre"}
			if profile == pseudonym.Compact {
				want[5] = "tags"
			}
			for _, reason := range want {
				if reasons[reason] == 0 {
					t.Errorf("%s at thresholds %v: no frame had the result %q", profile, thresholds, reason)
				}
			}
		}
	}
}

// compare issues, revokes, seals and verifies with both implementations, and
// counts the results of verifying.
func compare(t *testing.T, d dice, p pseudonym.Params, reasons map[string]int) {
	issuer := testutil.Must(pseudonym.NewIssuer(p, d))
	ref := readAuthority(testutil.Must(issuer.MarshalBinary()))
	exported := issuer.Secret("name")
	same(t, "exported secret", exported[:], ref.s("exported", []byte("name")))

	// The credentials run across a midnight, and frames are in the last of them.
	const count = 3
	n := ref.dayStart(10+d.Int64N(1_000_000)) + d.Int64N(2)
	issue := func(v refVehicle) (*realUnit, *refUnit) {
		identity, locator := testutil.Must(testutil.Must(issuer.Identity(v.real())).MarshalBinary()), issuer.Locator(v.real())
		same(t, "identity", identity, ref.identity(v))
		same(t, "locator", locator[:], ref.locator(v))
		var credential []byte
		for i, c := range testutil.Must(issuer.Credentials(v.real(), pseudonym.Period(n-count+1), count)) {
			credential = testutil.Must(c.MarshalBinary())
			same(t, "credential", credential, ref.credential(v, n-count+1+int64(i)))
		}
		return parseUnit(identity, credential), readUnit(identity, credential)
	}
	vehicle := d.vehicle(p)
	sender, refSender := issue(vehicle)
	receiver, refReceiver := issue(d.vehicle(p))

	const frames = 60
	for i := range frames {
		if i == frames-8 {
			first, last := n-d.Int64N(ref.dayStart(2)), n+d.Int64N(ref.dayStart(2))
			entry := testutil.Must(issuer.Revoke(vehicle.real(), pseudonym.Period(first), pseudonym.Period(last)))
			want, wantID := ref.entry(vehicle, first, last)
			id := entry.ID()
			same(t, "entry", testutil.Must(entry.MarshalBinary()), want)
			same(t, "entry id", id[:], wantID)
			testutil.Must(receiver.blacklist.Add(testutil.Must(p.ParseEntry(want))))
			refReceiver.entries = append(refReceiver.entries, want)
		}
		psid, tick := d.Int64N(int64(wsmp.MaxPSID)>>d.IntN(28)), n*ref.period+ref.period*int64(i)/frames
		payload, nonce := d.bytes(d.IntN((pseudonym.MaxSealed-p.Overhead())>>d.IntN(8))), d.bytes(8)
		data, v := refSender.seal(psid, payload, tick, nonce, honestly)
		got, eno, err := frame.Seal(nil, sender.keys, wsmp.PSID(psid), payload, pseudonym.Tick(tick), pseudonym.Nonce(nonce))
		same(t, "frame", testutil.Must(got, err), wsm(psid, data))
		same(t, "eno", eno[:], v["eno"])
		step := p.StepOf(pseudonym.Tick(tick))
		own, _ := sender.keys.StepSecret(step)
		issued := issuer.StepSecret(step)
		same(t, "step secrets", cat(own[:], issued[:]), cat(v["step secret"], v["step secret"]))

		flipped := slices.Clone(data)
		flipped[len(data)-1-d.IntN(p.Overhead())] ^= 1 << d.IntN(8)
		spoiled, _ := refSender.seal(psid, payload, tick, nonce, d.spoiler(ref.m))
		for _, data := range [][]byte{flipped, spoiled, data} {
			now := tick + (d.Int64N(5)-2)*ref.freshness/2 + d.Int64N(3) - 1
			_, got := frame.Open(receiver.verifier, wsm(psid, data), pseudonym.Tick(now))
			want := refReceiver.verify(psid, data, now)
			reasons[want]++
			if string(got) != want {
				t.Fatalf("frame %d: got %q, want %q", i, got, want)
			}
		}
	}
}
