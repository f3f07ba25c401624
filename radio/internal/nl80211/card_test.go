package nl80211

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// describe builds the kernel's account of a card with one mode and one channel,
// in two parts as a split dump has it.
func describe(mode Mode, mhz int, flags ...int) []attributes {
	modes := nl.NewRtAttr(unix.NL80211_ATTR_SUPPORTED_IFTYPES, nil)
	modes.AddRtAttr(int(mode), nil)
	bands := nl.NewRtAttr(unix.NL80211_ATTR_WIPHY_BANDS|unix.NLA_F_NESTED, nil)
	channel := bands.AddRtAttr(unix.NL80211_BAND_5GHZ, nil).AddRtAttr(unix.NL80211_BAND_ATTR_FREQS, nil).AddRtAttr(0, nil)
	channel.AddChild(u32(unix.NL80211_FREQUENCY_ATTR_FREQ, mhz))
	for _, flag := range flags {
		channel.AddRtAttr(flag, nil)
	}
	return []attributes{modes.Serialize(), bands.Serialize()}
}

func TestRefusalNamesTheCause(t *testing.T) {
	if err := parseCard(describe(OCB, 5900), 5900).refusal(OCB, 5900); err != nil {
		t.Errorf("a card that can: %v", err)
	}
	for _, c := range []struct {
		card []attributes
		want string
	}{
		{describe(unix.NL80211_IFTYPE_STATION, 5900), "Raspberry Pi's own Wi-Fi"},
		{describe(OCB, 5825), "ath9k needs a patch"},
		{describe(OCB, 5900, unix.NL80211_FREQUENCY_ATTR_DISABLED), "forbids a 10 MHz channel at 5900"},
		{describe(OCB, 5900, unix.NL80211_FREQUENCY_ATTR_NO_10MHZ), "forbids a 10 MHz channel at 5900"},
		{describe(OCB, 5900, unix.NL80211_FREQUENCY_ATTR_NO_IR), "forbids sending at 5900"},
	} {
		if err := parseCard(c.card, 5900).refusal(OCB, 5900); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func FuzzAttributes(f *testing.F) {
	for _, part := range describe(OCB, 5900, unix.NL80211_FREQUENCY_ATTR_NO_IR) {
		f.Add([]byte(part))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		parseWireless(b)
		parseSurvey([]attributes{b})
		if c := parseCard([]attributes{b}, 5900); !c.listed && (c.disabled || c.passive) {
			t.Fatalf("flags of a channel that is not there: %+v", c)
		}
		size := 0
		for _, value := range attributes(b).all() {
			size += unix.NLA_HDRLEN + len(value)
		}
		if size > len(b) {
			t.Fatalf("%d bytes of attributes in %d", size, len(b))
		}
	})
}
