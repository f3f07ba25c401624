package pseudonym

import (
	"math"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

// midnight is a step, period and day boundary whose milliseconds need 41 bits.
var midnight = TickAt(time.Date(2040, 1, 1, 0, 0, 0, 0, time.UTC))

// noon is in the middle of a step.
var noon = midnight + ticks(12*time.Hour+5*time.Second)

const testPSID = 0x20

// A fleet is a seeded authority and its vehicles. It is its own Directory.
type fleet struct {
	*Issuer
	tb        testing.TB
	random    *rand.ChaCha8
	records   []*Record
	byLocator map[Locator]*Record
}

func newFleet(tb testing.TB, profile Profile) *fleet { return newFleet2(tb, profile, 0) }

// newFleet2 is in version 2, unless the threshold is zero.
func newFleet2(tb testing.TB, profile Profile, threshold int) *fleet {
	p := DefaultParams()
	p.Profile, p.Threshold = profile, threshold
	return newFleetWith(tb, p)
}

// issuers saves drawing the same primes for every test.
var issuers sync.Map

func newFleetWith(tb testing.TB, p Params) *fleet {
	issuer, ok := issuers.Load(p)
	if !ok {
		issuer = testutil.Must(NewIssuer(p, rand.NewChaCha8([32]byte{1})))
		issuers.Store(p, issuer)
	}
	return &fleet{Issuer: issuer.(*Issuer), tb: tb, random: rand.NewChaCha8([32]byte{2}), byLocator: map[Locator]*Record{}}
}

// samples cuts a sample size under -short.
func samples(n int) int {
	if testing.Short() {
		return n / 5
	}
	return n
}

// expectRate measures how often a trial succeeds. A rate of 0 or 1 must be
// exact, and any other within three standard deviations.
func expectRate(t *testing.T, what string, want float64, trials int, trial func(i int) bool) {
	t.Helper()
	hits := 0
	for i := range trials {
		if trial(i) {
			hits++
		}
	}
	got := float64(hits) / float64(trials)
	t.Logf("%s: %d of %d", what, hits, trials)
	if !(math.Abs(got-want) <= 3*math.Sqrt(want*(1-want)/float64(trials))) {
		t.Errorf("%s: the rate is %.4g, want %.4g", what, got, want)
	}
}

// allIf returns the rate of what happens always or never.
func allIf(always bool) float64 {
	if always {
		return 1
	}
	return 0
}

// eachProfile runs a test in every profile of both versions.
func eachProfile(t *testing.T, test func(t *testing.T, f *fleet)) {
	eachVersion1Profile(t, test)
	for _, profile := range Profiles() {
		t.Run(profile.String()+"-v2", func(t *testing.T) { test(t, newFleet2(t, profile, DefaultThreshold)) })
	}
}

func eachVersion1Profile(t *testing.T, test func(t *testing.T, f *fleet)) {
	for _, profile := range Profiles() {
		t.Run(profile.String(), func(t *testing.T) { test(t, newFleet(t, profile)) })
	}
}

// samples is for the costly tests of what the versions share, which version 2 repeats more briefly.
func (f *fleet) samples(n int) int {
	if f.params.Version() == 2 {
		return max(2, samples(n)/10)
	}
	return samples(n)
}

func (f *fleet) bytes(n int) []byte {
	b := make([]byte, n)
	testutil.Must(f.random.Read(b))
	return b
}

func (f *fleet) record(v Vehicle) *unit {
	r := &Record{Vehicle: v}
	f.records = append(f.records, r)
	f.byLocator[f.Locator(v)] = r
	u := &unit{fleet: f, Record: r, held: map[Period]*Keys{}, blacklist: NewBlacklist(f.params)}
	u.verifier = NewVerifier(f.params, func(n Period) (*Keys, *Index) { return u.keys(n), u.blacklist.Index(n) })
	return u
}

// enrol adds a vehicle to the next class in turn.
func (f *fleet) enrol() *unit {
	n := len(f.records)
	return f.record(Vehicle{Number: uint32(n + 1), PID: PID(f.bytes(16)), Class: n % f.params.Classes, Held: testutil.Must(DrawTagSet(f.random))})
}

func (f *fleet) ByNumber(number uint32) (found []Record, _ error) {
	for _, r := range f.records {
		if r.Number == number {
			found = append(found, *r)
		}
	}
	return found, nil
}

func (f *fleet) ByLocator(l Locator) ([]Record, error) {
	if r := f.byLocator[l]; r != nil {
		return []Record{*r}, nil
	}
	return nil, nil
}

// A unit is a vehicle that gets its keys as a real one does, through their encodings.
type unit struct {
	*Record
	fleet     *fleet
	held      map[Period]*Keys
	blacklist *Blacklist
	verifier  *Verifier
}

func (u *unit) keys(n Period) *Keys {
	if u.held[n] == nil {
		id := testutil.Must(ParseIdentity(testutil.Must(testutil.Must(u.fleet.Identity(u.Vehicle)).MarshalBinary())))
		issued := testutil.Must(u.fleet.Credentials(u.Vehicle, n, 1))[0]
		u.held[n] = testutil.Must(NewKeys(testutil.Must(id.ParseCredential(testutil.Must(issued.MarshalBinary())))))
	}
	return u.held[n]
}

func (u *unit) seal(payload []byte, tick Tick) []byte {
	data, _, err := u.keys(u.fleet.params.PeriodOf(tick)).Seal(nil, testPSID, payload, tick, Nonce(u.fleet.bytes(nonceSize)))
	if err != nil {
		u.fleet.tb.Fatal(err)
	}
	return data
}

func (u *unit) verify(data []byte, now Tick) Reason {
	_, reason := u.verifier.Verify(testPSID, data, now)
	return reason
}

func (u *unit) expect(want Reason, data []byte, now Tick) {
	u.fleet.tb.Helper()
	if got := u.verify(data, now); got != want {
		u.fleet.tb.Fatalf("at tick %d the result is %q, want %q", now, got, want)
	}
}

func (u *unit) accepts(data []byte, now Tick) bool { return u.verify(data, now) == Accepted }

// hear returns frames that a unit sends in one tick.
func (u *unit) hear(count int, tick Tick) (frames [][]byte) {
	for range count {
		frames = append(frames, u.seal(u.fleet.bytes(20), tick))
	}
	return frames
}

// earns reports whether a frame traces to the unit with a verdict.
func (u *unit) earns(verdict Verdict, data []byte) bool {
	got := testutil.Must(u.fleet.Trace(testPSID, data, u.fleet))
	return got.Verdict == verdict && got.Vehicle == u.Vehicle
}

// revoke publishes the unit's entry, for a whole window from a tick.
func (u *unit) revoke(at Tick) *Entry {
	f := u.fleet
	_, last := f.params.Live(at)
	u.Revoked, u.RevokedFrom = true, f.params.PeriodOf(at)
	return testutil.Must(f.params.ParseEntry(testutil.Must(testutil.Must(f.Revoke(u.Vehicle, u.RevokedFrom, last)).MarshalBinary())))
}
