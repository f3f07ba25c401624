package radioconfig

import (
	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/cohda"
)

func init() { register("cohda", decodeCohda) }

type cohdaSettings struct{ config cohda.Config }

func decodeCohda(b *block) settings {
	c := cohda.Config{
		Config:  decodeDSRC(b, "cw-llc0"),
		RadioB:  b.choice("radio", "a", "b") == "b",
		Slot:    b.number("slot", 0, 0, 1),
		Antenna: map[string]int{"1": 1, "2": 2}[b.choice("antenna", "both", "1", "2")],
	}
	setValid(b, "api", &c, func(c *cohda.Config) {
		switch c.API = b.text("api", ""); c.API {
		case "3", "6": // without quotes, 3.0 and 6.0 reach us so
			c.API += ".0"
		}
	})
	onlyWithSetup(b, c.Config, "antenna")
	return cohdaSettings{c}
}

func (s cohdaSettings) check() error { return s.config.Check() }

func (s cohdaSettings) open(log hclog.Logger) (radio.Radio, error) {
	s.config.Log = log
	return cohda.Open(s.config)
}
