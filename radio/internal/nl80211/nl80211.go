// Package nl80211 puts a Linux wireless interface on a 10 MHz 802.11p channel,
// or checks that someone else has.
package nl80211

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Mode is the type of a wireless interface.
type Mode int

// The modes that carry 802.11p.
const (
	OCB     Mode = unix.NL80211_IFTYPE_OCB
	Monitor Mode = unix.NL80211_IFTYPE_MONITOR
)

func (m Mode) String() string {
	if m == OCB {
		return "OCB"
	}
	return "monitor"
}

// Settings is the state in which SetUp leaves an interface.
type Settings struct {
	Mode     Mode
	MHz      int
	PowerDBm int
	MTU      int

	// For OCB only.
	Rate    int              // of broadcasts, in 500 kb/s, as the 20 MHz table names it
	Address net.HardwareAddr // the interface's own
}

var errNotWireless = errors.New("it is not a wireless interface; `iw dev` lists those")

// wireless is one interface as nl80211 describes it.
type wireless struct {
	family
	index, wiphy int
	mode         Mode
	mhz          int // 0 if not on a channel
	width        int
	dBm          int // if hasPower
	hasPower     bool
}

func parseWireless(a attributes) wireless {
	return wireless{
		index: a.number(unix.NL80211_ATTR_IFINDEX),
		wiphy: a.number(unix.NL80211_ATTR_WIPHY),
		mode:  Mode(a.number(unix.NL80211_ATTR_IFTYPE)),
		mhz:   a.number(unix.NL80211_ATTR_WIPHY_FREQ),
		width: a.number(unix.NL80211_ATTR_CHANNEL_WIDTH),

		dBm:      int(int32(a.number(unix.NL80211_ATTR_WIPHY_TX_POWER_LEVEL))) / 100,
		hasPower: a.has(unix.NL80211_ATTR_WIPHY_TX_POWER_LEVEL),
	}
}

// find describes the interface that is to work in mode.
func find(index int, mode Mode) (wireless, error) {
	f, err := lookup()
	if err != nil {
		return wireless{}, err
	}
	return f.find(index, mode)
}

func (f family) find(index int, mode Mode) (wireless, error) {
	answer, err := f(unix.NL80211_CMD_GET_INTERFACE, unix.NLM_F_DUMP)
	if err != nil {
		return wireless{}, fmt.Errorf("cannot list the wireless interfaces: %w", err)
	}
	for _, a := range answer {
		if w := parseWireless(a); w.index == index {
			w.family = f
			if mode == Monitor {
				return w, alone(w, answer)
			}
			return w, nil
		}
	}
	return wireless{}, errNotWireless
}

// alone refuses a monitor whose card has a running interface of another kind.
// That one would own the channel, and the kernel may then discard an injected
// frame while the write succeeds.
func alone(w wireless, all []attributes) error {
	for _, a := range all {
		other := parseWireless(a)
		if other.wiphy != w.wiphy || other.index == w.index || other.index == 0 || other.mode == Monitor {
			continue
		}
		if link, err := net.InterfaceByIndex(other.index); err == nil && link.Flags&net.FlagUp != 0 {
			return fmt.Errorf("its card also runs %[1]s, which stops injection; run `ip link set %[1]s down`", link.Name)
		}
	}
	return nil
}

// Check returns an error unless the interface is in mode, on a channel on which
// it may send. It needs no privilege. The error does not name the interface.
func Check(index int, mode Mode) error {
	w, err := find(index, mode)
	switch {
	case err != nil:
		return err
	case w.mode != mode:
		return fmt.Errorf("it is not in %s mode; set it up, or let obud do so with setup = true", mode)
	case w.mhz == 0:
		return errors.New("it is on no channel; set it up, or let obud do so with setup = true")
	case w.width != unix.NL80211_CHAN_WIDTH_10:
		return fmt.Errorf("its channel at %d MHz is not 10 MHz wide, so 802.11p radios cannot hear it; set it up again, or let obud do so with setup = true", w.mhz)
	}
	return w.refusal(w.wiphy, mode, w.mhz)
}

// CanSetUp says why the card or the regulatory domain rules SetUp out, or returns nil. It needs
// no privilege. The error does not name the interface.
func CanSetUp(index int, mode Mode, mhz int) error {
	w, err := find(index, mode)
	if err != nil {
		return err
	}
	return w.refusal(w.wiphy, mode, mhz)
}

// SetUp takes the interface from any state to s, and leaves it up. It returns the
// power that the kernel then reports. It changes nothing on a card that cannot do
// the job. The error does not name the interface.
func SetUp(index int, s Settings) (dBm int, err error) {
	w, err := find(index, s.Mode)
	if err != nil {
		return 0, err
	}
	return w.setUp(new(netlink.Handle), s)
}

