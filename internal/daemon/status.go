package daemon

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/version"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

type counters struct {
	sent, controlSent, sendErrors atomic.Uint64
	received, delivered, control  atomic.Uint64
	relayed, learned, rejected    atomic.Uint64
	reportsSent, reportsDropped   atomic.Uint64

	dropped map[pseudonym.Reason]*atomic.Uint64 // its keys never change
}

func newCounters() *counters {
	c := &counters{dropped: map[pseudonym.Reason]*atomic.Uint64{}}
	for _, reason := range frame.Reasons {
		c.dropped[reason] = new(atomic.Uint64)
	}
	return c
}

// Status describes the daemon. It does not wait for the authority or the radio.
func (d *Daemon) Status() client.Status {
	c, link := d.counts, d.radio.Status()
	status := client.Status{
		Version: version.String(),
		Radio: client.RadioStatus{
			Kind: link.Kind, Up: link.Up, Problem: link.Problem, Warnings: link.Warnings, Overruns: link.Overruns,
			Confirms: link.Confirms, Confirmed: link.Confirmed, Failed: link.Failed,
		},
		Blacklist: client.BlacklistStatus{Relayed: c.relayed.Load(), Learned: c.learned.Load(), Rejected: c.rejected.Load()},
		Reports:   client.ReportsStatus{Sent: c.reportsSent.Load(), Dropped: c.reportsDropped.Load()},
		Traffic: client.Traffic{
			Sent: c.sent.Load(), ControlSent: c.controlSent.Load(), SendErrors: c.sendErrors.Load(),
			Received: c.received.Load(), Delivered: c.delivered.Load(), Control: c.control.Load(),
			Dropped: map[string]uint64{}, Listeners: d.listeners.count(), Lost: d.listeners.lost.Load(),
		},
	}
	for reason, n := range c.dropped {
		status.Dropped[string(reason)] = n.Load()
	}

	s := d.session.Load()
	if s == nil {
		status.State, status.Problem = client.NotEnrolled, d.whyNoSession().Error()
		status.Clock = d.clock.Status(pseudonym.DefaultParams().Freshness)
		return status
	}
	status.Vehicle, status.Generation, status.Profile = s.unit.Name, s.unit.Generation, s.params.Profile.String()
	status.MaxPayload = max(0, frame.MaxPayload(s.params, wsmp.MaxPSID, link.MaxWSM))
	status.Clock = d.clock.Status(s.params.Freshness)
	status.Credentials, status.Authority = s.credentialsStatus(), s.authorityStatus()
	status.Blacklist.Entries = s.blacklistLen()
	_, status.Reports.Queued = s.reports.oldest()
	status.Clusters = d.Memberships()
	s.judge(&status)
	return status
}

// judge sets the state, its problem and the warnings.
func (s *session) judge(status *client.Status) {
	_, _, cannotSeal := s.sealingKeys()
	switch {
	case s.revoked.Load() || s.keys.listed():
		status.State, status.Problem = client.Revoked,
			"this vehicle is revoked, and others drop its frames; get a new token with `aad vehicle rejoin`, then run `obud enroll TOKEN`"
	case cannotSeal != nil && !status.Clock.Usable:
		status.State, status.Problem = client.Unsynchronised, cannotSeal.Error()
	case cannotSeal != nil:
		status.State, status.Problem = client.Unprovisioned, cannotSeal.Error()
	case !status.Radio.Up:
		status.State, status.Problem = client.RadioDown, "the radio is down: "+status.Radio.Problem
	default:
		status.State = client.Ready
	}

	status.Warnings = s.warnings.list()
	if status.Clock.Usable && status.Clock.Advice != "" {
		status.Warnings = append(status.Warnings, status.Clock.Advice)
	}
	if left := status.Credentials.Until.Sub(status.Clock.Time); cannotSeal == nil && left < s.params.Window/4 {
		status.Warnings = append(status.Warnings,
			fmt.Sprintf("the credentials run out in %v; bring the unit in reach of the authority", left.Round(time.Second)))
	}
}

func (s *session) credentialsStatus() client.CredentialsStatus {
	status := client.CredentialsStatus{Periods: s.keys.count()}
	from, ok := s.keys.oldest()
	if now, usable := s.now(); usable {
		from = s.params.PeriodOf(pseudonym.TickAt(now.Time))
	}
	if end, _ := s.keys.gap(from, from+pseudonym.Period(status.Periods)); ok && end > from {
		status.Until = s.params.PeriodStart(end).Time()
	}
	return status
}
