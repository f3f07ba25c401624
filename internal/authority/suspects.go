package authority

import (
	"context"
	"iter"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/authority/suspect"
	"github.com/v2vauth/obud/pseudonym"
)

// DefaultSuspectPeriods is a day of unbroken forgery at the default period.
const DefaultSuspectPeriods = 288

// A Suspect is one generation of a vehicle whose keys made reported forgeries.
type Suspect struct {
	Vehicle    string  `json:"vehicle"`
	Generation uint32  `json:"generation"`
	Revoked    bool    `json:"revoked"`
	Strength   float64 `json:"strength"` // see suspect.Suspect
	// Periods holds the start of each period whose evidence counts against it, and
	// Named that of the one that made it a suspect.
	Periods   []time.Time `json:"periods"`
	Named     time.Time   `json:"named"`
	Reports   int         `json:"reports"`
	Reporters int         `json:"reporters"`
}

// An Inquiry is the result of scoring the fleet.
type Inquiry struct {
	Suspects []Suspect // the strongest first
	// Scored counts the periods whose evidence was used, and Older those before them.
	Scored, Older int
}

// Suspects scores every generation of every vehicle on the latest periods that have
// evidence, up to a number of them. progress may be called from any goroutine, but
// never from two at once.
func (s *Service) Suspects(ctx context.Context, mostPeriods int, progress func(done, total int)) (Inquiry, error) {
	if err := suspect.Supported(s.params); err != nil {
		return Inquiry{}, err
	}
	periods, err := store.Collect(s.store.Evidence().Periods(ctx))
	if err != nil || len(periods) == 0 {
		return Inquiry{}, err
	}
	inquiry := Inquiry{Scored: min(len(periods), mostPeriods), Older: max(len(periods)-mostPeriods, 0)}
	size, err := s.store.FleetSize(ctx)
	if err != nil {
		return Inquiry{}, err
	}
	units := make([]pseudonym.Vehicle, 0, size)
	for v, err := range s.store.Evidence().Units(ctx) {
		if err != nil {
			return Inquiry{}, err
		}
		units = append(units, v.Scheme())
		if len(units)%addBatch == 0 {
			progress(0, int(size))
		}
	}
	scorer := suspect.NewScorer(s.params, len(units))
	for _, n := range periods[inquiry.Older:] {
		var frames []suspect.Frame
		for e, err := range s.store.Evidence().Of(ctx, n) {
			if err != nil {
				return Inquiry{}, err
			}
			frames = append(frames, suspect.Frame{Reporter: e.Reporter, Right: e.Right})
		}
		scorer.Add(n, frames, s.issuer.KeySets(n))
	}
	found, err := scorer.Suspects(ctx, units, func(done int) { progress(done, len(units)) })
	for _, f := range found {
		described, err := s.describeSuspect(ctx, f)
		if err != nil {
			return Inquiry{}, err
		}
		inquiry.Suspects = append(inquiry.Suspects, described)
	}
	return inquiry, err
}

func (s *Service) describeSuspect(ctx context.Context, f suspect.Suspect) (Suspect, error) {
	out := Suspect{Generation: f.Generation, Strength: f.Strength, Named: s.params.PeriodStart(f.Named).Time(), Reports: f.Frames, Reporters: f.Reporters}
	for _, n := range f.Periods {
		out.Periods = append(out.Periods, s.params.PeriodStart(n).Time())
	}
	generations, err := store.Collect(s.store.ByNumber(ctx, f.Number))
	for _, v := range generations {
		if v.Generation == f.Generation {
			out.Vehicle, out.Revoked = v.Name, !v.Revoked.IsZero()
		}
	}
	return out, err
}

// Leads yields the vehicles whose handles are on frames with false marks.
func (s *Service) Leads(ctx context.Context) iter.Seq2[store.Lead, error] {
	if err := suspect.Supported(s.params); err != nil {
		return func(yield func(store.Lead, error) bool) { yield(store.Lead{}, err) }
	}
	return s.store.Evidence().Leads(ctx)
}