// links is the part of rtnetlink that set-up uses.
type links interface {
	LinkSetUp(netlink.Link) error
	LinkSetDown(netlink.Link) error
	LinkSetMTU(netlink.Link, int) error
	LinkSetHardwareAddr(netlink.Link, net.HardwareAddr) error
	LinkSetIP6AddrGenMode(netlink.Link, int) error
}

func (w wireless) setUp(rt links, s Settings) (dBm int, err error) {
	if err := w.refusal(w.wiphy, s.Mode, s.MHz); err != nil {
		return 0, err
	}
	for _, step := range w.steps(rt, s) {
		if err := step.run(); err != nil {
			return 0, fmt.Errorf("cannot %s: %w%s", step.what, err, advice(err))
		}
	}
	after, err := w.find(w.index, s.Mode)
	switch {
	case err != nil || !after.hasPower:
		return s.PowerDBm, err
	case s.Mode == Monitor && after.dBm > s.PowerDBm:
		// In OCB mode the figure is the driver's own, which may include the gain of its chains.
		return 0, fmt.Errorf("it would send at %d dBm, not at %d; take its card's other interfaces down, or use the ocb radio", after.dBm, s.PowerDBm)
	}
	return after.dBm, nil
}

type step struct {
	what string
	run  func() error
}

func (w wireless) steps(rt links, s Settings) []step {
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: w.index}}
	command := func(cmd uint8, args ...*nl.RtAttr) func() error {
		return func() error { return w.do(cmd, append(args, u32(unix.NL80211_ATTR_IFINDEX, w.index))...) }
	}
	tune := func(cmd uint8) step {
		return step{fmt.Sprintf("tune it to 10 MHz at %d MHz", s.MHz), command(cmd,
			u32(unix.NL80211_ATTR_WIPHY_FREQ, s.MHz),
			u32(unix.NL80211_ATTR_CHANNEL_WIDTH, unix.NL80211_CHAN_WIDTH_10),
			u32(unix.NL80211_ATTR_CENTER_FREQ1, s.MHz))}
	}
	up := step{"bring it up", func() error { return rt.LinkSetUp(link) }}

	// Power is set for the whole card: mac80211 refuses to set it for a monitor
	// interface, unless the driver asks for a virtual one, which ath9k does not. There
	// it takes effect only when the card next comes up or changes channel, so it is set
	// first. A virtual monitor exists only once it is up, so it is set last too.
	power := step{"set its power", func() error {
		return w.do(unix.NL80211_CMD_SET_WIPHY, u32(unix.NL80211_ATTR_WIPHY, w.wiphy),
			u32(unix.NL80211_ATTR_WIPHY_TX_POWER_SETTING, unix.NL80211_TX_POWER_FIXED),
			u32(unix.NL80211_ATTR_WIPHY_TX_POWER_LEVEL, s.PowerDBm*100))
	}}

	// Going down also leaves any OCB channel, which a second join would need.
	steps := []step{
		{"take it down", func() error { return rt.LinkSetDown(link) }},
		{"put it in " + s.Mode.String() + " mode", command(unix.NL80211_CMD_SET_INTERFACE, u32(unix.NL80211_ATTR_IFTYPE, int(s.Mode)))},
		{"set its MTU", func() error { return rt.LinkSetMTU(link, s.MTU) }},
		power,
	}
	if s.Mode == OCB {
		steps = append(steps,
			step{"change its address", func() error { return rt.LinkSetHardwareAddr(link, s.Address) }},
			step{"stop its IPv6 autoconfiguration", func() error { return silenceIPv6(rt, link) }},
			up,
			step{"set its rate", command(unix.NL80211_CMD_SET_MCAST_RATE, u32(unix.NL80211_ATTR_MCAST_RATE, s.Rate*5))},
			tune(unix.NL80211_CMD_JOIN_OCB))
	} else {
		steps = append(steps, up, tune(unix.NL80211_CMD_SET_WIPHY))
	}
	return append(steps, power)
}

// silenceIPv6 denies the interface a link-local address. With one, the kernel
// would send neighbour and router solicitations from the interface's own address.
func silenceIPv6(rt links, link netlink.Link) error {
	const none = 1 // IN6_ADDR_GEN_MODE_NONE
	if err := rt.LinkSetIP6AddrGenMode(link, none); !errors.Is(err, unix.EAFNOSUPPORT) {
		return err
	}
	return nil // this kernel has no IPv6
}

func advice(err error) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "; give obud CAP_NET_ADMIN, or set the interface up beforehand and use setup = false"
	case errors.Is(err, unix.ERFKILL):
		return "; run `rfkill unblock wifi`"
	case errors.Is(err, unix.EBUSY):
		return "; stop whatever else uses the card, such as NetworkManager or wpa_supplicant"
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP):
		return "; the driver may not support this, see docs/radios.md"
	}
	return ""
}
