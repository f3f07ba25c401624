package clock

import (
	"fmt"
	"time"
)

// Status describes the clock and its sources, for people and as JSON.
type Status struct {
	State  State         `json:"state"`
	Time   time.Time     `json:"time,omitzero"`
	Bound  time.Duration `json:"bound_ns"`
	Usable bool          `json:"usable"`           // the reading fits the freshness window
	Source string        `json:"source,omitempty"` // where the time came from

	Sources       []SourceStatus `json:"sources"`
	Disagreements []string       `json:"disagreements,omitempty"`
	Advice        string         `json:"advice,omitempty"` // what is wrong and what to do; empty if nothing
}

// SourceStatus describes a source and, if Seen, its last sample.
type SourceStatus struct {
	Name     string        `json:"name"`
	Seen     bool          `json:"seen"`
	Age      time.Duration `json:"age_ns"`
	Offset   time.Duration `json:"offset_ns"` // how far it is ahead of the clock
	Bound    time.Duration `json:"bound_ns"`
	Accepted bool          `json:"accepted"`
	Refusal  string        `json:"refusal,omitempty"` // why it was not accepted
	Fault    string        `json:"fault,omitempty"`   // why the source gives no time now
}

// Fault records why a source gives no time, until its next sample. The error's
// text is shown to people as it is.
func (c *Clock) Fault(source Source, why error) {
	if !source.valid() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tracks[source].watched, c.tracks[source].fault = true, why
}

// Status describes the clock, judged against a freshness window, and each
// source that has given a sample or a fault.
func (c *Clock) Status(freshness time.Duration) Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.boot()
	r := c.view.Load().read(now)
	st := Status{State: r.State, Time: r.Time, Bound: r.Bound, Usable: r.Fits(freshness), Sources: []SourceStatus{}}
	if c.estimate.known {
		st.Source = c.leader.String()
	}
	for source := Authority; source < numSources; source++ {
		t := &c.tracks[source]
		if !t.watched {
			continue
		}
		s := SourceStatus{Name: source.String(), Seen: t.last.known}
		if s.Seen {
			s.Age, s.Bound, s.Accepted = now-t.last.at, t.last.bound, t.refusal == nil
			if c.estimate.known {
				s.Offset = t.last.offset - c.estimate.offset
			}
		}
		if t.refusal != nil {
			s.Refusal = t.refusal.Error()
			if s.Age < liveFor {
				st.Disagreements = append(st.Disagreements, s.Name+" is refused: "+s.Refusal)
			}
		}
		if t.fault != nil {
			s.Fault = t.fault.Error()
		}
		st.Sources = append(st.Sources, s)
	}
	st.Advice = advice(st, freshness)
	return st
}

func advice(st Status, freshness time.Duration) string {
	const remedy = "bring the unit within reach of the authority, or give it a GNSS receiver with a view of the sky (the clock block of the configuration)"
	switch {
	case st.State == Unsynchronised:
		return "no source has given a time that can be believed; " + remedy
	case !st.Usable:
		return fmt.Sprintf("the time is good only to ±%v, and a freshness window of %v needs ±%v; %s",
			rounded(st.Bound), freshness, max(allowedBound(freshness), 0), remedy)
	case st.State == Disputed:
		return "time sources disagree; check the refused one (`obud gnss` shows what a receiver says), and the authority's own clock if all are refused"
	}
	return ""
}

// relative formats an offset as "3s behind" or "3s ahead of".
func relative(d time.Duration) string {
	const day = 24 * time.Hour
	size := rounded(d.Abs()).String()
	if d.Abs() >= 2*day {
		size = fmt.Sprintf("%d days", d.Abs().Round(day)/day)
	}
	if d < 0 {
		return size + " behind"
	}
	return size + " ahead of"
}

func rounded(d time.Duration) time.Duration {
	if d < time.Millisecond {
		return d.Round(time.Microsecond)
	}
	return d.Round(time.Millisecond)
}
