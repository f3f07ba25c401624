package suspect

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

var full = flag.Bool("full", false, "score the whole fleet in every run, and measure the table of docs/suspects.md")

const (
	fleetSize   = 100_000
	reporters   = 5
	psid        = 0x20
	firstPeriod = pseudonym.Period(7_000_000)
	keys        = 256
)

// A fleet has real keys. Runs differ in their coalition, reporters and frames.
type fleet struct {
	*pseudonym.Issuer
	units []pseudonym.Vehicle
}

var theFleet = sync.OnceValue(func() fleet {
	random := rand.NewChaCha8([32]byte{11})
	f := fleet{testutil.Must(pseudonym.NewIssuer(version2(8), random)), make([]pseudonym.Vehicle, fleetSize)}
	for i := range f.units {
		f.units[i] = pseudonym.Vehicle{Number: uint32(i + 1), Generation: 1, Held: 0xF}
		testutil.Must(random.Read(f.units[i].PID[:]))
	}
	return f
})

func (f fleet) ByNumber(n uint32) ([]pseudonym.Record, error) {
	if n < 1 || n > fleetSize {
		return nil, nil
	}
	return []pseudonym.Record{{Vehicle: f.units[n-1]}}, nil
}

func (f fleet) ByLocator(pseudonym.Locator) ([]pseudonym.Record, error) { return nil, nil }

func (f fleet) card(v pseudonym.Vehicle, n pseudonym.Period) *pseudonym.Credential {
	return testutil.Must(f.Credentials(v, n, 1))[0]
}

// A strategy is called once a period, with the coalition's keys. What it returns
// plans each frame.
type strategy struct {
	name  string
	plans func(random *rand.Rand, held pseudonym.KeySet) func() forge.Plan
}

func half(random *rand.Rand, of pseudonym.KeySet) *pseudonym.KeySet {
	var set pseudonym.KeySet
	for set.Len() < of.Len()/2 {
		if j := random.IntN(keys); of.Has(j) {
			set.Add(j)
		}
	}
	return &set
}

// mixed follows a plan in some share of the frames, and otherwise uses every key.
func mixed(share float64, plan func(*rand.Rand) forge.Plan) func(*rand.Rand, pseudonym.KeySet) func() forge.Plan {
	return func(random *rand.Rand, _ pseudonym.KeySet) func() forge.Plan {
		return func() forge.Plan {
			if random.Float64() < share {
				return plan(random)
			}
			return forge.Plan{}
		}
	}
}

var strategies = []strategy{
	{"uses all its keys", mixed(0, nil)},
	{"uses half, varied by frame", func(random *rand.Rand, held pseudonym.KeySet) func() forge.Plan {
		return func() forge.Plan { return forge.Plan{Use: half(random, held)} }
	}},
	{"uses half, fixed for the period", func(random *rand.Rand, held pseudonym.KeySet) func() forge.Plan {
		use := half(random, held)
		return func() forge.Plan { return forge.Plan{Use: use} }
	}},
	{"is wrong on purpose in two frames of three", mixed(2.0/3, func(*rand.Rand) forge.Plan { return forge.Plan{Wrong: true} })},
	{"sends 90% junk", mixed(0.9, func(*rand.Rand) forge.Plan { return forge.Plan{Use: new(pseudonym.KeySet)} })},
	// A decoy has as many right tags as it can, to outweigh the forgeries, while
	// still failing at nearly every receiver, to be reported.
	{"sends 90% decoys under its own handle", mixed(0.9, func(random *rand.Rand) forge.Plan {
		return forge.Plan{Own: true, Use: new(randomSet(random, keys, 0.75, pseudonym.KeySet{}))}
	})},
}

// A run is one coalition's campaign.
type run struct {
	fleet
	*Scorer
	random               *rand.Rand
	strategy             strategy
	coalition, reporters []pseudonym.Vehicle
}

func newRun(s strategy, units, seed int) *run {
	r := &run{fleet: theFleet(), strategy: s, random: rand.New(rand.NewPCG(uint64(units), uint64(seed)))}
	r.Scorer = NewScorer(r.Params(), fleetSize)
	var drawn []pseudonym.Vehicle
	for len(drawn) < units+reporters {
		if v := r.fleet.units[r.random.IntN(fleetSize)]; !slices.Contains(drawn, v) {
			drawn = append(drawn, v)
		}
	}
	r.coalition, r.reporters = drawn[:units], drawn[units:]
	return r
}

