package radioconfig

import (
	"strings"

	"github.com/v2vauth/obud/radio/udp"
)

// decodeUDP validates after each attribute, so that a fault is shown at the right line.
func decodeUDP(b *block) udp.Config {
	var c udp.Config
	validate := func(name string) {
		if len(b.failed) == 0 {
			b.fail(name, c.Validate())
		}
	}
	c.Listen = parsed(b, "listen", c.Listen, parseAddrPort)
	validate("listen")
	c.Group = parsed(b, "group", c.Group, parseAddrPort)
	validate("group")
	for _, text := range b.list("peers") {
		peer, err := parseAddrPort(strings.TrimSpace(text))
		b.fail("peers", err)
		c.Peers = append(c.Peers, peer)
	}
	validate("peers")
	c.Interface = b.text("interface", "")
	validate("interface")
	return c
}
