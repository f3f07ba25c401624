package radioconfig

import "github.com/v2vauth/obud/radio/cohda"

func decodeCohda(b *block) cohda.Config {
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
	return c
}
