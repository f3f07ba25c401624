package authority

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
)

// Series is the fleet's recent past, in equal steps.
type Series struct {
	AsOf    time.Time     `json:"as_of"`
	Step    time.Duration `json:"step_ns"`
	Reasons []string      `json:"reasons"` // most dropped first
	Points  []Point       `json:"points"`  // oldest first; the last is still in progress
}

// A Point is one step.
type Point struct {
	Time   time.Time         `json:"time"`            // its start
	Online *int              `json:"online"`          // the most at once; nil if no aad was running
	Drops  map[string]uint64 `json:"drops,omitempty"` // as units told them during the step
}

// Series returns the last span, of at most 30 days, in at most 360 steps.
func (f Fleet) Series(ctx context.Context, span time.Duration) (Series, error) {
	tier := slices.IndexFunc(store.Steps, func(step time.Duration) bool { return span <= store.Points*step })
	if span <= 0 || tier < 0 {
		return Series{}, fmt.Errorf("%w: the span must be above zero, and at most %v", ErrBadQuery, store.Points*slices.Max(store.Steps))
	}
	step := store.Steps[tier]
	s := Series{AsOf: time.Now().UTC().Truncate(time.Millisecond), Step: step, Points: make([]Point, (span+step-1)/step)}
	last := s.AsOf.Truncate(step)
	first := last.Add(-time.Duration(len(s.Points)-1) * step)
	for i := range s.Points {
		s.Points[i].Time = first.Add(time.Duration(i) * step)
	}
	totals := make(map[string]uint64)
	for sample, err := range f.s.store.Samples(ctx, step, first, last) {
		if err != nil {
			return Series{}, err
		}
		p := &s.Points[sample.Start.Sub(first)/step]
		switch {
		case sample.Reason == "":
			p.Online = new(int(sample.Amount))
			continue
		case p.Drops == nil:
			p.Drops = make(map[string]uint64)
		}
		p.Drops[sample.Reason] = sample.Amount
		totals[sample.Reason] += sample.Amount
	}
	s.Reasons = slices.AppendSeq([]string{}, maps.Keys(totals))
	slices.SortFunc(s.Reasons, func(a, b string) int { return cmp.Or(cmp.Compare(totals[b], totals[a]), cmp.Compare(a, b)) })
	return s, nil
}
