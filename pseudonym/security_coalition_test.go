package pseudonym

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// forgeryTable is the chance that a receiver accepts a forged frame, by threshold
// (zero for version 1) and by the number of opened units.
var forgeryTable = map[int]map[int]float64{
	0:  {1: 5.5e-4, 2: 2.2e-2, 4: 0.19, 8: 0.65, 16: 0.96, 32: 1.0},
	8:  {1: 8.6e-9, 2: 1.6e-7, 4: 1.2e-5, 8: 2.2e-3, 16: 0.14, 32: 0.80},
	16: {1: 1.5e-9, 2: 8.4e-9, 4: 1.5e-7, 8: 1.1e-5, 16: 1.8e-3, 32: 0.12},
	32: {1: 6.1e-10, 2: 1.5e-9, 4: 8.2e-9, 8: 1.4e-7, 16: 1.0e-5, 32: 1.6e-3},
}

func twoFigures(x float64) string { return fmt.Sprintf("%.1e", x) }

// expectMean checks the mean of independent samples against a figure that is
// rounded to two places. It fails too if they are too few to tell it from its double.
func expectMean(t *testing.T, what string, want float64, trials int, sample func() float64) {
	t.Helper()
	var sum, squares float64
	for range trials {
		x := sample()
		sum, squares = sum+x, squares+x*x
	}
	n := float64(trials)
	mean := sum / n
	tolerance := 3*math.Sqrt((squares/n-mean*mean)/n) + 0.04*want
	t.Logf("%s: %.3g ± %.1g", what, mean, tolerance)
	if !(math.Abs(mean-want) <= tolerance && tolerance < 0.5*want) {
		t.Errorf("%s: the mean is %.3g ± %.1g, want %.3g", what, mean, tolerance, want)
	}
}

// crowd returns an audience of vehicles as the authority issues them.
func crowd(f *fleet, size int) *audience {
	a := new(audience)
	a.verifier = NewVerifier(f.params, func(Period) (*Keys, *Index) { return a.listening, a.revoked })
	for range size {
		a.receivers = append(a.receivers, testutil.Must(NewKeys(testutil.Must(f.Credentials(f.enrol().Vehicle, f.params.PeriodOf(noon), 1))[0])))
	}
	return a
}

// pick moves n vehicles, taken at random, to the front of the audience.
func (a *audience) pick(dice *rand.Rand, n int) []*Keys {
	for i := range n {
		j := i + dice.IntN(len(a.receivers)-i)
		a.receivers[i], a.receivers[j] = a.receivers[j], a.receivers[i]
	}
	return a.receivers[:n]
}

// uncovered counts the receiver's tag keys that none of the opened units holds.
func uncovered(receiver *Keys, opened ...*Keys) int {
	left := receiver.cred.held()
	for _, k := range opened {
		for _, j := range k.held {
			left[j/64] &^= 1 << (j % 64)
		}
	}
	return left.Len()
}

// fromNobody returns the best forgery: under a random handle, with the insider's own residue.
func (in *insider) fromNobody(tick Tick) []byte {
	return in.impersonate(likeness{handle: handle(in.bytes(handleSize)), mark: in.bytes(markSize)}, tick, nil)
}

func TestForgeryChanceIsTheTable(t *testing.T) {
	for threshold, row := range forgeryTable {
		p := DefaultParams()
		p.Threshold = threshold
		for units, want := range row {
			if got := p.ForgeryChanceWith(units); twoFigures(got) != twoFigures(want) {
				t.Errorf("threshold %d, %d units: got %.3g, want %.2g", threshold, units, got, want)
			}
		}
		p.Profile = Bound
		if p.ForgeryChance() != 1 || p.ForgeryChanceWith(0) != 0 {
			t.Errorf("threshold %d: bound withstands a unit, or not even an outsider", threshold)
		}
	}
}

// Where acceptance is common enough, real frames go to real receivers. Elsewhere
// the chance is counted: one half for each of the receiver's keys that the forger
// lacks, which TestEachUncoveredKeyHalvesTheChance bears out.
func TestCoalitionsForge(t *testing.T) {
	for _, threshold := range []int{8, 16, 32} {
		f := newFleet2(t, Compact, threshold)
		a, dice := crowd(f, 600), rand.New(f.random)
		for _, units := range []int{1, 2, 4, 8, 16, 32} {
			want, what := forgeryTable[threshold][units], fmt.Sprintf("threshold %d, %d units", threshold, units)
			if units < threshold {
				expectMean(t, what+", counted", want, 30_000, func() float64 {
					picked := a.pick(dice, 1+units)
					return math.Exp2(-float64(uncovered(picked[0], picked[1:]...)))
				})
				continue
			}
			const trials = 150
			receivers := min(400, int(10/want))
			expectMean(t, what+", sampled", want, trials, func() float64 {
				data, fooled := newInsider(f.bytes, a.pick(dice, units+receivers)[:units]...).fromNobody(noon), 0
				for i := range receivers {
					if a.accepts(units+i, data) {
						fooled++
					}
				}
				return float64(fooled) / float64(receivers)
			})
		}
	}
}

