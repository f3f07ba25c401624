package suspect

import (
	"context"
	"math"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

func version2(threshold int) pseudonym.Params {
	p := pseudonym.DefaultParams()
	p.Profile, p.Threshold = pseudonym.Compact, threshold
	return p
}

// randomSet has each of so many keys with a chance, and all those of base.
func randomSet(random *rand.Rand, keys int, chance float64, base pseudonym.KeySet) pseudonym.KeySet {
	for j := range keys {
		if random.Float64() < chance {
			base.Add(j)
		}
	}
	return base
}

func drawSet(random *rand.Rand, keys, held int) (set pseudonym.KeySet) {
	for set.Len() < held {
		set.Add(random.IntN(keys))
	}
	return set
}

func always(set pseudonym.KeySet) func(pseudonym.Vehicle) pseudonym.KeySet {
	return func(pseudonym.Vehicle) pseudonym.KeySet { return set }
}

// The bound on naming an innocent rests on this. With 4 keys of 16, every set can be tried.
func TestAFactorHasMeanOneWhateverTheFrames(t *testing.T) {
	random, e := rand.New(rand.NewPCG(1, 1)), newEarnings(16, 4)
	for range 200 {
		frames, common := make([]Frame, random.IntN(8)), randomSet(random, 16, random.Float64(), pseudonym.KeySet{})
		for i := range frames {
			frames[i].Right = randomSet(random, 16, random.Float64(), common)
		}
		f, sum, sets := e.factor(frames), 0.0, 0.0
		for held := range uint64(1 << 16) {
			if bits.OnesCount64(held) == 4 {
				sum, sets = sum+f.of(&pseudonym.KeySet{held}), sets+1
			}
		}
		if math.Abs(sum/sets-1) > 1e-12 {
			t.Fatalf("the mean is %v for %v", sum/sets, frames)
		}
	}
}

// plainEarning is the definition, in exact arithmetic.
func plainEarning(keys int, m, held pseudonym.KeySet) float64 {
	choose := func(n, k int) *big.Int { return new(big.Int).Binomial(int64(n), int64(k)) }
	power := func(x int) *big.Int { return new(big.Int).Exp(big.NewInt(3), big.NewInt(int64(x)), nil) }
	total, x := new(big.Int), 0
	for k := 0; k <= 32; k++ {
		sets := choose(m.Len(), k)
		total.Add(total, sets.Mul(sets, choose(keys-m.Len(), 32-k)).Mul(sets, power(k)))
	}
	for j := range keys {
		if m.Has(j) && held.Has(j) {
			x++
		}
	}
	earning, _ := new(big.Rat).SetFrac(new(big.Int).Mul(power(x), choose(keys, 32)), total).Float64()
	return earning
}

func TestTheFactorFollowsItsDefinition(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for _, threshold := range []int{8, 9, 32} {
		keys, _ := version2(threshold).TagKeys()
		for _, chance := range []float64{0, 0.3, 0.5, 0.7, 1} {
			held, frames := drawSet(random, keys, 32), make([]Frame, 10)
			a, weights, total := 0.0, make([]float64, keys), 0.0
			for i := range frames {
				right := randomSet(random, keys, chance, held)
				frames[i].Right, a = right, a+plainEarning(keys, right, held)/10
				weight := max(float64(right.Len())-float64(keys)/2, 0)
				total += weight
				for j := range keys {
					if right.Has(j) {
						weights[j] += weight
					}
				}
			}
			var m pseudonym.KeySet
			for j, weight := range weights {
				if weight/total > 0.7 {
					m.Add(j)
				}
			}
			want := (1 + a + plainEarning(keys, m, held)) / 3
			if got := newEarnings(keys, 32).factor(frames).of(&held); math.Abs(got/want-1) > 1e-9 {
				t.Errorf("threshold %d, chance %v: got %g, want %g", threshold, chance, got, want)
			}
		}
	}
}

// forged returns five frames from each reporter, all of them right on some keys.
func forged(random *rand.Rand, keys pseudonym.KeySet, reporters ...uint32) (frames []Frame) {
	for _, r := range reporters {
		for range MaxFrames {
			frames = append(frames, Frame{r, randomSet(random, 256, 0.5, keys)})
		}
	}
	return frames
}

// A unit that accepts a forgery, and whose application reports it, has chosen a frame
// that is right on all its own keys.
func TestAUnitsOwnReportsDoNotCountAgainstIt(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	s := NewScorer(version2(8), 1000)
	for n := range pseudonym.Period(5) {
		held := drawSet(random, 256, 32)
		s.Add(n, forged(random, held, 7), always(held))
	}
	for generation := range uint32(2) {
		if suspect, ok := s.Judge(pseudonym.Vehicle{Number: 7, Generation: generation + 1}); ok {
			t.Errorf("the reporter is named: %+v", suspect)
		}
	}
	if _, ok := s.Judge(pseudonym.Vehicle{Number: 8}); !ok {
		t.Error("another unit with the same keys is not named")
	}
}

// Whether a unit reports at all depends on its keys, so it must not decide who else is heard.
func TestAReporterIsJudgedAsIfItHadNotReported(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 4))
	held, others := drawSet(random, 256, 32), make([]uint32, MaxReporters+1)
	for i := range others {
		others[i] = uint32(100 + i)
	}
	silent := forged(random, held, others...)
	// With its own frames first, the last of the others finds no place.
	reporting := slices.Concat(forged(random, pseudonym.KeySet{}, 7), silent[:MaxReporters*MaxFrames])
	judge := func(frames []Frame) Suspect {
		s := NewScorer(version2(8), 1000)
		s.Add(1, frames, always(held))
		suspect, _ := s.Judge(pseudonym.Vehicle{Number: 7})
		return suspect
	}
	if a, b := judge(silent), judge(reporting); a.Strength != b.Strength || a.Strength < MinStrength || a.Reporters != MaxReporters || b.Frames != MaxReporters*MaxFrames {
		t.Errorf("silent: %+v\nreporting: %+v", a, b)
	}
}

