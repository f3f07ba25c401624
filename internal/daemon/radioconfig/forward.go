package radioconfig

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/v2vauth/obud/radio/forward"
	"github.com/v2vauth/obud/wsmp"
)

var forms = map[string]forward.Form{"wsmp": forward.WSM, "envelope": forward.Envelope, "payload": forward.Payload}

func decodeForward(b *block) forward.Config {
	b.require("address", `"192.168.88.40:1516"`)
	b.require("listen", `"0.0.0.0:5398"`)
	b.require("channel", "183")
	b.require("receive", `"payload"`)
	standIn := netip.MustParseAddrPort("127.0.0.1:1")
	c := forward.Config{
		Address: standIn, Channel: "CCH",
		Send:      forms[b.choice("send", "payload", "envelope")],
		Receive:   forms[b.choice("receive", "wsmp", "envelope", "payload")],
		Alternate: b.choice("mode", "continuous", "alternating") == "alternating",
		MaxWSM:    b.number("max_wsm", 1400, 600, 2302),
		Listen:    []forward.Port{{Addr: parsed(b, "listen", standIn, parseAddrPort), PSID: parsed(b, "psid", 0, wsmp.ParsePSID)}},
	}
	setValid(b, "address", &c, func(c *forward.Config) { c.Address = parsed(b, "address", standIn, parseAddrPort) })
	setValid(b, "channel", &c, func(c *forward.Config) { c.Channel = strings.ToUpper(b.text("channel", "CCH")) })
	setValid(b, "psid_ports", &c, func(c *forward.Config) { c.Listen = append(c.Listen, psidPorts(b, c.Listen[0].Addr.Addr())...) })

	if c.Receive != forward.WSM {
		b.require("psid", `"0x20"`)
		setValid(b, "other_psids", &c, func(c *forward.Config) { c.OtherPSIDs = otherPSIDs(b) })
		return c
	}
	for _, name := range []string{"psid", "psid_ports", "other_psids"} {
		if b.has(name) && b.has("receive") && !slices.Contains(b.failed, "receive") {
			b.fail(name, errors.New(`with receive = "wsmp" each datagram names its own PSID; remove this line`))
		}
	}
	return c
}

func psidPorts(b *block, listen netip.Addr) (ports []forward.Port) {
	byPSID := get[map[string]uint16](b, "psid_ports", nil, `a port for each PSID, as in { "0x405A" = 5399 }`)
	for _, written := range slices.Sorted(maps.Keys(byPSID)) {
		psid, err := wsmp.ParsePSID(written)
		if err == nil && byPSID[written] == 0 {
			err = fmt.Errorf("PSID %v needs a port from 1 to 65535", psid)
		}
		b.fail("psid_ports", err)
		ports = append(ports, forward.Port{Addr: netip.AddrPortFrom(listen, byPSID[written]), PSID: psid})
	}
	return ports
}

// ownPSID is daemon.ControlPSID, that of clusters and relayed blacklists.
const ownPSID = 0x405A

// usualPSIDs are those of BSM, PSM, SPaT, TIM, SDSM, CARMA's mobility messages and MAP.
var usualPSIDs = []string{"0x20", "0x27", "0x82", "0x83", "0x90", "0x406E", "0x204097"}

func otherPSIDs(b *block) (psids []wsmp.PSID) {
	for _, written := range get(b, "other_psids", usualPSIDs, `a list of PSIDs, as in ["0x27", "0x82"]`) {
		psid, err := wsmp.ParsePSID(strings.TrimSpace(written))
		b.fail("other_psids", err)
		psids = append(psids, psid)
	}
	psids = append(psids, ownPSID)
	slices.Sort(psids)
	return slices.Compact(psids)
}
