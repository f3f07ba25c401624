package service

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
)

const (
	// checkInterval is the longest wait between two looks at the daemon. It takes two
	// looks to find something stuck.
	checkInterval = 5 * time.Second
	// statusPatience is how long one look waits for the status.
	statusPatience = time.Second
)

// polledKinds are the warnings that are worked out whenever the status is asked for.
// Nothing else logs them.
var polledKinds = []string{"clock", "credentials_low", "api", "slow_listener", "immediate_forward", "undelivered", "metrics_listen"}

// A supervisor watches the daemon, logs how it changes, and keeps systemd informed.
type supervisor struct {
	log     hclog.Logger
	alive   func() error
	status  func() client.Status // it may hang, if the daemon is stuck
	systemd systemd

	stuck  atomic.Pointer[client.Status] // while the daemon is: the last status, marked so
	last   client.Status
	asking chan client.Status // a call of status that has yet to return
}

// current is the status. While the daemon is stuck it says so, without waiting for the daemon.
func (s *supervisor) current() client.Status {
	if status := s.stuck.Load(); status != nil {
		return *status
	}
	return s.status()
}

// watch feeds the watchdog while the daemon is alive, until ctx ends.
func (s *supervisor) watch(ctx context.Context) {
	interval := checkInterval
	if s.systemd.watchdog > 0 {
		interval = min(interval, s.systemd.watchdog/4)
	}
	// Not a ticker: after a pause of the whole process, two looks in quick
	// succession would take ordinary work for a stuck path.
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
			s.check()
		}
	}
}

func (s *supervisor) check() {
	err := s.alive()
	status, statusErr := s.ask()
	if err = errors.Join(err, statusErr); err != nil {
		status.State = client.Stuck
		status.Problem = strings.ReplaceAll(err.Error(), "\n", "; ") + "; restart obud, if systemd does not"
		s.stuck.Store(&status)
	} else {
		s.stuck.Store(nil)
	}
	s.logChanges(status)
	s.last = status
	s.systemd.report(status)
}

// ask returns the last status if a new one is slow to come, and an error as well if
// that was so at the look before.
func (s *supervisor) ask() (client.Status, error) {
	overdue := s.asking != nil
	if !overdue {
		answer := make(chan client.Status, 1)
		go func() { answer <- s.status() }()
		s.asking = answer
	}
	select {
	case status := <-s.asking:
		s.asking = nil
		return status, nil
	case <-time.After(statusPatience):
	}
	if overdue {
		return s.last, errors.New("the daemon does not give its status")
	}
	return s.last, nil
}

func (s *supervisor) logChanges(status client.Status) {
	switch status.State {
	case s.last.State:
	case client.Ready:
		s.log.Info("the state has changed", "state", string(status.State))
	case client.Stuck:
		s.log.Error("the state has changed", "state", string(status.State), "problem", status.Problem)
	default:
		s.log.Warn("the state has changed", "state", string(status.State), "problem", status.Problem)
	}
	for _, kind := range polledKinds {
		i, was := slices.Index(status.WarningKinds, kind), slices.Contains(s.last.WarningKinds, kind)
		if i >= 0 && !was {
			s.log.Warn(status.Warnings[i], "kind", kind)
		} else if i < 0 && was {
			s.log.Info("a warning has ended", "kind", kind)
		}
	}
}
