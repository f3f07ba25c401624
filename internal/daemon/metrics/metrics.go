package metrics

import (
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
)

// A collector reads the status at each scrape, so the frame paths pay nothing for
// metrics. docs/operations.md lists them.
type collector struct{ Monitor }

// Describe says nothing, which lets the set of metrics follow the configuration.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	s, out := c.Status(), scrape(ch)
	out.gauge("info", "Always 1.", 1, "version", s.Version, "profile", s.Profile, "radio", s.Radio.Kind)
	for _, state := range []client.State{client.Stuck, client.KeystoreLocked, client.NotEnrolled, client.Revoked, client.Refused, client.Unsynchronised, client.Unprovisioned, client.RadioDown, client.Ready} {
		out.gauge("state", "1 for the daemon's state.", one(s.State == state), "state", string(state))
	}
	out.gauge("stuck", "1 while the watchdog finds a path stuck.", one(s.State == client.Stuck))
	out.gauge("warnings", "Warnings that obud status shows.", float64(len(s.Warnings)))
	for _, kind := range slices.Compact(slices.Sorted(slices.Values(s.WarningKinds))) {
		out.gauge("warning", "1 for each kind of warning that stands.", 1, "kind", kind)
	}
	out.gauge("contested", "1 while messages are marked as contested.", one(s.Contested))
	out.count("log_lost", "Lines that the log could not take.", s.LogLost)
	out.gauge("protocol_version", "The fleet's protocol, or 0 before enrolment.", float64(s.Protocol))
	out.gauge("period", "The current period, or 0 without a usable time.", float64(s.Period))
	out.gauge("generation", "The vehicle's generation, which each rejoin raises.", float64(s.Generation))
	out.gauge("max_payload_bytes", "The largest payload that can be sent.", float64(s.MaxPayload))

	out.gauge("credentials_periods", "Periods whose credentials are held.", float64(s.Credentials.Periods))
	out.gauge("credentials_wanted_periods", "Periods in a full window, or 0 until the authority has given the time.", float64(s.Credentials.Wanted))
	left := max(0, s.Credentials.Until.Sub(s.Clock.Time))
	if !s.Clock.Time.IsZero() {
		out.gauge("credentials_remaining_seconds", "Time until the credentials run out.", left.Seconds())
	}
	out.gauge("authority_connected", "1 if the last exchange with the authority worked.", one(s.Authority.Connected))
	out.gauge("authority_last_contact_timestamp_seconds", "When an exchange last worked, or 0.", unix(s.Authority.LastContact))

	out.gauge("blacklist_entries", "Blacklist entries held.", float64(s.Blacklist.Entries))
	out.count("blacklist_relayed", "Entries relayed over the air.", s.Blacklist.Relayed)
	out.count("blacklist_learned", "Entries learned from other vehicles.", s.Blacklist.Learned)
	out.count("blacklist_rejected", "Relayed entries that were not the authority's.", s.Blacklist.Rejected)
	out.gauge("reports_queued", "Reports waiting on disk.", float64(s.Reports.Queued))
	out.count("reports_sent", "Reports that the authority took.", s.Reports.Sent)
	out.count("reports_dropped", "Reports given up.", s.Reports.Dropped)

	out.traffic(s.Traffic)
	out.radio(s.Radio)
	out.channel(s.Channel)
	out.clock(s.Clock)
	out.clusters(s.Clusters)
	if s.ImmediateForward != nil {
		out.immediateForward(*s.ImmediateForward)
	}
}

func (out scrape) traffic(t client.Traffic) {
	out.count("sent", "Applications' messages that the radio took.", t.Sent)
	out.count("control_sent", "The daemon's own frames that the radio took.", t.ControlSent)
	out.count("send_errors", "Frames that the radio refused.", t.SendErrors)
	out.count("received", "Frames received.", t.Received)
	out.count("delivered", "Frames verified and offered to applications.", t.Delivered)
	out.count("control_received", "Frames verified that were for the daemon itself.", t.Control)
	for reason, n := range t.Dropped {
		out.count("dropped", "Frames dropped.", n, "reason", reason)
	}
	out.gauge("listeners", "Applications that listen.", float64(t.Listeners))
	out.count("listener_lost", "Events that slow listeners missed.", t.Lost)
}

func (out scrape) radio(r client.RadioStatus) {
	out.gauge("radio_up", "1 while frames can move.", one(r.Up))
	out.gauge("radio_confirms", "1 if the radio reports the fate of sent frames.", one(r.Confirms))
	out.gauge("radio_warnings", "The radio's own warnings, which obud status shows.", float64(len(r.Warnings)))
	out.count("radio_overruns", "Frames lost before the daemon read them.", r.Overruns)
	out.count("radio_confirmed", "Frames that the radio says reached the air.", r.Confirmed)
	out.count("radio_failed", "Frames that the radio says did not.", r.Failed)
}

