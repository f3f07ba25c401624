package daemon

import (
	"errors"
	"sync/atomic"
)

// A pulse tells a path that is stuck from one that is idle. Its count is odd
// while the path works.
type pulse struct{ count, seen atomic.Uint64 }

func (p *pulse) beat() { p.count.Add(1) }

// stuck reports whether the path has been in one piece of work since the last call.
func (p *pulse) stuck() bool {
	now := p.count.Load()
	return p.seen.Swap(now) == now && now%2 == 1
}

// Alive fails if the receive path, the send path or the key changer has been
// stuck in one piece of work since the previous call. It is for one watchdog to
// call, seconds apart. A silent radio is no failure.
func (d *Daemon) Alive() error {
	var errs []error
	if d.receivePulse.stuck() {
		errs = append(errs, errors.New("the receive path is stuck"))
	}
	if d.air.pulse.stuck() {
		errs = append(errs, errors.New("the send path is stuck"))
	}
	if s := d.session.Load(); s != nil && s.keeperPulse.stuck() {
		errs = append(errs, errors.New("the change of keys is stuck"))
	}
	return errors.Join(errs...)
}