func TestEachUncoveredKeyHalvesTheChance(t *testing.T) {
	for _, profile := range []Profile{Guarded, Compact} {
		f := newFleet2(t, profile, DefaultThreshold)
		a := crowd(f, 13)
		in, missing := newInsider(f.bytes, a.receivers[1:]...), []int(nil)
		for _, j := range a.receivers[0].held {
			if _, known := in.tagKeys[j]; !known {
				missing = append(missing, j)
			}
		}
		if n := uncovered(a.receivers[0], a.receivers[1:]...); n != len(missing) || n < 2 {
			t.Fatalf("%s: %d keys are uncovered, and %d are missing", profile, n, len(missing))
		}
		d, fooled := in.read(in.fromNobody(noon)), 0
		for guess := range uint32(1) << len(missing) {
			for i, j := range missing {
				d.setTag(j, guess>>i&1)
			}
			if a.accepts(0, d.finish()) {
				fooled++
			}
		}
		if fooled != 1 {
			t.Errorf("%s: %d of the %d guesses pass", profile, fooled, 1<<len(missing))
		}
	}
}

func TestRetriesFoolMoreReceivers(t *testing.T) {
	const tries = 300_000
	for threshold, row := range map[int]map[int]float64{0: {1: 0.027, 2: 0.20, 4: 0.62, 8: 0.95}, 8: {1: 0.0026, 2: 0.039, 4: 0.52, 8: 0.996}} {
		scheme := Params{Threshold: threshold}.tags()
		for units, want := range row {
			lacking := scheme.guess(scheme.held)
			clear(lacking.chance)
			lacking.chance[scheme.held] = 1
			for range units {
				lacking.addUnit()
			}
			got := 0.0
			for keys, chance := range lacking.chance {
				got -= chance * math.Expm1(tries*math.Log1p(-math.Exp2(-float64(keys*scheme.bits))))
			}
			if twoFigures(got) != twoFigures(want) {
				t.Errorf("threshold %d, %d units: got %.3g, want %.3g", threshold, units, got, want)
			}
		}
	}
}

func TestKeySetsAreUniformAndUnrelated(t *testing.T) {
	for _, threshold := range []int{8, 11, 32} {
		f, trials := newFleet2(t, Compact, threshold), 4000
		keys, held := f.params.TagKeys()
		now, next, counts := f.KeySets(7), f.KeySets(8), make([]float64, keys)
		shared := map[string]int{}
		for range trials {
			v := Vehicle{PID: PID(f.bytes(16))}
			set := now(v)
			if set.Len() != held {
				t.Fatalf("a set has %d keys", set.Len())
			}
			for _, j := range set.indices() {
				counts[j]++
			}
			for what, other := range map[string]KeySet{
				"the next period": next(v), "the next generation": now(Vehicle{PID: v.PID, Generation: 1}), "another vehicle": now(Vehicle{PID: PID(f.bytes(16))}),
			} {
				for i := range set {
					shared[what] += bits.OnesCount64(set[i] & other[i])
				}
			}
		}
		share := float64(held) / float64(keys)
		chiSquared, mean := 0.0, share*float64(trials)
		for _, count := range counts {
			chiSquared += (count - mean) * (count - mean) / (mean * (1 - share))
		}
		if math.Abs(chiSquared-float64(keys)) > 4*math.Sqrt(2*float64(keys)) {
			t.Errorf("threshold %d: χ² is %.0f over %d keys", threshold, chiSquared, keys)
		}
		for what, got := range shared {
			if want := mean * float64(held); math.Abs(float64(got)-want) > 4*math.Sqrt(want) {
				t.Errorf("threshold %d: %d keys are shared with %s, want about %.0f", threshold, got, what, want)
			}
		}
		if n := testing.AllocsPerRun(10, func() { now(Vehicle{}) }); n != 0 {
			t.Errorf("drawing a set makes %v allocations", n)
		}
	}
}

func BenchmarkKeySets(b *testing.B) {
	sets, v := newFleet2(b, Compact, DefaultThreshold).KeySets(1), Vehicle{}
	for ; b.Loop(); v.Generation++ {
		if set := sets(v); set.Len() != v2HeldKeys {
			b.Fatal("a set has the wrong size")
		}
	}
}

