package pseudonym

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// tagSets is how many ways there are to hold 4 keys of 16.
const tagSets = 1820

// An audience has one receiver of each kind: of each class, or of each set of
// tag keys. A Verifier each would take too much memory, so they take turns at one.
type audience struct {
	receivers []*Keys
	revoked   *Index
	verifier  *Verifier
	listening *Keys
}

// audienceKeys saves preparing the same keys for every test.
var audienceKeys = map[Profile][]*Keys{}

func newAudience(f *fleet) *audience {
	a := &audience{receivers: audienceKeys[f.params.Profile]}
	a.verifier = NewVerifier(f.params, func(Period) (*Keys, *Index) { return a.listening, a.revoked })
	if a.receivers != nil {
		return a
	}
	var byClass []*Credential
	for class := range f.params.Classes {
		v := Vehicle{PID: PID{byte(class)}, Class: class, Held: 0xF}
		byClass = append(byClass, testutil.Must(f.Credentials(v, f.params.PeriodOf(noon), 1))[0])
	}
	for set := TagSet(1); set != 0 && (f.params.Profile.hasTags() || len(a.receivers) < len(byClass)); set++ {
		if set.valid() {
			c := *byClass[len(a.receivers)%len(byClass)]
			c.id = new(*c.id)
			c.id.held = set
			c.senderKeys, c.tagKeys = slices.Clone(c.senderKeys), slices.Clone(c.tagKeys)
			if f.params.Profile.hasTags() {
				f.dealTagKeys(&c, KeySet{uint64(set)})
			}
			a.receivers = append(a.receivers, testutil.Must(NewKeys(&c)))
		}
	}
	audienceKeys[f.params.Profile] = a.receivers
	return a
}

// accepts has a receiver hear a frame for the first time. Receivers are numbered
// in a circle.
func (a *audience) accepts(receiver int, data []byte) bool {
	a.listening = a.receivers[receiver%len(a.receivers)]
	_, reason := a.verifier.Verify(testPSID, data, noon)
	if reason == Accepted {
		a.verifier.seen.slot(noon).enos.clear()
	}
	return reason == Accepted
}

// expectReach has every receiver hear each forgery, and bounds the share that accept.
func (a *audience) expectReach(t *testing.T, what string, low, high float64, forge func() []byte) {
	t.Helper()
	frames, fooled := max(samples(10), samples(1000)/len(a.receivers)), 0
	for range frames {
		data := forge()
		for receiver := range a.receivers {
			if a.accepts(receiver, data) {
				fooled++
			}
		}
	}
	t.Logf("%s: %d of %d", what, fooled, frames*len(a.receivers))
	if got := float64(fooled) / float64(frames*len(a.receivers)); got < low || got > high {
		t.Errorf("%s: fools %.4g of receivers, want %.4g to %.4g", what, got, low, high)
	}
}

// expectForgeryReach expects all receivers to be fooled without tags, and with
// them only those that hold the forger's four keys.
func (a *audience) expectForgeryReach(t *testing.T, what string, forge func() []byte) {
	t.Helper()
	if a.verifier.params.Profile.hasTags() {
		a.expectReach(t, what, 1.0/tagSets, 0.001, forge)
	} else {
		a.expectReach(t, what, 1, 1, forge)
	}
}

// square returns a frame from nobody. With K its residue is one of the squares
// that pass the insider's own class.
func (in *insider) square(tick Tick) []byte {
	d := in.write(tick)
	for done := !in.params.Profile.hasResidue(); !done; done = in.checkLegendre(d.Residue, &d.eno) {
		root := new(big.Int).SetBytes(in.bytes(len(d.Residue)))
		root.Mod(root.Mul(root, root), in.modulus).FillBytes(d.Residue)
	}
	copy(d.Mark, in.bytes(markSize))
	in.claim(d, handle(in.bytes(handleSize)))
	return d.finish()
}

func TestOneUnitForgesWithASquare(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) {
		in := openUnits(noon, f.enrol())
		forge := func() []byte { return in.square(noon) }
		switch a := newAudience(f); f.params.Profile {
		case Bound:
			expectRate(t, "its own class", 1, samples(200), func(int) bool { return a.accepts(0, forge()) })
			expectRate(t, "other classes", 0.25, samples(1500), func(i int) bool { return a.accepts(1+i%3, forge()) })
		case Guarded:
			a.expectReach(t, "accepted", 0, 1.01/tagSets, forge)
		default:
			a.expectForgeryReach(t, "accepted", forge)
		}
		expectRate(t, "untraceable", 1, samples(10), func(int) bool { return testutil.Must(f.Trace(testPSID, forge(), f)).Verdict == Untraceable })
	})
	p := DefaultParams()
	p.Profile, p.Classes, p.ClassPrimes = Bound, 2, 4
	f := newFleetWith(t, p)
	in, receiver := openUnits(noon, f.enrol()), f.enrol()
	expectRate(t, "bound, with 4 primes in a class", 1.0/16, samples(500), func(int) bool { return receiver.accepts(in.square(noon), noon) })
}

