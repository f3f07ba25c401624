package service

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/v2vauth/obud/client"
)

// refusalShownFor is how long a warning stands after the API last turned a connection away.
const refusalShownFor = 15 * time.Second

// A refusal is the API's, of a connection.
type refusal struct {
	why error
	at  time.Time
}

// status is the daemon's, with what only the process knows.
func (p *process) status() client.Status {
	status := p.daemon.Status()
	status.ImmediateForward, status.LogLost = p.bridge.Status(), p.logQueue.Lost()
	warn := func(kind, prefix string, err error) {
		if err != nil {
			status.Warnings, status.WarningKinds = append(status.Warnings, prefix+err.Error()), append(status.WarningKinds, kind)
		}
	}
	warn("api", "", p.apiProblem())
	warn("slow_listener", "", p.daemon.SlowListeners())
	warn("immediate_forward", "immediate_forward: ", p.bridge.SendProblem())
	warn("undelivered", "immediate_forward: ", p.bridge.DeliveryProblem())
	if p.metricsPort != nil {
		warn("metrics_listen", "metrics_listen: ", p.metricsPort.Problem())
	}
	warn("log", "", p.logQueue.Problem())
	if last := p.lastReload.Load(); last != nil {
		warn("reload_failed", "the last reload failed, so the configuration before it is in use: ", last.failure)
		warn("restart_needed", "restart obud to apply the change to: ", last.unapplied)
	}
	return status
}

func (p *process) apiProblem() error {
	if _, err := os.Stat(p.started.Socket); err != nil {
		return fmt.Errorf("applications cannot connect: %w; restart obud to make its socket again", err)
	}
	if r := p.refused.Load(); r != nil && time.Since(r.at) < refusalShownFor {
		return fmt.Errorf("applications are being turned away: %w", r.why)
	}
	return nil
}

// alive is for the supervisor alone to call.
func (p *process) alive() error { return errors.Join(p.daemon.Alive(), p.bridge.Alive()) }
