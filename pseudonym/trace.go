package pseudonym

import (
	"fmt"
	"math/big"

	"github.com/v2vauth/obud/internal/arith"
	"github.com/v2vauth/obud/internal/format/fields"
)

// A Verdict says how surely a frame came from a vehicle. It does not say that
// the frame was harmful: every honest frame is Proven.
type Verdict string

// The verdicts.
const (
	// Proven means that the mark is valid, and its seed unpublished.
	Proven Verdict = "proven"
	// Indicated means that more tags are valid than one unit could make: the
	// vehicle sent it, or someone with the keys of ValidTags/4 units did.
	Indicated   Verdict = "indicated"
	Untraceable Verdict = "untraceable"
)

// indicatedTags is two more than a unit holds. One more would not do: a unit
// guesses a fifth tag once in 5,462 reports, and two once in 65 million.
const indicatedTags = heldTags + 2

// A Record is a Vehicle with what has been published of it.
type Record struct {
	Vehicle
	Revoked     bool
	RevokedFrom Period // the First of its blacklist entry, even after that expires
}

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

	// ValidTags counts the tags, out of 16, that are the vehicle's.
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
	s, reason := p.Split(data)
	if reason != Accepted {
		return Finding{}, fmt.Errorf("this is not a frame sealed for this fleet (%s)", reason)
	}
	e := evidence{Issuer: is, Sealed: s, period: p.PeriodOf(s.Tick)}
	step := newStepKeys(is.t(p.StepOf(s.Tick)), p.Profile)
	var t transcript
	copy(t.start(&step, psid), data)
	vno := t.vno(&step, len(data))
	e.eno, e.vnoHolds = t.eno(len(s.Payload)), equal(vno[:], s.Vno)
	if p.Profile.hasResidue() {
		y := make([]byte, len(s.Residue))
		e.eno.expandInto(y)
		e.y = new(big.Int).SetBytes(y)
		e.g, e.k = is.polynomials(e.period)
	}

	best := Finding{Verdict: Untraceable, Tick: s.Tick, Eno: e.eno}
	weigh := func(records []Record, err error) error {
		for _, r := range records {
			if f := e.against(r); f.Verdict == Proven || f.Verdict == Indicated && best.Verdict != Proven {
				best = f
			}
		}
		return err
	}
	if p.Profile.hasTags() {
		e.claimed = e.eno.mask(&step, handle(s.Handle))
		plain := is.maskSerial(e.period, e.claimed)
		if err := weigh(dir.ByNumber(uint32(fields.Uint(plain[linkSize:])))); err != nil {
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

// evidence is a frame with all that the authority derives from it.
type evidence struct {
	*Issuer
	Sealed
	period   Period
	eno      Eno
	vnoHolds bool
	claimed  handle
	y        *big.Int
	g        []poly
	k        poly
}

// roots solves G(x, eno) = ±√(residue + K(eno)) modulo the first prime.
func (e *evidence) roots() []arith.Elem {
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
func (e *evidence) against(r Record) Finding {
	f := Finding{Verdict: Untraceable, Vehicle: r.Vehicle, Tick: e.Tick, Eno: e.eno}
	_, markKey, link := e.seed(r.Vehicle, e.period).open()
	mark := e.eno.mark(&markKey)
	marked := equal(mark[:], e.Mark)
	f.Intact = marked && e.vnoHolds

	if e.params.Profile.hasTags() {
		if own := e.handle(r.Vehicle, e.period, link); equal(own[:], e.claimed[:]) {
			f.ValidTags = e.validTags()
		}
		f.Intact = f.Intact && f.ValidTags == tagCount
	}
	if e.params.Profile.hasResidue() {
		own := e.share(e.g, e.k, e.powers(e.tid(r.Vehicle, e.period))).at(e.y, e.modulus)
		f.Intact = f.Intact && equal(own.FillBytes(make([]byte, len(e.Residue))), e.Residue)
	}

	switch published := r.Revoked && e.period >= r.RevokedFrom; {
	case marked && !published:
		f.Verdict = Proven
	case f.ValidTags >= indicatedTags:
		f.Verdict = Indicated
	}
	return f
}

func (e *evidence) validTags() (valid int) {
	d := e.digest(&e.eno)
	for j, tagKey := range e.tagKeys(e.period) {
		if key := e.claimed.senderKey(&tagKey); d.tag(&key) == e.tag(j) {
			valid++
		}
	}
	return valid
}