func TestASuspectKeepsItsPeriodsAndStaysOne(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	s := NewScorer(version2(8), 100_000)
	var forging []pseudonym.Period
	for n := range pseudonym.Period(1000) {
		held, used := drawSet(random, 256, 32), pseudonym.KeySet{}
		if n >= 20 && n < 120 { // far more than a float64 could multiply up
			used, forging = held, append(forging, n)
		}
		s.Add(n, forged(random, used, 1, 2, 3), always(held))
	}
	suspect, ok := s.Judge(pseudonym.Vehicle{Number: 9})
	if !ok || suspect.Strength != 95 || suspect.Named > 21 || suspect.Reporters != 3 || suspect.Frames != 15*len(suspect.Periods) {
		t.Fatalf("got %v, %+v", ok, suspect)
	}
	if !slices.Equal(suspect.Periods, forging) {
		t.Errorf("the periods are %v", suspect.Periods)
	}
}

func TestScoringShowsProgressAndCanBeInterrupted(t *testing.T) {
	s, units := NewScorer(version2(8), 3000), make([]pseudonym.Vehicle, 3000)
	var shown []int
	testutil.Must(s.Suspects(t.Context(), units, func(done int) { shown = append(shown, done) }))
	if len(shown) != 3 || !slices.IsSorted(shown) || shown[2] != 3000 {
		t.Errorf("progress was %v", shown)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	testutil.WantErr(t, testutil.Err(s.Suspects(ctx, units, func(int) {})), context.Canceled)
}

func TestSupported(t *testing.T) {
	p := version2(8)
	testutil.OK(t, Supported(p))
	p.Profile = pseudonym.Bound
	testutil.WantText(t, Supported(p), "bound", "no tags")
	testutil.WantText(t, Supported(pseudonym.DefaultParams()), "version 1", "--protocol 2")
}

func TestFramesPastTheLimitsAreIgnored(t *testing.T) {
	random := rand.New(rand.NewPCG(6, 6))
	held, s := drawSet(random, 256, 32), NewScorer(version2(8), 1000)
	var frames []Frame
	for r := range uint32(50) {
		frames = append(frames, forged(random, held, r+10, r+10)...)
	}
	s.Add(1, frames, always(held))
	if suspect, _ := s.Judge(pseudonym.Vehicle{Number: 1}); suspect.Frames != MaxReporters*MaxFrames || suspect.Reporters != MaxReporters {
		t.Errorf("got %+v", suspect)
	}
}