// forgeOnePeriod has each reporter verify forgeries until it has dropped five, and
// the authority examine those. A reporter whose keys the coalition holds drops none.
func (r *run) forgeOnePeriod() {
	n := firstPeriod + pseudonym.Period(len(r.periods))
	var cards []*pseudonym.Credential
	for _, v := range r.coalition {
		cards = append(cards, r.card(v, n))
	}
	forger, now := testutil.Must(forge.Open(cards...)), r.Params().PeriodStart(n)
	plan := r.strategy.plans(r.random, forger.Keys())
	var frames []Frame
	for _, reporter := range r.reporters {
		own := testutil.Must(pseudonym.NewKeys(r.card(reporter, n)))
		verifier := pseudonym.NewVerifier(r.Params(), func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return own, nil })
		for dropped, tries := 0, 0; dropped < MaxFrames && tries < 100; tries++ {
			data := forger.Forge(psid, []byte("forged"), now, plan(), r.random)
			_, reason := verifier.Verify(psid, data, now)
			if reason == pseudonym.Accepted {
				continue
			}
			e := testutil.Must(r.Examine(psid, data, r.fleet))
			if reason != pseudonym.BadTags || !e.Forged() {
				panic(fmt.Sprintf("a forgery is dropped as %s, and examined as %+v", reason, e))
			}
			frames, dropped = append(frames, Frame{reporter.Number, e.Right}), dropped+1
		}
	}
	r.Add(n, frames, r.KeySets(n))
}

// untilNamed returns how many periods it takes to name one of the coalition, or
// one more than the limit.
func (r *run) untilNamed(limit int) int {
	for len(r.periods) < limit {
		r.forgeOnePeriod()
		if slices.ContainsFunc(r.coalition, func(v pseudonym.Vehicle) bool { _, ok := r.Judge(v); return ok }) {
			return len(r.periods)
		}
	}
	return limit + 1
}

// namesOnlyTheGuilty scores the whole fleet, and returns the number of suspects.
func (r *run) namesOnlyTheGuilty(t *testing.T) int {
	t.Helper()
	suspects := testutil.Must(r.Suspects(t.Context(), r.fleet.units, func(int) {}))
	for _, s := range suspects {
		if !slices.Contains(r.coalition, s.Vehicle) {
			t.Errorf("vehicle %d is innocent, and named with strength %.1f", s.Number, s.Strength)
		}
	}
	return len(suspects)
}

// Every run judges the coalition against the threshold of the whole fleet. The rest
// of the fleet is scored in the first run of each case, up to the period that names
// a suspect; with -full, in every run and for every period.
func TestForgersAreNamedAndNobodyElse(t *testing.T) {
	try := func(s strategy, units, limit int) {
		t.Run(fmt.Sprint(units, " ", s.name), func(t *testing.T) {
			var took []int
			for seed := range 10 {
				r := newRun(s, units, seed)
				took = append(took, r.untilNamed(limit))
				for *full && len(r.periods) < limit {
					r.forgeOnePeriod()
				}
				if (*full || seed == 0) && r.namesOnlyTheGuilty(t) == 0 && took[seed] <= limit {
					t.Error("scoring the whole fleet misses the suspect")
				}
			}
			slices.Sort(took)
			t.Logf("periods until one is named: %v", took)
			if took[8] > limit {
				t.Errorf("fewer than 9 runs of 10 name a suspect within %d periods", limit)
			}
		})
	}
	for _, s := range strategies {
		for units := 1; units <= 4; units++ {
			try(s, units, 10)
		}
	}
	try(strategies[0], 8, 5)
}

// TestTable prints the table of docs/suspects.md, and checks the same targets on ten times the runs.
func TestTable(t *testing.T) {
	if !*full {
		t.Skip("needs -full")
	}
	const limit = 100
	for i, s := range strategies {
		row := "| " + s.name + " |"
		for _, units := range []int{1, 2, 4, 8, 16} {
			took := make([]int, 100)
			if units == 16 {
				took = took[:10]
			}
			for seed := range took {
				took[seed] = newRun(s, units, seed).untilNamed(limit)
			}
			slices.Sort(took)
			most := took[len(took)*9/10-1]
			row += fmt.Sprintf(" %d (%d) |", took[len(took)/2], most)
			if units <= 4 && most > 10 || units == 8 && i == 0 && most > 5 {
				t.Errorf("%d units, %s: 9 runs of 10 take up to %d periods", units, s.name, most)
			}
		}
		t.Log(row)
	}
}

// BenchmarkPeriod scores 100,000 units on one period's evidence from five reporters.
func BenchmarkPeriod(b *testing.B) {
	r := newRun(strategies[0], 1, 0)
	r.forgeOnePeriod()
	for b.Loop() {
		if suspects := testutil.Must(r.Suspects(b.Context(), r.fleet.units, func(int) {})); len(suspects) != 1 {
			b.Fatalf("%d suspects", len(suspects))
		}
	}
}
