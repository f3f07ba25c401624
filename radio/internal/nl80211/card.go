package nl80211

import (
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// card is what a wireless card says of itself and of one channel.
type card struct {
	ocb, monitor bool

	listed   bool // the driver knows the channel
	disabled bool // the regulatory domain forbids it, or forbids 10 MHz on it
	passive  bool // the regulatory domain allows only listening
}

func (f family) refusal(wiphy int, mode Mode, mhz int) error {
	parts, err := f(unix.NL80211_CMD_GET_WIPHY, unix.NLM_F_DUMP,
		u32(unix.NL80211_ATTR_WIPHY, wiphy), nl.NewRtAttr(unix.NL80211_ATTR_SPLIT_WIPHY_DUMP, nil))
	if err != nil {
		return fmt.Errorf("cannot read what its card can do: %w", err)
	}
	return parseCard(parts, mhz).refusal(mode, mhz)
}

func parseCard(parts []attributes, mhz int) card {
	var c card
	for _, part := range parts {
		modes := part.get(unix.NL80211_ATTR_SUPPORTED_IFTYPES)
		c.ocb = c.ocb || modes.has(int(OCB))
		c.monitor = c.monitor || modes.has(int(Monitor))
		for _, band := range part.get(unix.NL80211_ATTR_WIPHY_BANDS).all() {
			for _, ch := range band.get(unix.NL80211_BAND_ATTR_FREQS).all() {
				if ch.number(unix.NL80211_FREQUENCY_ATTR_FREQ) != mhz {
					continue
				}
				c.listed = true
				c.disabled = ch.has(unix.NL80211_FREQUENCY_ATTR_DISABLED) || ch.has(unix.NL80211_FREQUENCY_ATTR_NO_10MHZ)
				c.passive = ch.has(unix.NL80211_FREQUENCY_ATTR_NO_IR)
			}
		}
	}
	return c
}

// refusal says why the card cannot do the job, if it cannot. The kernel's own
// answer to most of these is a bare EINVAL; to injection on a passive channel it
// is success, with the frame discarded.
func (c card) refusal(mode Mode, mhz int) error {
	const regulatory = "see `iw reg get`, and install a regulatory database that opens the ITS band"
	switch {
	case mode == OCB && !c.ocb, mode == Monitor && !c.monitor:
		return fmt.Errorf("its driver has no %s mode; use an ath9k card (a Raspberry Pi's own Wi-Fi cannot do 802.11p)", mode)
	case !c.listed:
		return fmt.Errorf("its driver has no channel at %d MHz; ath9k needs a patch for the ITS band", mhz)
	case c.disabled:
		return fmt.Errorf("the regulatory domain forbids a 10 MHz channel at %d MHz; %s", mhz, regulatory)
	case c.passive:
		return fmt.Errorf("the regulatory domain forbids sending at %d MHz; %s", mhz, regulatory)
	}
	return nil
}
