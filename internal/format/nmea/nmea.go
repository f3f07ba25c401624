// Package nmea reads times from a GNSS receiver's NMEA 0183 output, and judges
// each by the stream alone. It does no I/O and reads no clock.
package nmea

import (
	"fmt"
	"slices"
	"time"
)

const (
	day = 24 * time.Hour

	// era is the span of GPS's 10-bit week number. A receiver that places the
	// week in the wrong era is early by exactly this much, with a valid fix.
	era = 1024 * 7 * day

	// firstYear cuts off the dates that such receivers have given since the
	// rollover of April 2019, which start at August 1999.
	firstYear = 2008

	// maxEpoch bounds the sentences remembered for one instant.
	maxEpoch = 32
)

// The reasons for distrust that do not vary.
const (
	NoFix        = "the receiver has no fix"
	noFixReport  = "ZDA does not say whether there is a fix, and no RMC, GGA, GNS or GLL came with it"
	leapSecond   = "this is a leap second, which Unix time cannot express"
	leapedAhead  = "the date leapt ahead by a day or more, and no second reading has confirmed it"
	repeatedTime = "the time has not advanced"
)

// A Reading is one time that the receiver gave.
type Reading struct {
	Time     time.Time `json:"time"`
	Trusted  bool      `json:"trusted"`
	Reason   string    `json:"reason,omitempty"` // why it is not trusted
	Sentence string    `json:"sentence"`         // talker and type, such as GNRMC

	// Arrived is the stamp of the first sentence that named this instant.
	Arrived time.Duration `json:"-"`
}

// Counts says what a Decoder has seen.
type Counts struct {
	Sentences int // with a good checksum, of any type
	Damaged   int // with a wrong one
	Undated   int // RMC and ZDA with a time of day but no possible date
}

// A Decoder turns a stream into readings, one for each instant that an RMC or
// ZDA names. The zero value is ready to use.
type Decoder struct {
	// Latest is the latest trusted time, against which a week rollover is
	// recognised. The decoder keeps it, and a caller who knows better may set it.
	Latest time.Time

	scanner  scanner
	started  time.Duration // when the sentence being scanned began
	counts   Counts
	epoch    epoch
	before   epoch     // the last one that said whether there was a fix
	previous time.Time // the last reading with a fix and a plausible date
	trusted  time.Time // the last trusted reading
	leap     time.Time // the last reading, if it was refused for leaping ahead
	out      []Reading
}

// An epoch is the burst of sentences that describe one instant.
type epoch struct {
	ofDay        time.Duration
	arrived      time.Duration
	addresses    []string
	fix, lost    bool     // some sentence reported a fix; some reported none
	noSatellites bool     // the last GGA or GNS, of this epoch or the one before, claimed a fix from none
	read         bool     // an RMC has given its reading
	zda          sentence // waits for the rest of the epoch to say if there is a fix
}

// Feed takes the next bytes and the moment at which they came, on any clock. It
// returns the readings that they complete, in a slice that the next call reuses.
func (d *Decoder) Feed(p []byte, stamp time.Duration) []Reading {
	d.out = d.out[:0]
	for _, b := range p {
		if b == '$' {
			d.started = stamp
		}
		if body, ok := d.scanner.scan(b); ok {
			d.counts.Sentences++
			if s, ok := parse(body); ok {
				d.take(s)
			}
		}
	}
	return d.out
}

// Flush returns the reading, if any, that was waiting for more of the stream.
func (d *Decoder) Flush() []Reading {
	d.out = d.out[:0]
	d.endEpoch()
	return d.out
}

// Counts returns the totals so far.
func (d *Decoder) Counts() Counts {
	c := d.counts
	c.Damaged = d.scanner.damaged
	return c
}

func (d *Decoder) take(s sentence) {
	e := &d.epoch
	if len(e.addresses) == 0 || s.ofDay != e.ofDay || slices.Contains(e.addresses, s.address) || len(e.addresses) == maxEpoch {
		d.endEpoch()
		e.ofDay, e.arrived = s.ofDay, d.started
	}
	e.addresses = append(e.addresses, s.address)
	kind := s.kind()
	if kind != "ZDA" {
		e.fix, e.lost = e.fix || s.fix, e.lost || !s.fix
	}
	if kind == "GGA" || kind == "GNS" {
		e.noSatellites = s.noSatellites
	}
	switch {
	case kind != "RMC" && kind != "ZDA":
	case s.date.IsZero():
		d.counts.Undated++
	case kind == "ZDA":
		e.zda = s
	case !e.read:
		e.read = true
		d.emit(s, fixReason(s.fix && !e.noSatellites))
	}
}

func (d *Decoder) endEpoch() {
	e := d.epoch
	if e.fix || e.lost {
		d.before = e
	}
	if !e.read && !e.zda.date.IsZero() {
		// A receiver may stamp ZDA on the second and its fixes off it.
		reason := noFixReport
		if b := d.before; (b.fix || b.lost) && (e.ofDay-b.ofDay+day)%day < time.Second {
			reason = fixReason(!b.lost)
		}
		d.emit(e.zda, reason)
	}
	// Many receivers send RMC before GGA, so it is judged by the GGA of the epoch before.
	d.epoch = epoch{noSatellites: e.noSatellites && e.lost}
}

func fixReason(fix bool) string {
	if fix {
		return ""
	}
	return NoFix
}

func (d *Decoder) emit(s sentence, reason string) {
	t := s.date.Add(s.ofDay)
	if s.ofDay >= day {
		t = s.date.Add(day - time.Millisecond)
		if reason == "" {
			reason = leapSecond
		}
	}
	if reason == "" {
		reason = d.judge(t)
	}
	d.out = append(d.out, Reading{Time: t, Trusted: reason == "", Reason: reason, Sentence: s.address, Arrived: d.epoch.arrived})
}

// judge returns the reason to distrust a time that came with a fix, if any.
func (d *Decoder) judge(t time.Time) string {
	if reason := Implausible(t); reason != "" {
		return reason
	}
	if d.Latest.After(t) && (d.Latest.Sub(t)-era).Abs() < 30*day {
		return "the date is 1024 weeks before others from this receiver: a GPS week rollover"
	}
	// A leap of a day or more is believed only when the next reading follows from it.
	leap, previous := d.leap, d.previous
	d.leap = time.Time{}
	if !d.trusted.IsZero() && min(t.Sub(d.trusted), t.Sub(previous)) >= day && (!t.After(leap) || t.Sub(leap) >= day) {
		d.leap = t
		return leapedAhead
	}
	d.previous = t
	switch {
	case t.Equal(previous):
		return repeatedTime
	case t.Before(previous):
		return fmt.Sprintf("the time stepped back by %v", previous.Sub(t))
	case t.After(d.Latest):
		d.Latest = t
	}
	d.trusted = t
	return ""
}

// Implausible returns the reason why no sound receiver gives this date, or "".
func Implausible(t time.Time) string {
	if t.Year() < firstYear {
		return fmt.Sprintf("a date before %d is the mark of a GPS week rollover; update the receiver's firmware", firstYear)
	}
	return ""
}
