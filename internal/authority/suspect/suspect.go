// Package suspect finds the units whose tag keys made forged frames. A forged
// frame is right on the keys that its maker holds, and right on the others by
// chance, so a unit that keeps holding the right keys is a suspect.
//
// Each period multiplies a unit's score by a factor whose mean, over the sets of
// keys that the unit might have drawn, is 1 whatever the frames are. The score is
// a Shiryaev-Roberts statistic: in P periods an innocent unit's reaches A with a
// chance of at most P/A. The package does no I/O.
package suspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/pseudonym"
)

const (
	// MaxReporters is how many reporters' frames count in one period. A unit's own
	// are left out of its score, so one more reporter is kept to take its place.
	MaxReporters = 32
	// MaxFrames is how many frames count from one reporter in one period.
	MaxFrames = 5
	// MinStrength is the Strength at which a unit is a suspect.
	MinStrength = 6

	// maxScore prevents overflow, since one period can multiply a score by 10^15.
	// Lowering a score names no innocent.
	maxScore = 1e100
	// furtherEvidence is the score at which later periods count against a unit that
	// is already a suspect. It affects only the list of periods.
	furtherEvidence = 1e4
	// batch is how many units are scored between reports of progress.
	batch = 1024
)

// Supported returns why a fleet's forgeries cannot be traced to keys, or nil if they can.
func Supported(p pseudonym.Params) error {
	const instead = "; `aad report list` shows what has been reported"
	keys, _ := p.TagKeys()
	switch {
	case p.Version() == 1:
		return errors.New("this fleet uses protocol version 1, in which a forgery does not show whose keys made it, so there can be no suspects. " +
			"That takes a new fleet, from `aad init --protocol 2`" + instead)
	case keys == 0:
		return fmt.Errorf("this fleet's profile, %s, has no tags to show whose keys made a forgery, so there can be no suspects. "+
			"That takes a new fleet, with the guarded or compact profile"+instead, p.Profile)
	}
	return nil
}

// A Frame is one reporter's report of one forged frame.
type Frame struct {
	Reporter uint32           // its vehicle's number
	Right    pseudonym.KeySet // the keys whose tags are right
}

// A Suspect is a unit whose score has reached 10^MinStrength times the fleet's size.
type Suspect struct {
	pseudonym.Vehicle
	// Strength is the common logarithm of its highest score over the fleet's size.
	// In P periods, some innocent unit gets this far with a chance under P/10^Strength.
	Strength float64
	// Named is the period whose evidence first made it a suspect.
	Named pseudonym.Period
	// Periods are those that raised its score by more than chance explains.
	// Frames and Reporters count their evidence.
	Periods           []pseudonym.Period
	Frames, Reporters int
}

// A Scorer holds evidence, ready for scoring. Once the last Add has returned, it
// is safe for concurrent use.
type Scorer struct {
	earnings *earnings
	units    float64
	periods  []period
}

type period struct {
	number    pseudonym.Period
	held      func(pseudonym.Vehicle) pseudonym.KeySet
	frames    []Frame
	reporters []uint32 // in the order of their first frames
	common    *factor  // for the units that are not among the reporters
}

// NewScorer returns a Scorer with no evidence. The fleet must be Supported.
// units counts every generation of every vehicle.
func NewScorer(p pseudonym.Params, units int) *Scorer {
	return &Scorer{earnings: newEarnings(p.TagKeys()), units: float64(units)}
}

// Add takes the evidence of one period, which must be later than the last. The
// frames are in the order in which their reporters first reported, and held gives
// each unit's keys in that period. Frames past the limits are ignored.
func (s *Scorer) Add(n pseudonym.Period, frames []Frame, held func(pseudonym.Vehicle) pseudonym.KeySet) {
	p, given := period{number: n, held: held}, map[uint32]int{}
	for _, f := range frames {
		given[f.Reporter]++
		if given[f.Reporter] == 1 {
			p.reporters = append(p.reporters, f.Reporter)
		}
		if given[f.Reporter] <= MaxFrames {
			p.frames = append(p.frames, f)
		}
	}
	p.common = s.earnings.factor(p.evidenceOn(0)) // no vehicle has the number 0
	s.periods = append(s.periods, p)
}