func (out scrape) channel(c client.ChannelStatus) {
	out.gauge("channel_load_ratio", "The share of the last two seconds for which the channel was busy.", c.Load)
	out.gauge("channel_measured", "1 if the radio measures the load; otherwise it is a lower bound.", one(c.Measured))
	out.gauge("channel_controlled", "1 while congestion control is on.", one(c.Controlled))
	out.gauge("channel_interval_seconds", "How often the unit may send.", c.Interval.Seconds())
	out.count("channel_refused", "Messages over the unit's share of the channel.", c.Refused)
	if c.Neighbours != nil {
		out.gauge("channel_neighbours", "The fleet's vehicles that are heard.", float64(*c.Neighbours))
	}
}

func (out scrape) clock(c clock.Status) {
	for _, state := range []clock.State{clock.Unsynchronised, clock.Synchronised, clock.Holdover, clock.Disputed} {
		out.gauge("clock_state", "1 for the clock's state.", one(c.State == state), "state", string(state))
	}
	out.gauge("clock_usable", "1 while the clock is good enough to seal and verify.", one(c.Usable))
	if !c.Time.IsZero() {
		out.gauge("clock_bound_seconds", "How wrong the clock may be.", c.Bound.Seconds())
	}
	for _, s := range c.Sources {
		out.gauge("clock_source_up", "1 if the source gives a time that is accepted.", one(s.Accepted && s.Fault == ""), "source", s.Name)
		if s.Seen {
			out.gauge("clock_source_age_seconds", "The age of the source's last sample.", s.Age.Seconds(), "source", s.Name)
			out.gauge("clock_source_offset_seconds", "How far the source is ahead of the clock.", s.Offset.Seconds(), "source", s.Name)
			out.gauge("clock_source_bound_seconds", "How wrong the source's last sample may be.", s.Bound.Seconds(), "source", s.Name)
		}
	}
}

func (out scrape) clusters(all []client.Membership) {
	byName := map[string]client.Membership{} // a new cluster may take an old one's name
	for _, m := range all {
		if other, ok := byName[m.Name]; !ok || other.State == client.ClusterEnded || other.State == client.ClusterLeft {
			byName[m.Name] = m
		}
	}
	for name, m := range byName {
		out.gauge("cluster_ready", "1 while the unit holds the cluster token.", one(m.State == client.ClusterReady), "cluster", name)
		out.gauge("cluster_members", "Members, in range or not.", float64(m.Members), "cluster", name)
		out.gauge("cluster_votes", "Founders that have left or voted to dissolve.", float64(m.Votes), "cluster", name)
		out.gauge("cluster_deal", "The newest deal that the unit holds.", float64(m.Deal), "cluster", name)
		out.gauge("cluster_end_timestamp_seconds", "When the cluster ends.", unix(m.Ends), "cluster", name)
		out.gauge("cluster_max_payload_bytes", "The largest payload that can be sent to the cluster.", float64(m.MaxPayload), "cluster", name)
		for kind, n := range map[string]uint64{
			"sent": m.Sent, "delivered": m.Delivered, "unreadable": m.Unreadable, "superseded": m.Superseded, "invalid": m.Invalid, "token_sent": m.TokenSent,
		} {
			out.count("cluster_frames", "The cluster's frames.", n, "cluster", name, "kind", kind)
		}
	}
}

func (out scrape) immediateForward(f client.ImmediateForwardStatus) {
	for result, n := range map[string]uint64{"sent": f.Sent, "refused": f.Refused, "malformed": f.Malformed, "forbidden": f.Forbidden, "overrun": f.Overruns} {
		out.count("immediate_forward_datagrams", "Datagrams from applications.", n, "result", result)
	}
	out.count("immediate_forward_delivered", "Payloads written to applications.", f.Delivered)
	out.count("immediate_forward_undelivered", "Payloads known not to have arrived.", f.Undelivered)
	out.count("immediate_forward_unverified_delivered", "Other systems' payloads written to applications.", f.UnverifiedDelivered)
	out.count("immediate_forward_unverified_undelivered", "Other systems' payloads known not to have arrived.", f.UnverifiedUndelivered)
}

// A scrape takes labels as pairs of name and value.
type scrape chan<- prometheus.Metric

func (out scrape) gauge(name, help string, value float64, labels ...string) {
	out.metric(prometheus.GaugeValue, name, help, value, labels)
}

func (out scrape) count(name, help string, n uint64, labels ...string) {
	out.metric(prometheus.CounterValue, name+"_total", help, float64(n), labels)
}

func (out scrape) metric(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	var names, values []string
	for i := 0; i < len(labels); i += 2 {
		names, values = append(names, labels[i]), append(values, strings.ToValidUTF8(labels[i+1], "?"))
	}
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("obud_"+name, help, names, nil), kind, value, values...)
}

func one(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func unix(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}
	return float64(t.Unix())
}
