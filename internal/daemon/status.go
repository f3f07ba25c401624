package daemon

import (
	"sync/atomic"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/version"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

type counters struct {
	received, delivered, control atomic.Uint64
	relay                        relayCounts
	reports                      reportCounts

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
func (d *Daemon) Status() (status client.Status) {
	defer d.storage.describe(&status)
	c, link := d.counts, d.radio.Status()
	status = client.Status{
		Version: version.String(),
		Channel: d.air.channel.status(),
		Radio: client.RadioStatus{
			Kind: link.Kind, Up: link.Up, Problem: link.Problem, Warnings: link.Warnings, Overruns: link.Overruns,
			Confirms: link.Confirms, Confirmed: link.Confirmed, Failed: link.Failed,
		},
		Blacklist: client.BlacklistStatus{Relayed: c.relay.relayed.Load(), Learned: c.relay.learned.Load(), Rejected: c.relay.rejected.Load()},
		Reports:   client.ReportsStatus{Sent: c.reports.sent.Load(), Dropped: c.reports.dropped.Load()},
		Traffic: client.Traffic{
			Sent: d.air.sent.Load(), ControlSent: d.air.controlSent.Load(), SendErrors: d.air.failed.Load(),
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
	status.Vehicle, status.Generation, status.Profile = s.name.get(), s.unit.Generation, s.params.Profile.String()
	status.MaxPayload = max(0, frame.MaxPayload(s.params, wsmp.MaxPSID, link.MaxWSM))
	status.Clock = d.clock.Status(s.params.Freshness)
	status.Credentials, status.Authority = s.renewal.status(), s.uplink.status()
	status.Blacklist.Entries = len(s.blacklist.list.all())
	status.Reports.Queued = s.reports.queue.len()
	status.Protocol, status.Contested = s.params.Version(), s.forgeries.contested()
	if status.Clock.Usable {
		status.Period = int64(s.params.PeriodOf(pseudonym.TickAt(status.Clock.Time)))
	}
	status.Clusters = d.Memberships()
	s.judge(&status)
	return status
}

// judge sets the state, its problem and the warnings.
func (s *session) judge(status *client.Status) {
	_, _, cannotSeal := s.sender.sealingKeys()
	switch {
	case s.revoked.known() || s.keys.listed():
		status.State, status.Problem = client.Revoked,
			"this vehicle is revoked or retired, and others drop its frames; get a new enrolment token with `aad vehicle rejoin`, then run `obud enroll -` and paste it"
	case s.revoked.unknown.Load():
		status.State, status.Problem = client.Refused, refusedProblem+": "+errUnknown.Error()
	case cannotSeal != nil && !status.Clock.Usable:
		status.State, status.Problem = client.Unsynchronised, cannotSeal.Error()
	case cannotSeal != nil:
		status.State, status.Problem = client.Unprovisioned, cannotSeal.Error()
	case !status.Radio.Up:
		status.State, status.Problem = client.RadioDown, "the radio is down: "+status.Radio.Problem
	case s.blacklist.arriving():
		status.State, status.Problem = client.Unprovisioned, "the blacklist is being downloaded; until it has come, revoked vehicles may pass"
	default:
		status.State = client.Ready
	}

	warn := func(kind, text string) {
		status.Warnings, status.WarningKinds = append(status.Warnings, text), append(status.WarningKinds, kind)
	}
	texts, kinds := s.warnings.listWithKinds()
	for i, kind := range kinds {
		// The advice for a copy is to revoke it.
		if status.State != client.Revoked || kind != "cloned" && kind != "own_keys" {
			warn(kind, texts[i])
		}
	}
	if status.Clock.Usable && status.Clock.Advice != "" {
		warn("clock", status.Clock.Advice)
	}
	if err := s.renewal.shortage(status.Credentials, status.Clock.Time); cannotSeal == nil && err != nil {
		warn("credentials_low", err.Error())
	}
}
