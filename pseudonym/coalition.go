package pseudonym

import (
	"math"
	"slices"
)

// ForgeryChance is ForgeryChanceWith one opened unit.
func (p Params) ForgeryChance() float64 { return p.ForgeryChanceWith(1) }

// ForgeryChanceWith is the share of receivers that accept one frame forged, in
// the best way known, with the keys of some opened units taken at random.
func (p Params) ForgeryChanceWith(units int) float64 {
	switch {
	case units < 1:
		return 0 // vno needs a unit's keys
	case !p.Profile.hasTags():
		return 1 // a square passes Basic, and a cloned share passes Bound
	}
	t := p.tags()
	wrong := t.guess(t.held)
	for range units {
		wrong.addUnit()
	}
	return min(1, wrong.chance[0])
}

// UnitsNeeded returns how many opened units it takes to make so many of a frame's
// tags valid under another vehicle's handle. In version 2 that is the smallest
// coalition, taken at random, that does so with a chance above 2⁻³⁰.
func (p Params) UnitsNeeded(validTags int) int { return p.unitsNeeded(validTags, math.MaxInt) }

// unitsNeeded stops counting at limit.
func (p Params) unitsNeeded(validTags, limit int) int {
	t := p.tags()
	validTags = min(max(validTags, 0), t.keys)
	if p.Version() == 1 {
		// One unit guesses a fifth tag once in 5,462 reports, and two once in 65 million.
		if validTags <= t.held+1 {
			return 1
		}
		return min(limit, (validTags+t.held-1)/t.held)
	}
	wrong := t.guess(t.keys)
	for units := 1; units < limit; units++ {
		wrong.addUnit()
		reached := 0.0
		for _, chance := range wrong.chance[:t.keys-validTags+1] {
			reached += chance
		}
		if reached > 0x1p-30 {
			return units
		}
	}
	return limit
}

// wrongTags is the distribution of how many of some tags a forger gets wrong.
type wrongTags struct {
	tagScheme
	chance []float64   // by the number that are wrong
	choose [][]float64 // [n][k], for n up to keys and k up to held
}

// guess starts with a forger that has no tag keys, and guesses count tags.
func (t tagScheme) guess(count int) *wrongTags {
	w := &wrongTags{tagScheme: t, chance: make([]float64, count+1)}
	w.chance[0] = 1
	right := math.Exp2(-float64(t.bits))
	for guessed := range count {
		for n := guessed; n >= 0; n-- {
			w.chance[n+1] += w.chance[n] * (1 - right)
			w.chance[n] *= right
		}
	}
	w.choose = slices.Collect(slices.Chunk(make([]float64, (t.keys+1)*(t.held+1)), t.held+1))
	for n, row := range w.choose {
		row[0] = 1
		for k := 1; k <= min(n, t.held); k++ {
			row[k] = w.choose[n-1][k-1] + w.choose[n-1][k]
		}
	}
	return w
}

// addUnit gives the forger one more unit's keys, which put some wrong tags right.
func (w *wrongTags) addUnit() {
	sets := w.choose[w.keys][w.held]
	for n, chance := range w.chance {
		w.chance[n] = 0
		for fixed := range min(n, w.held) + 1 {
			w.chance[n-fixed] += chance * (w.choose[n][fixed] * w.choose[w.keys-n][w.held-fixed] / sets)
		}
	}
}
