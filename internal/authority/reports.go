package authority

import (
	"context"
	"iter"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
)

// ReportGroups yields the reports summed up by vehicle and generation.
func (s *Service) ReportGroups(ctx context.Context) iter.Seq2[store.ReportGroup, error] {
	return s.store.ReportGroups(ctx)
}

// Reports yields the reports that traced to a vehicle, or with no name the untraceable ones.
func (s *Service) Reports(ctx context.Context, name string) iter.Seq2[store.Report, error] {
	return about(ctx, s, name, func(number uint32) iter.Seq2[store.Report, error] { return s.store.Reports(ctx, number) })
}

// Audit yields the audit log from a time on: one vehicle's part, or with no name all of it.
func (s *Service) Audit(ctx context.Context, name string, since time.Time) iter.Seq2[store.Event, error] {
	return about(ctx, s, name, func(number uint32) iter.Seq2[store.Event, error] { return s.store.Events(ctx, number, since) })
}

// about runs a query with a vehicle's number, or with zero if there is no name.
func about[T any](ctx context.Context, s *Service, name string, query func(uint32) iter.Seq2[T, error]) iter.Seq2[T, error] {
	if name == "" {
		return query(0)
	}
	v, err := byName(ctx, s.store.Reader, name)
	if err != nil {
		return func(yield func(T, error) bool) { yield(*new(T), err) }
	}
	return query(v.Number)
}
