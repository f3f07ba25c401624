package text

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

const hoursInDay = 24

var leadingDays = regexp.MustCompile(`^([-+]?)([0-9]+\.?[0-9]*|\.[0-9]+)d([0-9.].*)?$`)

// ParseDuration is time.ParseDuration with days of 24 hours, which come first: 30d, 1.5d or 1d12h.
// Use it for every duration that a person writes.
func ParseDuration(s string) (time.Duration, error) {
	d, ok := parseDuration(strings.TrimSpace(s))
	if !ok {
		return 0, fmt.Errorf("%.40q is not a duration; write a number and its unit (d, h, m, s or ms), such as 30d, 1h30m or 500ms", s)
	}
	return d, nil
}

func parseDuration(s string) (time.Duration, bool) {
	m := leadingDays.FindStringSubmatch(s)
	if m == nil {
		d, err := time.ParseDuration(s)
		return d, err == nil
	}
	hours, err := time.ParseDuration(m[2] + "h") // an hour for each day
	var rest time.Duration
	if err == nil && m[3] != "" {
		rest, err = time.ParseDuration(m[3])
	}
	if err != nil || hours > (math.MaxInt64-rest)/hoursInDay {
		return 0, false
	}
	d := hours*hoursInDay + rest
	if m[1] == "-" {
		d = -d
	}
	return d, true
}
