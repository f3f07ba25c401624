package nl80211

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

const testIndex, testWiphy = 7, 3

// An ath9k answers as Linux 6.1's mac80211 does for a driver without
// WANT_MONITOR_VIF. mac80211_hwsim has that flag, and is more lenient.
type ath9k struct {
	requests []string

	mode         Mode
	up           bool
	sibling      bool // another monitor interface keeps the card running
	mhz          int
	limit        int // of the regulatory domain
	wanted, sent int // dBm
}

func newAth9k() *ath9k {
	return &ath9k{mode: unix.NL80211_IFTYPE_STATION, limit: 30, wanted: 99, sent: 30}
}

// reconfigure is ieee80211_hw_config, which alone applies the power.
func (k *ath9k) reconfigure() { k.sent = min(k.wanted, k.limit) }

func (k *ath9k) note(format string, args ...any) error {
	k.requests = append(k.requests, fmt.Sprintf(format, args...))
	return nil
}

func (k *ath9k) LinkSetUp(netlink.Link) error {
	k.up = true
	if !k.sibling {
		k.reconfigure()
	}
	return k.note("up")
}

func (k *ath9k) LinkSetDown(netlink.Link) error {
	k.up = false
	return k.note("down")
}

func (k *ath9k) LinkSetMTU(_ netlink.Link, mtu int) error { return k.note("mtu %d", mtu) }

func (k *ath9k) LinkSetHardwareAddr(netlink.Link, net.HardwareAddr) error { return k.note("address") }

func (k *ath9k) LinkSetIP6AddrGenMode(netlink.Link, int) error { return k.note("no IPv6") }

func serialize(args ...*nl.RtAttr) (a attributes) {
	for _, arg := range args {
		a = append(a, arg.Serialize()...)
	}
	return a
}

func (k *ath9k) ask(command uint8, _ int, args ...*nl.RtAttr) ([]attributes, error) {
	a := serialize(args...)
	byInterface := a.number(unix.NL80211_ATTR_IFINDEX) == testIndex
	switch mhz := a.number(unix.NL80211_ATTR_WIPHY_FREQ); {
	case command == unix.NL80211_CMD_GET_INTERFACE:
		return []attributes{serialize(u32(unix.NL80211_ATTR_IFINDEX, testIndex), u32(unix.NL80211_ATTR_WIPHY, testWiphy),
			u32(unix.NL80211_ATTR_IFTYPE, int(k.mode)), u32(unix.NL80211_ATTR_WIPHY_TX_POWER_LEVEL, 100*k.sent))}, nil
	case !byInterface && a.number(unix.NL80211_ATTR_WIPHY) != testWiphy:
		return nil, unix.ENODEV
	case command == unix.NL80211_CMD_GET_WIPHY:
		return append(describe(OCB, 5900), describe(Monitor, 5900)...), nil
	case command == unix.NL80211_CMD_SET_INTERFACE && !k.up:
		k.mode = Mode(a.number(unix.NL80211_ATTR_IFTYPE))
		return nil, k.note("mode %v", k.mode)
	case command == unix.NL80211_CMD_SET_MCAST_RATE && k.mode == OCB:
		return nil, k.note("rate %d", a.number(unix.NL80211_ATTR_MCAST_RATE))
	case mhz != 0 && k.up && (command == unix.NL80211_CMD_JOIN_OCB) == (k.mode == OCB):
		if mhz != k.mhz || k.mode == OCB {
			k.reconfigure()
		}
		k.mhz = mhz
		return nil, k.note("tune %d", mhz)
	case command == unix.NL80211_CMD_SET_WIPHY && a.has(unix.NL80211_ATTR_WIPHY_TX_POWER_SETTING):
		if byInterface && k.mode == Monitor {
			return nil, unix.EOPNOTSUPP
		}
		k.wanted = a.number(unix.NL80211_ATTR_WIPHY_TX_POWER_LEVEL) / 100
		if k.mode == OCB && k.up {
			k.reconfigure()
		}
		return nil, k.note("power %d", k.wanted)
	}
	return nil, unix.EINVAL
}

func (k *ath9k) setUp(mode Mode, dBm int) (int, error) {
	k.requests = nil
	w, err := family(k.ask).find(testIndex, mode)
	if err != nil {
		return 0, err
	}
	return w.setUp(k, Settings{Mode: mode, MHz: 5900, PowerDBm: dBm, MTU: 2304, Rate: 24})
}

func TestAth9kComesUpAtTheConfiguredPower(t *testing.T) {
	for mode, want := range map[Mode][]string{
		Monitor: {"down", "mode monitor", "mtu 2304", "power 20", "up", "tune 5900", "power 20"},
		OCB:     {"down", "mode OCB", "mtu 2304", "power 20", "address", "no IPv6", "up", "rate 120", "tune 5900", "power 20"},
	} {
		k := newAth9k()
		if got, err := k.setUp(mode, 20); err != nil || got != 20 || k.sent != 20 || !slices.Equal(k.requests, want) {
			t.Errorf("%v: %d dBm, %v, after %q", mode, got, err, k.requests)
		}
		// Tuning to the same channel again does not apply the power.
		if got, err := k.setUp(mode, 7); err != nil || got != 7 || k.sent != 7 {
			t.Errorf("%v, restarted at another power: %d dBm, %v", mode, got, err)
		}
		if got, err := k.setUp(mode, 33); err != nil || got != k.limit {
			t.Errorf("%v, above the regulatory limit: %d dBm, %v", mode, got, err)
		}
	}
}

func TestMonitorThatStaysTooLoudIsRefused(t *testing.T) {
	k := newAth9k()
	k.sibling, k.mhz = true, 5900
	testutil.WantText(t, testutil.Err(k.setUp(Monitor, 20)), "would send at 30 dBm, not at 20")
}
