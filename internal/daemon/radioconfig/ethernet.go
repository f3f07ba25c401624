package radioconfig

import "github.com/v2vauth/obud/radio/ethernet"

func decodeEthernet(b *block) ethernet.Config {
	b.require("interface", `"eth0"`)
	c := ethernet.Config{Interface: b.text("interface", "")}
	b.fail("interface", c.Validate())
	c.Source = parsed(b, "source", nil, parseMAC)
	b.fail("source", ethernet.Config{Interface: "any", Source: c.Source}.Validate())
	return c
}
