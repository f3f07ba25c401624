package radioconfig

import (
	"errors"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/ocb"
)

func init() { register("ocb", decodeOCB) }

type ocbSettings struct{ config dsrc.Config }

func decodeOCB(b *block) settings {
	c := decodeDSRC(b, "wlan1")
	onlyWithSetup(b, c, "rate_mbps")
	if c.RandomSource {
		b.fail("source", errors.New(`the kernel's sequence numbers would link random addresses; use radio "monitor"`))
	}
	return ocbSettings{c}
}

func (s ocbSettings) check() error { return ocb.Check(s.config) }

func (s ocbSettings) open(log hclog.Logger) (radio.Radio, error) {
	s.config.Log = log
	return ocb.Open(s.config)
}
