package nl80211

import (
	"encoding/binary"
	"time"

	"golang.org/x/sys/unix"
)

// A Surveyor reads the load of an interface's channel, for one goroutine at a time.
// It needs no privilege. The zero value is ready to use.
type Surveyor struct{ family family }

// Read returns how long the channel in use has been busy, and how long the card has
// been on it. ok is false if the driver does not say.
func (s *Surveyor) Read(index int) (busy, total time.Duration, ok bool) {
	var err error
	if s.family == nil {
		if s.family, err = lookup(); err != nil {
			return 0, 0, false
		}
	}
	channels, err := s.family(unix.NL80211_CMD_GET_SURVEY, unix.NLM_F_DUMP, u32(unix.NL80211_ATTR_IFINDEX, index))
	if err != nil {
		s.family = nil // its id may have changed
	}
	return parseSurvey(channels)
}

// parseSurvey passes over channels that are not in use, whose figures are from a
// scan or an earlier tuning.
func parseSurvey(channels []attributes) (busy, total time.Duration, ok bool) {
	for _, channel := range channels {
		info := channel.get(unix.NL80211_ATTR_SURVEY_INFO)
		busyMs, totalMs := info.get(unix.NL80211_SURVEY_INFO_TIME_BUSY), info.get(unix.NL80211_SURVEY_INFO_TIME)
		if info.has(unix.NL80211_SURVEY_INFO_IN_USE) && len(busyMs) == 8 && len(totalMs) == 8 {
			return milliseconds(busyMs), milliseconds(totalMs), true
		}
	}
	return 0, 0, false
}

func milliseconds(value attributes) time.Duration {
	return time.Duration(binary.NativeEndian.Uint64(value)) * time.Millisecond
}
