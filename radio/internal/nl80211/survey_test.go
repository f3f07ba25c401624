package nl80211

import (
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// surveyed is one channel as nl80211_send_survey writes it, with the padding that
// 32-bit ARM puts before 64-bit values. times are total, busy, receiving and sending.
func surveyed(mhz int, inUse bool, times ...uint64) attributes {
	info := nl.NewRtAttr(unix.NL80211_ATTR_SURVEY_INFO, nil)
	info.AddChild(u32(unix.NL80211_SURVEY_INFO_FREQUENCY, mhz))
	info.AddRtAttr(unix.NL80211_SURVEY_INFO_NOISE, []byte{256 - 95})
	if inUse {
		info.AddRtAttr(unix.NL80211_SURVEY_INFO_IN_USE, nil)
	}
	kinds := []int{unix.NL80211_SURVEY_INFO_TIME, unix.NL80211_SURVEY_INFO_TIME_BUSY, unix.NL80211_SURVEY_INFO_TIME_RX, unix.NL80211_SURVEY_INFO_TIME_TX}
	for i, ms := range times {
		info.AddRtAttr(unix.NL80211_SURVEY_INFO_PAD, nil)
		info.AddRtAttr(kinds[i], nl.Uint64Attr(ms))
	}
	return serialize(u32(unix.NL80211_ATTR_IFINDEX, testIndex), info)
}

func TestSurveyGivesOnlyTheChannelInUse(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		channels    []attributes
		err         error
		busy, total time.Duration
	}{
		"ath9k": {
			channels: []attributes{surveyed(2412, false, 900, 800, 1, 1), surveyed(5890, false), surveyed(5900, true, 1<<33, 1<<32, 7, 9), surveyed(5920, false)},
			busy:     1 << 32 * ms, total: 1 << 33 * ms,
		},
		"ath9k, just tuned":       {channels: []attributes{surveyed(5900, true)}},
		"hwsim, after a scan":     {channels: []attributes{surveyed(5900, false, 800, 100)}},
		"a driver with no survey": {err: unix.EOPNOTSUPP},
	} {
		s := Surveyor{func(command uint8, flags int, args ...*nl.RtAttr) ([]attributes, error) {
			if command != unix.NL80211_CMD_GET_SURVEY || flags != unix.NLM_F_DUMP || serialize(args...).number(unix.NL80211_ATTR_IFINDEX) != testIndex {
				return nil, unix.EINVAL
			}
			return c.channels, c.err
		}}
		if busy, total, ok := s.Read(testIndex); busy != c.busy || total != c.total || ok != (c.total > 0) {
			t.Errorf("%s: %v of %v, %v", name, busy, total, ok)
		}
	}
}
