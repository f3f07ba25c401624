package store

import (
	"context"
	"fmt"
	"iter"
	"math"
	"strings"
	"time"
)

const browseSchema = `
CREATE INDEX reports_open_by_id ON reports (id) WHERE handled IS NULL;
CREATE INDEX reports_open_by_sender ON reports (vehicle, id) WHERE handled IS NULL;
CREATE INDEX reports_open_of_applications ON reports (vehicle, id) WHERE handled IS NULL AND automatic = 0;
CREATE INDEX reports_open_by_kind ON reports (automatic, id) WHERE handled IS NULL;
CREATE INDEX audit_acts_by_vehicle ON audit (vehicle, id) WHERE action <> 'trace';
`

// Browser reads long tables a page at a time. Each filter has an index, and a page
// starts at an id, so it costs the same however deep it is.
type Browser struct{ db querier }

// Browse returns the paged queries.
func (s *Store) Browse() Browser { return Browser(s.Reader) }

// Page selects up to Limit rows, newest first, with ids under Before. Zero is before nothing.
type Page struct {
	Before int64
	Limit  int
}

// conditions builds a WHERE clause.
type conditions struct {
	terms []string
	args  []any
}

// add appends a term, in which each ? stands for the next of args.
func (c *conditions) add(term string, args ...any) {
	for _, arg := range args {
		c.args = append(c.args, arg)
		term = strings.Replace(term, "?", fmt.Sprint("$", len(c.args)), 1)
	}
	c.terms = append(c.terms, term)
}

// page ends the clause, and returns it with the order and the limit.
func (c *conditions) page(id string, p Page) string {
	if p.Before == 0 {
		p.Before = math.MaxInt64
	}
	c.add(id+` < ? ORDER BY `+id+` DESC LIMIT ?`, p.Before, p.Limit)
	return strings.Join(c.terms, " AND ")
}

// ReportFilter selects reports. Its zero value selects all.
type ReportFilter struct {
	Sender       *uint32 // zero for the untraceable
	Open         bool    // not marked as handled
	Applications bool    // not automatic
}

// Reports yields a page of reports.
func (b Browser) Reports(ctx context.Context, f ReportFilter, p Page) iter.Seq2[Report, error] {
	var where conditions
	if f.Sender != nil {
		where.add(`vehicle = ?`, *f.Sender)
	}
	if f.Open {
		where.add(`handled IS NULL`)
	}
	if f.Applications {
		where.add(`automatic = 0`)
	}
	page := where.page("id", p)
	return each(ctx, b.db, scanReport, selectReport+`r.id IN (SELECT id FROM reports WHERE `+page+`) ORDER BY r.id DESC`, where.args...)
}

// Report returns the report with an id.
func (b Browser) Report(ctx context.Context, id int64) (Report, error) {
	return scanReport(b.db.QueryRowContext(ctx, selectReport+`r.id = $1`, id))
}

// LastReport returns the id that the latest report was given, or zero.
func (b Browser) LastReport(ctx context.Context) (int64, error) {
	return column[int64](b.db.QueryRowContext(ctx, `SELECT last_report FROM authority`))
}

// EventFilter selects lines of the audit log. Traces, which may be nearly all of it,
// are left out unless Action names them; Actor does not apply to them.
type EventFilter struct {
	Vehicle uint32
	Action  Action
	Actor   string
}

// Events yields a page of the audit log.
func (b Browser) Events(ctx context.Context, f EventFilter, p Page) iter.Seq2[Event, error] {
	var where conditions
	if f.Action == Traced { // a partial index needs the literal
		where.add(`action = 'trace'`)
	} else {
		where.add(`action <> 'trace'`)
		if f.Action != "" {
			where.add(`action = ?`, string(f.Action))
		}
		if f.Actor != "" {
			where.add(`actor = ?`, f.Actor)
		}
	}
	if f.Vehicle != 0 {
		where.add(`vehicle = ?`, f.Vehicle)
	}
	page := where.page("id", p)
	scan := func(r row) (e Event, err error) {
		err = get(r, &e.ID, millis{&e.Time}, &e.Action, &e.Vehicle, &e.Name, &e.Generation, &e.Actor, &e.Detail)
		return e, err
	}
	return each(ctx, b.db, scan, `
		SELECT a.id, a.at, a.action, a.vehicle, COALESCE(v.name, x.name, ''), a.generation, a.actor, a.detail
		FROM (SELECT * FROM audit WHERE `+page+`) AS a
		LEFT JOIN vehicles v ON v.number = a.vehicle LEFT JOIN removed_vehicles x ON x.number = a.vehicle
		ORDER BY a.id DESC`, where.args...)
}

// Clusters yields, newest first, a page of the clusters that end after a time. Their ids are their numbers.
func (b Browser) Clusters(ctx context.Context, after time.Time, p Page) iter.Seq2[Cluster, error] {
	var where conditions
	where.add(`c.ends > ?`, after.UnixMilli())
	page := where.page("c.number", p)
	return each(ctx, b.db, scanCluster, selectCluster+page, where.args...)
}