func TestOneUnitForgesWithAClone(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) {
		in, victim, a := openUnits(noon, f.enrol()), f.enrol(), newAudience(f)
		clone := in.study(victim.hear(9, noon))
		a.expectForgeryReach(t, "accepted", func() []byte { return in.impersonate(clone, noon, nil) })
		for j, term := range clone.share {
			if term.Cmp(new(big.Int).SetBytes(victim.keys(in.Period()).cred.share[j])) != 0 {
				t.Errorf("term %d of the clone is not the victim's", j)
			}
		}
		want := 1.0
		if f.params.Profile.hasTags() {
			want = 1.0 / tagSets
		}
		if got := f.params.ForgeryChance(); math.Abs(got-want) > want/100 {
			t.Errorf("ForgeryChance is %v, want %v", got, want)
		}
	})
}

func TestOneUnitSendsWithNoVerdict(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) {
		opened, a := f.enrol(), newAudience(f)
		in := openUnits(noon, opened)
		forge := func() []byte { return in.unmarked(noon, 5) }
		expectRate(t, "untraceable", 1, samples(10), func(int) bool { return testutil.Must(f.Trace(testPSID, forge(), f)).Verdict == Untraceable })
		if !f.params.Profile.hasTags() {
			a.expectReach(t, "accepted", 1, 1, forge)
			return
		}
		a.expectReach(t, "accepted with five right tags", 5.0/tagSets, 5.0/tagSets, forge)
		expectRate(t, "indicated with six", 1, samples(10), func(int) bool { return opened.earns(Indicated, in.unmarked(noon, 6)) })
	})
}

// The tolerance treats the ten receivers of each coalition as one sample.
func TestSeveralUnitsForge(t *testing.T) {
	eachVersion1Profile(t, func(t *testing.T, f *fleet) {
		a, dice := newAudience(f), rand.New(f.random)
		heard := f.enrol().hear(9, noon)
		clone := newInsider(f.bytes, a.receivers[0]).study(heard)
		if !f.params.Profile.hasTags() {
			// More units than two only add to what the forger holds.
			a.expectReach(t, "accepted", 1, 1, func() []byte { return newInsider(f.bytes, a.receivers[:2]...).impersonate(clone, noon, nil) })
			return
		}
		clone.share = nil // the forger's own passes as well, and is quicker
		for _, c := range []struct {
			units int
			want  float64
		}{{1, 0.00055}, {2, 0.022}, {3, 0.088}, {4, 0.19}, {8, 0.65}, {16, 0.96}} {
			const receivers = 10
			trials, fooled := samples(1500), 0
			for range trials {
				coalition := make([]*Keys, c.units)
				for i := range coalition {
					coalition[i] = a.receivers[dice.IntN(len(a.receivers))]
				}
				data, first := newInsider(f.bytes, coalition...).impersonate(clone, noon, nil), dice.IntN(len(a.receivers))
				for i := range receivers {
					if a.accepts(first+i*len(a.receivers)/receivers, data) {
						fooled++
					}
				}
			}
			got := float64(fooled) / float64(trials*receivers)
			t.Logf("%d units: %d of %d", c.units, fooled, trials*receivers)
			if math.Abs(got-c.want) > 3*math.Sqrt(c.want*(1-c.want)/float64(trials)) {
				t.Errorf("%d units fool %.4g of receivers, want %.4g", c.units, got, c.want)
			}
		}
	})
}

func TestOneUnitGuessesATag(t *testing.T) {
	for _, profile := range []Profile{Guarded, Compact} {
		f := newFleet(t, profile)
		in := openUnits(noon, f.record(Vehicle{Number: 1, Held: 0b1111}))
		receiver := f.record(Vehicle{Number: 2, Held: 0b10111}).keys(in.Period())
		keyring := func(Period) (*Keys, *Index) { return receiver, nil }
		d, verifier, fooled := in.write(noon), NewVerifier(f.params, keyring), 0
		in.claim(d, handle(f.bytes(handleSize)))
		for guess := range 1 << 16 {
			d.setTag(4, uint32(guess))
			if _, reason := verifier.Verify(testPSID, d.finish(), noon); reason == Accepted {
				fooled++
				verifier = NewVerifier(f.params, keyring)
			}
		}
		if fooled != 1 {
			t.Errorf("%s: %d of 65,536 guesses pass", profile, fooled)
		}
	}
}

func TestOneUnitFloodsATick(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		flooder, honest, receiver := f.enrol(), f.enrol(), f.enrol()
		// Where frames are slow to make, all but the last few are entered directly.
		frames := maxPerTick
		if f.params.Profile.hasResidue() || f.params.Version() == 2 {
			frames = 200
		}
		for range maxPerTick - frames {
			receiver.verifier.Sent(noon, Eno(f.bytes(32)))
		}
		flood := flooder.hear(frames, noon)
		expectRate(t, "the flood accepted", 1, len(flood), func(i int) bool { return receiver.accepts(flood[i], noon-20) })
		expectRate(t, "honest frames of that tick lost", 1, 20, func(int) bool { return receiver.verify(honest.seal(nil, noon), noon) == Overload })
		expectRate(t, "of the next tick lost", 0, 20, func(int) bool { return !receiver.accepts(honest.seal(nil, noon+1), noon) })
		receiver.expect(Replay, flood[0], noon)
	})
}
