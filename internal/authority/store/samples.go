package store

import (
	"context"
	"fmt"
	"iter"
	"strings"
	"time"
)

// Points is how many steps of each length are kept.
const Points = 360

// Steps are the lengths of step at which the fleet's figures are kept, shortest first.
// They cover an hour, a day, seven and a half days, and thirty.
var Steps = []time.Duration{10 * time.Second, 4 * time.Minute, 30 * time.Minute, 2 * time.Hour}

// A Sample is one figure of one step.
type Sample struct {
	Start  time.Time
	Reason string // of drops; empty for the most vehicles that were online at once
	Amount uint64
}

// Online counts the vehicles that are online. The || keeps SQLite to the smaller index.
func (w FleetTx) Online(ctx context.Context, now time.Time) (int, error) {
	return column[int](w.tx.db.QueryRowContext(ctx,
		`SELECT COUNT(*) FROM vehicles WHERE replica <> 0 AND replica IN (SELECT id FROM replicas WHERE expires > $1) AND stage || '' = 'enrolled'`, now.UnixMilli()))
}

// Sample adds drops to the steps that hold a time, and raises their number online.
func (w FleetTx) Sample(ctx context.Context, at time.Time, online int, drops map[string]uint64) error {
	var rows []string
	var reasons []any
	add := func(reason string, amount uint64) {
		reasons = append(reasons, reason)
		for _, step := range Steps {
			rows = append(rows, fmt.Sprintf("(%d,%d,$%d,%d)", step.Milliseconds(), at.Truncate(step).UnixMilli(), len(reasons), min(amount, maxAmount)))
		}
	}
	add("", uint64(online))
	for reason, n := range drops {
		if n > 0 && reason != "" {
			add(reason, n)
		}
	}
	_, err := w.tx.exec(ctx, `INSERT INTO samples (step, at, reason, amount) VALUES `+strings.Join(rows, ",")+fmt.Sprintf(`
		ON CONFLICT (step, at, reason) DO UPDATE SET amount = CASE WHEN excluded.reason <> '' THEN samples.amount + excluded.amount ELSE excluded.amount END
		WHERE excluded.reason <> '' AND samples.amount < %d OR excluded.amount > samples.amount`, maxAmount), reasons...)
	return err
}

// maxAmount keeps the sums of false counts from overflowing.
const maxAmount uint64 = 1 << 50

// ExpireSamples keeps the last Points steps of each length.
func (w FleetTx) ExpireSamples(ctx context.Context, now time.Time) error {
	for _, step := range Steps {
		if _, err := w.tx.exec(ctx, `DELETE FROM samples WHERE step = $1 AND at < $2`, step.Milliseconds(), now.Add(-Points*step).UnixMilli()); err != nil {
			return err
		}
	}
	return nil
}

// Samples yields the figures of the steps that start from first to last.
func (s *Store) Samples(ctx context.Context, step time.Duration, first, last time.Time) iter.Seq2[Sample, error] {
	scan := func(r row) (s Sample, err error) { err = get(r, millis{&s.Start}, &s.Reason, &s.Amount); return }
	return each(ctx, s.db, scan, `SELECT at, reason, amount FROM samples WHERE step = $1 AND at BETWEEN $2 AND $3`, step.Milliseconds(), first.UnixMilli(), last.UnixMilli())
}
