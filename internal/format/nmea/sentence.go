package nmea

import (
	"strings"
	"time"
)

// A sentence is what one of RMC, ZDA, GGA, GNS and GLL says about time.
type sentence struct {
	address      string        // talker and type, such as GNRMC
	ofDay        time.Duration // 24 hours or more in a leap second
	date         time.Time     // RMC and ZDA only; zero if unreadable
	fix          bool          // all but ZDA
	noSatellites bool          // GGA and GNS: it claims a fix from no satellites, which is none
}

func (s sentence) kind() string { return s.address[2:] }

// parse returns false for any other sentence, and for one with no time of day.
func parse(body string) (sentence, bool) {
	fields := strings.Split(body, ",")
	field := func(i int) string {
		if i < len(fields) {
			return fields[i]
		}
		return ""
	}
	s := sentence{address: fields[0]}
	// P opens a maker's own sentence: Garmin's PGRMC is no RMC.
	if len(s.address) != 5 || s.address[0] == 'P' || strings.ContainsFunc(s.address, func(r rune) bool { return r < 'A' || r > 'Z' }) {
		return sentence{}, false
	}
	clock := field(1)
	switch s.kind() {
	case "RMC":
		s.fix = field(2) == "A" && (field(12) == "" || fromSatellites(field(12)))
		if d := field(9); len(d) == 6 {
			century := "20"
			if d[4] >= '8' { // GPS began in 1980
				century = "19"
			}
			s.date = parseDate(century+d[4:], d[2:4], d[:2])
		}
	case "ZDA":
		s.date = parseDate(field(4), field(3), field(2))
	case "GGA":
		s.fix = len(field(6)) == 1 && strings.Contains("12345", field(6))
	case "GNS":
		s.fix = fromSatellites(field(6))
	case "GLL":
		clock = field(5)
		s.fix = field(6) == "A" && (field(7) == "" || fromSatellites(field(7)))
	default:
		return sentence{}, false
	}
	if used := field(7); s.fix && (s.kind() == "GGA" || s.kind() == "GNS") && used != "" && strings.Trim(used, "0") == "" {
		s.fix, s.noSatellites = false, true
	}
	var ok bool
	s.ofDay, ok = parseClock(clock)
	return s, ok
}

// fromSatellites reports whether a mode field names a real fix, and not none
// (N), dead reckoning (E), manual input (M) or a simulation (S).
func fromSatellites(mode string) bool { return strings.ContainsAny(mode, "ADFPR") }

func parseDate(year, month, day string) time.Time {
	date, err := time.Parse("2006 1 2", year+" "+month+" "+day)
	if err != nil {
		return time.Time{}
	}
	return date
}

// parseClock reads hhmmss with any fraction.
func parseClock(s string) (time.Duration, bool) {
	var leap time.Duration
	if rest, ok := strings.CutPrefix(s, "235960"); ok {
		s, leap = "235959"+rest, time.Second
	}
	whole, _, _ := strings.Cut(s, ".")
	t, err := time.Parse("150405", strings.TrimSuffix(s, "."))
	if err != nil || len(whole) != 6 {
		return 0, false
	}
	return t.Sub(time.Date(0, 1, 1, 0, 0, 0, 0, time.UTC)) + leap, true
}
