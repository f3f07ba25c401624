package radioconfig

import (
	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/monitor"
)

func init() { register("monitor", decodeMonitor) }

type monitorSettings struct{ config dsrc.Config }

func decodeMonitor(b *block) settings { return monitorSettings{decodeDSRC(b, "wlan1")} }

func (s monitorSettings) check() error { return monitor.Check(s.config) }

func (s monitorSettings) open(log hclog.Logger) (radio.Radio, error) {
	s.config.Log = log
	return monitor.Open(s.config)
}
