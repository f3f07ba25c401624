package pseudonym

import (
	"math/big"

	"github.com/v2vauth/obud/internal/arith"
)

// A Verdict says how surely a frame came from a vehicle. It does not say that
// the frame was harmful: every honest frame is Proven.
type Verdict string

// The verdicts.
const (
	// Proven means that the mark is valid, and its seed unpublished.
	Proven Verdict = "proven"
	// Indicated means that more tags are valid than one unit could make: the
	// vehicle sent it, or someone with the keys of [Params.UnitsNeeded] units did.
	Indicated   Verdict = "indicated"
	Untraceable Verdict = "untraceable"
)

// A Record is a Vehicle with what has been published of it.
type Record struct {
	Vehicle
	Revoked     bool
	RevokedFrom Period // the First of its blacklist entry, even after that expires
}

func (r Record) published(n Period) bool { return r.Revoked && n >= r.RevokedFrom }

// A Directory looks up vehicles by index. It returns every generation that
// matches, and nothing, with no error, if none does.
type Directory interface {
	ByNumber(uint32) ([]Record, error)
	ByLocator(Locator) ([]Record, error)
}

// A Finding is the result of tracing a frame.
type Finding struct {
	Verdict Verdict
	Vehicle Vehicle // zero if Untraceable
	Tick    Tick
	Eno     Eno

	// ValidTags counts the tags, out of [Params.TagKeys], that are the vehicle's.
	ValidTags int
	// Intact says that every byte is as the vehicle's own keys would make it. If
	// not, the vehicle sent the message, but it or another insider changed the
	// trailer.
	Intact bool
}

// Trace finds the sender of a sealed message, with no scan of the fleet: by
// serial if it has tags, and by root finding if that proves nothing and it has a
// residue. Its only errors are the directory's, and a message that Split refuses.
func (is *Issuer) Trace(psid uint32, data []byte, dir Directory) (Finding, error) {
	p := is.params
	r, err := is.read(psid, data)
	if err != nil {
		return Finding{}, err
	}
	e := tracer{reported: r}
	if p.Profile.hasResidue() {
		y := make([]byte, len(e.Residue))
		e.eno.expandInto(y)
		e.y = new(big.Int).SetBytes(y)
		e.g, e.k = is.polynomials(e.period)
	}

	best := Finding{Verdict: Untraceable, Tick: e.Tick, Eno: e.eno}
	weigh := func(records []Record, err error) error {
		for _, r := range records {
			if f := e.against(r); f.Verdict == Proven || f.Verdict == Indicated && best.Verdict != Proven {
				best = f
			}
		}
		return err
	}
	if p.Profile.hasTags() {
		if err := weigh(dir.ByNumber(e.claimedNumber())); err != nil {
			return Finding{}, err
		}
	}
	if p.Profile.hasResidue() && best.Verdict != Proven {
		for _, root := range e.roots() {
			l, ok := is.locate(is.field.Bytes(root), e.period)
			if !ok {
				continue
			}
			if err := weigh(dir.ByLocator(l)); err != nil {
				return Finding{}, err
			}
		}
	}
	return best, nil
}

// A tracer is a reported frame with its y and its period's polynomials.
type tracer struct {
	*reported
	y *big.Int
	g []poly
	k poly
}

// roots solves G(x, eno) = ±√(residue + K(eno)) modulo the first prime.
func (e *tracer) roots() []arith.Elem {
	f := rootFinder{e.field, e.primes[0]}
	g := make([]arith.Elem, len(e.g))
	for i := range g {
		g[i] = f.Reduce(e.g[i].at(e.y, f.p).Bytes())
	}
	square := new(big.Int).SetBytes(e.Residue)
	if square.ModSqrt(square.Add(square, e.k.at(e.y, f.p)), f.p) == nil {
		return nil
	}
	plus := []arith.Elem{f.Reduce(square.Bytes())}
	return append(f.roots(f.sub(g, plus)), f.roots(f.sub(g, f.sub(nil, plus)))...)
}

// against judges the frame as one vehicle's.
func (e *tracer) against(r Record) Finding {
	f := Finding{Verdict: Untraceable, Vehicle: r.Vehicle, Tick: e.Tick, Eno: e.eno}
	named, marked := e.bears(r.Vehicle)
	if named {
		f.ValidTags = e.right.Len()
	}
	keys, _ := e.params.TagKeys()
	f.Intact = marked && e.vnoHolds && f.ValidTags == keys
	if e.params.Profile.hasResidue() {
		own := e.share(e.g, e.k, e.powers(e.tid(r.Vehicle, e.period))).at(e.y, e.modulus)
		f.Intact = f.Intact && equal(own.FillBytes(make([]byte, len(e.Residue))), e.Residue)
	}

	switch {
	case marked && !r.published(e.period):
		f.Verdict = Proven
	case named && e.params.unitsNeeded(f.ValidTags, 2) == 2:
		f.Verdict = Indicated
	}
	return f
}
