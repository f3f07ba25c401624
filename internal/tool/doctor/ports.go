package doctor

import (
	"context"
	"errors"
	"io/fs"

	"github.com/v2vauth/obud/internal/cli/port"
)

// ports tries what a stopped daemon would listen on. A running one has the ports, and
// warns for itself, and the two are graded alike.
func (e *exam) ports(context.Context) {
	if e.cfg.MetricsListen != "" {
		e.port("metrics_listen", "tcp", e.cfg.MetricsListen, Warning)
	}
	if door := e.cfg.ImmediateForward; door != nil {
		e.port("immediate_forward", "udp", door.Listen.String(), Failed)
	}
}

func (e *exam) port(setting, network, address string, ifLate Result) {
	if !e.stopped {
		return
	}
	switch err := port.Check(network, address); {
	case err == nil:
		e.say(OK, "%s: %s is free", setting, address)
	case errors.Is(err, port.ErrLate):
		e.say(ifLate, "%s: the daemon would run, %v", setting, err)
	case errors.Is(err, fs.ErrPermission):
		e.say(Failed, "%s: %v; choose a port above 1023", setting, err)
	default:
		e.say(Failed, "%s: %v, so the daemon would not start; stop the program that has the port, or choose a free one", setting, err)
	}
}
