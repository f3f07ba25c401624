package authority

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// reportQuantum rounds up the time that a report takes. Tracing is quicker for
// some verdicts than for others, and a reporter must not learn which it got.
const reportQuantum = 100 * time.Millisecond

var verdicts = map[pseudonym.Verdict]store.Verdict{
	pseudonym.Proven: store.Proven, pseudonym.Indicated: store.Indicated, pseudonym.Untraceable: store.Untraceable,
}

func (s *Service) report(c *call) ([]byte, error) {
	var r uplink.Report
	if err := r.UnmarshalBinary(c.body); err != nil {
		return nil, uplink.ErrBadRequest.Saying("bad report: %v", err)
	}
	// The format is public, so this refusal tells the reporter nothing.
	if _, reason := s.params.Split(r.Data); reason != pseudonym.Accepted {
		return nil, uplink.ErrBadRequest.Saying("the reported frame is not sealed for this fleet (%s)", reason)
	}
	config := s.config.Load()
	if wait := s.reports.take(c.vehicle.Number, 1, float64(config.ReportRate)/60, reportBurst); wait > 0 {
		return nil, uplink.ErrRateLimited.Saying("this vehicle has made too many reports; try again later").After(wait)
	}
	start := time.Now()
	err := s.file(c, r, store.ReportLimits{PerReporter: config.MaxReporterReports, Total: config.MaxReports})
	select {
	case <-time.After(reportQuantum - time.Since(start)%reportQuantum):
	case <-c.lasting.Done():
	}
	return nil, err
}

func (s *Service) file(c *call, r uplink.Report, limits store.ReportLimits) error {
	// The frame was here before the directory is read, so a seed that the directory
	// calls unpublished cannot have been used to forge it.
	var found pseudonym.Finding
	err := s.compute(c, func() (err error) { found, err = s.trace(c.ctx, r.PSID, r.Data); return })
	if err != nil {
		return err
	}
	report := store.Report{
		Received: c.received, Reporter: c.vehicle.Number, Vehicle: found.Vehicle.Number, Generation: found.Vehicle.Generation,
		FrameID: found.Eno[:], Verdict: verdicts[found.Verdict], Intact: found.Intact,
		Automatic: r.Automatic, Reason: r.Reason, PSID: r.PSID, Data: r.Data,
	}
	err = s.store.Update(c.ctx, func(tx *store.Tx) (err error) {
		if report.ID, err = tx.AddReport(c.ctx, report, limits); err != nil || report.ID == 0 {
			return err
		}
		traced := store.Vehicle{Number: report.Vehicle, Generation: report.Generation}
		return tx.Audit(c.ctx, event(store.Traced, traced, "vehicle "+c.vehicle.Name, fmt.Sprintf("report %d: %s", report.ID, report.Verdict)))
	})
	if err == nil && report.ID != 0 {
		s.metrics.reports.Inc()
	}
	return err
}

func (s *Service) trace(ctx context.Context, psid uint32, data []byte) (pseudonym.Finding, error) {
	return s.issuer.Trace(psid, data, directory{ctx, s.store.Reader})
}

// directory implements pseudonym.Directory.
type directory struct {
	ctx context.Context
	db  store.Reader
}

func (d directory) ByNumber(number uint32) ([]pseudonym.Record, error) {
	return records(d.db.ByNumber(d.ctx, number))
}

func (d directory) ByLocator(locator pseudonym.Locator) ([]pseudonym.Record, error) {
	return records(d.db.ByLocator(d.ctx, locator[:]))
}

func records(vehicles iter.Seq2[store.Vehicle, error]) ([]pseudonym.Record, error) {
	var found []pseudonym.Record
	for v, err := range vehicles {
		if err != nil {
			return nil, err
		}
		found = append(found, pseudonym.Record{Vehicle: scheme(v), Revoked: !v.Revoked.IsZero(), RevokedFrom: pseudonym.Period(v.RevokedPeriod)})
	}
	return found, nil
}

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

func event(action store.Action, v store.Vehicle, actor, detail string) store.Event {
	return store.Event{Time: time.Now(), Action: action, Vehicle: v.Number, Generation: v.Generation, Actor: actor, Detail: detail}
}
