package radioconfig

import (
	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/ethernet"
)

func init() { register("ethernet", decodeEthernet) }

type ethernetSettings struct{ config ethernet.Config }

func decodeEthernet(b *block) settings {
	b.require("interface", `"eth0"`)
	c := ethernet.Config{Interface: b.text("interface", "")}
	b.fail("interface", c.Validate())
	c.Source = parsed(b, "source", nil, parseMAC)
	b.fail("source", ethernet.Config{Interface: "any", Source: c.Source}.Validate())
	return ethernetSettings{c}
}

func (s ethernetSettings) check() error { return s.config.Check() }

func (s ethernetSettings) open(log hclog.Logger) (radio.Radio, error) {
	s.config.Log = log
	return ethernet.Open(s.config)
}