// A revoked card still holds a window of periods.
func TestOldCardForgesToItsReplacement(t *testing.T) {
	for _, threshold := range []int{0, DefaultThreshold} {
		f := newFleet2(t, Compact, threshold)
		old, stranger := f.enrol(), f.enrol()
		v := old.Vehicle
		v.Generation++
		replacement := f.record(v)
		testutil.Must(replacement.blacklist.Add(old.revoke(noon)))
		expectRate(t, "accepted by the replacement", allIf(threshold == 0), 50, func(i int) bool {
			tick := noon + Tick(i)*ticks(f.params.Period)
			return replacement.accepts(openUnits(tick, old).fromNobody(tick), tick)
		})
		if threshold == 0 {
			continue
		}
		for name, receiver := range map[string]*unit{"the replacement": replacement, "a stranger": stranger} {
			n := f.params.PeriodOf(noon)
			expectMean(t, "keys shared with "+name, 4, 400, func() float64 {
				n++
				return float64(v2HeldKeys - uncovered(receiver.keys(n), old.keys(n)))
			})
		}
	}
}

func TestFalseMarkEscapesAVerdictWithFewRightTags(t *testing.T) {
	for _, profile := range []Profile{Guarded, Compact} {
		f := newFleet2(t, profile, DefaultThreshold)
		opened := f.enrol()
		in := openUnits(noon, opened)
		data := in.unmarked(noon, 188)
		if got := testutil.Must(f.Trace(testPSID, data, f)); got.Verdict != Untraceable || !opened.earns(Indicated, in.unmarked(noon, 189)) {
			t.Errorf("%s: 188 right tags are %s, and 189 should be indicated", profile, got.Verdict)
		}
		e := testutil.Must(f.Examine(testPSID, data, f))
		if !e.Forged() || e.Named == nil || *e.Named != opened.Vehicle || e.Right.Len() != 188 {
			t.Errorf("%s: the frame does not lead to its handle's vehicle: %+v", profile, e)
		}
		// A receiver accepts only if all of its keys are among the right ones.
		reach := 1.0
		for i := range v2HeldKeys {
			reach *= float64(e.Right.Len()-i) / float64(256-i)
		}
		if twoFigures(reach) != twoFigures(2.4e-5) {
			t.Errorf("it passes %.3g of receivers", reach)
		}
		a := crowd(f, 100)
		a.expectReach(t, "with 188 right tags", 0, 0, func() []byte { return in.unmarked(noon, 188) })
		a.expectReach(t, "with all right", 1, 1, func() []byte { return in.unmarked(noon, 256) })

		list := NewBlacklist(f.params)
		testutil.Must(list.Add(opened.revoke(noon)))
		a.revoked = list.Index(in.Period())
		a.expectReach(t, "revoked, with a false mark", 0, 0, func() []byte { return in.unmarked(noon, 256) })
		a.expectReach(t, "revoked, with a false handle too", 0, 0, func() []byte { return in.fromNobody(noon) })
	}
}

func TestIndicatedNeverOverstatesTheCoalition(t *testing.T) {
	f := newFleet2(t, Compact, DefaultThreshold)
	a, victim, dice := crowd(f, 100), f.enrol(), rand.New(f.random)
	clone := newInsider(f.bytes, a.receivers[0]).study(victim.hear(1, noon))
	for units, indicated := range map[int]float64{1: 0, 8: 1, 32: 1} {
		expectRate(t, fmt.Sprintf("indicated by %d", units), indicated, 30, func(int) bool {
			got := testutil.Must(f.Trace(testPSID, newInsider(f.bytes, a.pick(dice, units)...).impersonate(clone, noon, nil), f))
			if n := f.params.UnitsNeeded(got.ValidTags); n > units || got.Verdict == Indicated && (n < 2 || got.Vehicle != victim.Vehicle) {
				t.Errorf("%d units made %+v, which is said to need %d", units, got, n)
			}
			return got.Verdict == Indicated
		})
	}
}

// Version 2's figures were worked out apart, in exact integers, by inclusion and exclusion.
func TestUnitsNeeded(t *testing.T) {
	for threshold, row := range map[int]map[int]int{
		0:  {0: 1, 5: 1, 6: 2, 8: 2, 9: 3, 16: 4},
		8:  {-1: 1, 188: 1, 189: 2, 256: 15, 999: 15},
		32: {622: 1, 623: 2, 1024: 103},
	} {
		for valid, want := range row {
			if got := (Params{Threshold: threshold}).UnitsNeeded(valid); got != want {
				t.Errorf("threshold %d, %d valid tags: got %d units, want %d", threshold, valid, got, want)
			}
		}
	}
}
