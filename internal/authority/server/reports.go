package server

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/authority/suspect"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// reportDesk traces and stores the frames that vehicles report.
type reportDesk struct {
	issuer *pseudonym.Issuer
	store  *store.Store
	limits func() Limits
	stored prometheus.Counter
	cloned bell            // a report has marked its vehicle as cloned
	rate   limiter[uint32] // by vehicle number
}

func (d *reportDesk) report(c *call) ([]byte, error) {
	var r uplink.Report
	if err := r.UnmarshalBinary(c.body); err != nil {
		return nil, uplink.ErrBadRequest.Saying("bad report: %v", err)
	}
	// The format is public, so this refusal tells the reporter nothing.
	if _, reason := d.issuer.Params().Split(r.Data); reason != pseudonym.Accepted {
		return nil, uplink.ErrBadRequest.Saying("the reported frame is not sealed for this fleet (%s)", reason)
	}
	limits := d.limits()
	if wait := d.rate.take(c.vehicle.Number, 1, float64(limits.ReportRate)/60, reportBurst); wait > 0 {
		return nil, uplink.ErrRateLimited.Saying("this vehicle has made too many reports; try again later").After(wait)
	}
	defer c.pad(time.Now())
	return nil, d.file(c, r, store.ReportLimits{PerReporter: limits.MaxReporterReports, Total: limits.MaxReports})
}

func (d *reportDesk) file(c *call, r uplink.Report, limits store.ReportLimits) error {
	// The frame was here before the directory is read, so a seed that the directory
	// calls unpublished cannot have been used to forge it.
	found, err := c.trace(d.issuer, r.PSID, r.Data)
	if err != nil {
		return err
	}
	evidence, err := d.examine(c, r)
	if err != nil {
		return err
	}
	report := store.Report{
		Received: c.received, Reporter: c.vehicle.Number, Vehicle: found.Vehicle.Number, Generation: found.Vehicle.Generation,
		FrameID: found.Eno[:], Verdict: store.Verdict(slices.Index(store.Verdicts, found.Verdict)), Intact: found.Intact,
		Automatic: r.Automatic, Reason: r.Reason, PSID: r.PSID, Data: r.Data,
	}
	// Only a copy of the reporter's keystore can seal a frame that is proven to be the
	// reporter's, and only its daemon knows that it did not send the frame.
	copied := r.Automatic && r.Reason == uplink.ReasonOwnHandle && found.Verdict == pseudonym.Proven && found.Intact && found.Vehicle == c.vehicle.Scheme()
	err = d.store.Update(c.ctx, func(tx *store.Tx) (err error) {
		if copied {
			if err := tx.Runs().MarkCloned(c.ctx, c.vehicle, "its unit heard a frame that another had sealed with its keys"); err != nil {
				return err
			}
		}
		if evidence != nil {
			if err := tx.Evidence().Add(c.ctx, *evidence, evidenceLimits); err != nil {
				return err
			}
		}
		if report.ID, err = tx.AddReport(c.ctx, report, limits); err != nil || report.ID == 0 {
			return err
		}
		traced := store.Vehicle{Number: report.Vehicle, Generation: report.Generation}
		return tx.Audit(c.ctx, traced.Event(store.Traced, "vehicle "+c.vehicle.Name, fmt.Sprintf("report %d: %s", report.ID, report.Outcome())))
	})
	if copied {
		d.cloned.ring()
	}
	if err == nil && report.ID != 0 {
		d.stored.Inc()
	}
	return err
}

var evidenceLimits = store.EvidenceLimits{Reporters: suspect.MaxReporters + 1, PerReporter: suspect.MaxFrames}

// examine returns the evidence of a forger's keys that a reported frame holds, or nil.
func (d *reportDesk) examine(c *call, r uplink.Report) (*store.Evidence, error) {
	p := d.issuer.Params()
	if suspect.Supported(p) != nil {
		return nil, nil
	}
	found, err := d.issuer.Examine(r.PSID, r.Data, d.store.Directory(c.ctx))
	// A unit holds keys for days ahead, but nobody can have heard a frame from then.
	if err != nil || !found.Forged() || found.Tick.Time().After(c.received.Add(2*p.Freshness)) {
		return nil, err
	}
	key := d.issuer.Secret("evidence lots")
	lot := hmac.New(sha256.New, key[:])
	lot.Write(binary.BigEndian.AppendUint32(nil, c.vehicle.Number))
	lot.Write(r.Data)
	e := &store.Evidence{
		Period: p.PeriodOf(found.Tick), Reporter: c.vehicle.Number, Lot: int64(binary.BigEndian.Uint64(lot.Sum(nil))),
		Sent: found.Tick.Time(), Right: found.Right,
	}
	if found.Named != nil {
		e.Vehicle, e.Generation = found.Named.Number, found.Named.Generation
	}
	return e, nil
}
