package radioconfig

import (
	"errors"
	"math"
	"net"
	"strings"

	"github.com/v2vauth/obud/radio/dsrc"
)

// decodeDSRC reads the settings that the 802.11p radios share. example is a
// likely name for the interface.
func decodeDSRC(b *block, example string) dsrc.Config {
	c := dsrc.Config{Interface: "any", RateKbps: 6000}
	c.Preset = !b.boolean("setup", true)
	c.Channel = b.number("channel", 180, 172, 184)
	c.PowerDBm = b.number("power_dbm", 20, 0, 33)
	if !c.Preset {
		b.require("channel", "180") // the law differs by country, so there is no default
	}
	onlyWithSetup(b, c, "channel", "power_dbm")
	c.SNAP = b.choice("framing", "epd", "snap") == "snap"

	setValid(b, "rate_mbps", &c, func(c *dsrc.Config) {
		c.RateKbps = int(math.Round(1000 * min(max(get(b, "rate_mbps", 6.0, "a number, such as 6 or 4.5"), -1e6), 1e6)))
	})
	setValid(b, "source", &c, func(c *dsrc.Config) {
		c.Source = parsed(b, "source", nil, func(s string) (net.HardwareAddr, error) {
			c.RandomSource = strings.EqualFold(s, "random")
			if c.RandomSource {
				return nil, nil
			}
			return parseMAC(s)
		})
	})
	b.require("interface", `"`+example+`"`)
	setValid(b, "interface", &c, func(c *dsrc.Config) { c.Interface = b.text("interface", "") })
	return c
}

func decodeMonitor(b *block) dsrc.Config { return decodeDSRC(b, "wlan1") }

func decodeOCB(b *block) dsrc.Config {
	c := decodeDSRC(b, "wlan1")
	onlyWithSetup(b, c, "rate_mbps")
	if c.RandomSource {
		b.fail("source", errors.New(`the kernel's sequence numbers would link random addresses; use radio "monitor"`))
	}
	return c
}

// onlyWithSetup refuses settings that would be ignored.
func onlyWithSetup(b *block, c dsrc.Config, names ...string) {
	for _, name := range names {
		if b.has(name) && c.Preset {
			b.fail(name, errors.New("with setup = false this is left to whatever set the radio up; remove one of the two lines"))
		}
	}
}

// setValid changes a valid configuration by one attribute, or else blames that
// attribute, so that a fault is shown at the right line.
func setValid[C interface{ Validate() error }](b *block, name string, config *C, change func(*C)) {
	next := *config
	change(&next)
	if err := next.Validate(); err != nil {
		b.fail(name, err)
	} else {
		*config = next
	}
}
