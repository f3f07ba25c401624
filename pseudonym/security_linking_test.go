package pseudonym

import (
	"math/big"
	"testing"
)

// crossRatio finds the cross-ratio of the first four xs of nine shares, from the
// shares alone. Each term of a share has degree 6 in x, so nine shares obey two
// linear relations, and the quotient of those is a Möbius map of x.
func crossRatio(shares []poly, m *big.Int) *big.Int {
	rows := make([][]*big.Int, 1+len(shares[0]))
	for _, share := range shares {
		for i, term := range append(poly{big.NewInt(1)}, share...) {
			rows[i] = append(rows[i], new(big.Int).Set(term))
		}
	}
	over := func(a, b *big.Int) *big.Int {
		q := new(big.Int).ModInverse(new(big.Int).Mod(b, m), m)
		return q.Mod(q.Mul(q, a), m)
	}
	var z []*big.Int
	for _, row := range eliminate(rows, m)[:4] {
		z = append(z, over(row[7], row[8]))
	}
	side := func(i int) *big.Int { return over(new(big.Int).Sub(z[i], z[2]), new(big.Int).Sub(z[i], z[3])) }
	return over(side(0), side(1))
}

func TestSharesLinkPeriodsOnlyIfTheTidLasts(t *testing.T) {
	for _, profile := range []Profile{Basic, Bound, Guarded} {
		f := newFleet(t, profile)
		spy, road := f.enrol(), make([]*unit, 9)
		for i := range road {
			road[i] = f.enrol()
		}
		var issued, lasting []*big.Int
		for _, tick := range []Tick{noon, noon + ticks(f.params.Period)} {
			in := openUnits(tick, spy)
			g, k := f.polynomials(in.Period())
			var cloned, ifLasting []poly
			for _, u := range road {
				cloned = append(cloned, in.cloneShare(u.hear(9, tick)))
				ifLasting = append(ifLasting, f.share(g, k, f.powers(f.tid(u.Vehicle, f.params.PeriodOf(noon)))))
			}
			issued = append(issued, crossRatio(cloned, in.modulus))
			lasting = append(lasting, crossRatio(ifLasting, in.modulus))
		}
		if issued[0].Cmp(lasting[0]) != 0 || lasting[0].Cmp(lasting[1]) != 0 {
			t.Errorf("%s: the cross-ratio does not recognise vehicles whose tids last", profile)
		}
		if issued[0].Cmp(issued[1]) == 0 {
			t.Errorf("%s: the cross-ratio recognises vehicles in the next period", profile)
		}
	}
}

func TestOneUnitLinksFrames(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		spy, target, other := f.enrol(), f.enrol(), f.enrol()
		seen := openUnits(noon, spy).study(target.hear(9, noon))
		start, period := f.params.PeriodStart(f.params.PeriodOf(noon)), ticks(f.params.Period)
		measure := func(what string, want float64, sender *unit, from, span Tick) {
			trials := f.samples(100)
			expectRate(t, what, want, trials, func(i int) bool {
				tick := from + span*Tick(i)/Tick(trials)
				return openUnits(tick, spy).recognises(seen, sender.seal(nil, tick))
			})
		}
		measure("in the same period", 1, target, start, period)
		measure("another vehicle mistaken for it", 0, other, start, period)
		measure("in later periods", 0, target, start+period, 10*period)
		measure("in earlier periods", 0, target, start-10*period, 10*period)
	})
}
