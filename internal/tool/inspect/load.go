package inspect

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/wsmp"
)

const (
	maxPSIDs     = 1000 // any more share one row
	maxIntervals = 100_000
	// tidyIntervals is the most that a Meter keeps when it chooses their length.
	tidyIntervals = 30
)

// lengths are those that a Meter chooses from. Each divides the next.
var lengths = []time.Duration{time.Second, 5 * time.Second, 10 * time.Second, 30 * time.Second,
	time.Minute, 5 * time.Minute, 10 * time.Minute, 30 * time.Minute, time.Hour, 6 * time.Hour, 24 * time.Hour}

// Traffic adds up some WSMs.
type Traffic struct {
	Frames    int64 `json:"frames"`
	Sealed    int64 `json:"sealed"` // as their trailers claim
	Bytes     int64 `json:"bytes"`  // with the WSMP headers
	AirtimeUS int64 `json:"airtime_us"`
	// Load is the share of the time that they took on the air. It is nil if the
	// capture has no times.
	Load *float64 `json:"load,omitempty"`
}

func (t Traffic) plus(u Traffic) Traffic {
	return Traffic{Frames: t.Frames + u.Frames, Sealed: t.Sealed + u.Sealed, Bytes: t.Bytes + u.Bytes, AirtimeUS: t.AirtimeUS + u.AirtimeUS}
}

func (t Traffic) over(d time.Duration) Traffic {
	if d > 0 {
		t.Load = new(float64(t.AirtimeUS) / float64(d.Microseconds()))
	}
	return t
}

// A Report is a capture's traffic in all, by PSID and over time.
type Report struct {
	Traffic
	First           time.Time         `json:"first,omitzero"`
	Last            time.Time         `json:"last,omitzero"`
	PSIDs           []PSIDTraffic     `json:"psids"` // by falling airtime
	IntervalSeconds float64           `json:"interval_seconds"`
	Intervals       []IntervalTraffic `json:"intervals"` // those that had frames
}

// PSIDTraffic is one PSID's traffic, or with none that of all past the first 1,000.
type PSIDTraffic struct {
	PSID *wsmp.PSID `json:"psid"`
	Traffic
}

// IntervalTraffic is the traffic of one interval.
type IntervalTraffic struct {
	Start time.Time `json:"start"`
	Traffic
}

// A Meter adds lines up, in any order of time.
type Meter struct {
	rate        airtime.Rate
	interval    time.Duration
	chooses     bool
	first, last time.Time

	all, otherPSIDs Traffic
	byPSID          map[wsmp.PSID]Traffic
	byInterval      map[time.Time]Traffic
}

// NewMeter returns an empty Meter. With an interval of zero it chooses one that gives a
// short table. The rate is for frames whose headers state none.
func NewMeter(interval time.Duration, rate airtime.Rate) *Meter {
	return &Meter{rate: rate, interval: cmp.Or(interval, lengths[0]), chooses: interval == 0,
		byPSID: map[wsmp.PSID]Traffic{}, byInterval: map[time.Time]Traffic{}}
}

// Add counts a line. It can be an Inspector's Show.
func (m *Meter) Add(l Line) error {
	rate := m.rate
	if l.Rate != nil && airtime.Rate(*l.Rate).Valid() {
		rate = airtime.Rate(*l.Rate)
	}
	one := Traffic{Frames: 1, Sealed: int64(min(l.Protocol, 1)), Bytes: int64(l.size), AirtimeUS: airtime.Of(l.size, rate).Microseconds()}
	if !l.Time.IsZero() {
		if err := m.addAt(l.Time.UTC(), one); err != nil {
			return err
		}
	}
	m.all = m.all.plus(one)
	if sum, known := m.byPSID[l.PSID]; known || len(m.byPSID) < maxPSIDs {
		m.byPSID[l.PSID] = sum.plus(one)
	} else {
		m.otherPSIDs = m.otherPSIDs.plus(one)
	}
	return nil
}

func (m *Meter) addAt(at time.Time, one Traffic) error {
	start := at.Truncate(m.interval)
	sum, known := m.byInterval[start]
	if !known && len(m.byInterval) == maxIntervals {
		return fmt.Errorf("it has frames in more than %d intervals of %v; give a longer --interval", maxIntervals, m.interval)
	}
	m.byInterval[start] = sum.plus(one)
	if m.first.IsZero() || at.Before(m.first) {
		m.first = at
	}
	if at.After(m.last) {
		m.last = at
	}
	for _, longer := range lengths {
		if m.chooses && len(m.byInterval) > tidyIntervals && longer > m.interval {
			merged := map[time.Time]Traffic{}
			for start, t := range m.byInterval {
				start = start.Truncate(longer)
				merged[start] = merged[start].plus(t)
			}
			m.interval, m.byInterval = longer, merged
		}
	}
	return nil
}

// Report returns the sums so far. A load is never taken over less than a second, or an
// interval if that is shorter, since one frame alone would fill its own time.
func (m *Meter) Report() Report {
	var span time.Duration
	if !m.first.IsZero() {
		span = max(m.last.Sub(m.first), time.Second)
	}
	r := Report{Traffic: m.all.over(span), First: m.first, Last: m.last, IntervalSeconds: m.interval.Seconds(),
		PSIDs: []PSIDTraffic{}, Intervals: []IntervalTraffic{}}
	for _, psid := range slices.Sorted(maps.Keys(m.byPSID)) {
		r.PSIDs = append(r.PSIDs, PSIDTraffic{&psid, m.byPSID[psid].over(span)})
	}
	slices.SortStableFunc(r.PSIDs, func(a, b PSIDTraffic) int { return cmp.Compare(b.AirtimeUS, a.AirtimeUS) })
	if m.otherPSIDs.Frames > 0 {
		r.PSIDs = append(r.PSIDs, PSIDTraffic{nil, m.otherPSIDs.over(span)})
	}
	for _, start := range slices.SortedFunc(maps.Keys(m.byInterval), time.Time.Compare) {
		captured := min(m.last.Sub(start), m.interval) - max(m.first.Sub(start), 0)
		r.Intervals = append(r.Intervals, IntervalTraffic{start, m.byInterval[start].over(max(captured, min(m.interval, time.Second)))})
	}
	return r
}