// evidenceOn returns the frames that would count had a vehicle reported nothing.
// What a unit reports depends on its keys, and the evidence on it must not.
func (p *period) evidenceOn(vehicle uint32) []Frame {
	others := slices.DeleteFunc(slices.Clone(p.reporters), func(r uint32) bool { return r == vehicle })
	others = others[:min(len(others), MaxReporters)]
	return slices.DeleteFunc(slices.Clone(p.frames), func(f Frame) bool { return !slices.Contains(others, f.Reporter) })
}

// step returns a unit's score after one more period, and that period's factor.
func (s *Scorer) step(score float64, p *period, v pseudonym.Vehicle) (next, by float64) {
	f := p.common
	if slices.Contains(p.reporters, v.Number) {
		f = s.earnings.factor(p.evidenceOn(v.Number))
	}
	held := p.held(v)
	by = f.of(&held)
	return min((score+1)*by, maxScore), by
}

func (s *Scorer) threshold() float64 { return math.Pow10(MinStrength) * s.units }

// Judge reports whether a unit is a suspect. It stays one when later evidence, of
// another forger or of none, lowers its score.
func (s *Scorer) Judge(v pseudonym.Vehicle) (Suspect, bool) {
	var score, peak float64
	for i := range s.periods {
		score, _ = s.step(score, &s.periods[i], v)
		peak = max(peak, score)
	}
	if peak < s.threshold() {
		return Suspect{}, false
	}
	suspect := s.explain(v)
	suspect.Strength = math.Log10(peak / s.units)
	return suspect, true
}

// explain scores a suspect again, to find the periods that count against it. Chance
// raises any unit's score now and then, so rises count only once they add up: first
// to the threshold, and from then on, starting afresh, to furtherEvidence.
func (s *Scorer) explain(v pseudonym.Vehicle) Suspect {
	suspect, reporters := Suspect{Vehicle: v}, map[uint32]bool{}
	var score, by float64
	var rises []*period
	goal := s.threshold()
	for i := range s.periods {
		p := &s.periods[i]
		score, by = s.step(score, p, v)
		if by > 1 {
			rises = append(rises, p)
		}
		switch {
		case score <= 1:
			rises = nil
		case score >= goal:
			if suspect.Periods == nil {
				suspect.Named = p.number
			}
			for _, rise := range rises {
				suspect.Periods = append(suspect.Periods, rise.number)
				for _, f := range rise.evidenceOn(v.Number) {
					suspect.Frames++
					reporters[f.Reporter] = true
				}
			}
			rises, score, goal = nil, 0, furtherEvidence
		}
	}
	suspect.Reporters = len(reporters)
	return suspect
}

// Suspects judges units on every processor, and returns the strongest suspect
// first. It calls progress, one call at a time, with the number judged so far.
func (s *Scorer) Suspects(ctx context.Context, units []pseudonym.Vehicle, progress func(done int)) ([]Suspect, error) {
	var (
		workers  errgroup.Group
		mu       sync.Mutex
		suspects []Suspect
		done     int
	)
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for some := range slices.Chunk(units, batch) {
		workers.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			var found []Suspect
			for _, v := range some {
				if suspect, ok := s.Judge(v); ok {
					found = append(found, suspect)
				}
			}
			mu.Lock()
			defer mu.Unlock()
			suspects, done = append(suspects, found...), done+len(some)
			progress(done)
			return nil
		})
	}
	if err := workers.Wait(); err != nil {
		return nil, err
	}
	slices.SortFunc(suspects, func(a, b Suspect) int {
		return cmp.Or(cmp.Compare(b.Strength, a.Strength), cmp.Compare(a.Number, b.Number), cmp.Compare(a.Generation, b.Generation))
	})
	return suspects, nil
}
