package service

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/text"
)

// checkInterval is the longest wait between two looks at the daemon.
const checkInterval = 5 * time.Second

// A supervisor watches the daemon, and keeps systemd informed if that started it.
type supervisor struct {
	log      hclog.Logger
	alive    func() error
	status   func() client.Status
	notify   func(state string)
	watchdog time.Duration // systemd's patience; zero if it keeps no watch
	stuck    atomic.Bool
}

func newSupervisor(log hclog.Logger, alive func() error, status func() client.Status) *supervisor {
	watchdog, err := sd.SdWatchdogEnabled(false)
	if err != nil {
		log.Warn("cannot read systemd's watchdog settings", "error", err)
	}
	var complain sync.Once
	return &supervisor{log: log, alive: alive, status: status, watchdog: watchdog, notify: func(state string) {
		if _, err := sd.SdNotify(false, state); err != nil {
			complain.Do(func() { log.Warn("cannot notify systemd", "error", err) })
		}
	}}
}

// ready does not wait for a time or credentials: applications may start, and the
// status line says what is lacking.
func (s *supervisor) ready()     { s.notify(sd.SdNotifyReady + "\n" + statusLine(s.status())) }
func (s *supervisor) reloading() { s.notify(sd.SdNotifyReloading + "\n" + sd.SdNotifyMonotonicUsec()) }
func (s *supervisor) stopping()  { s.notify(sd.SdNotifyStopping + "\nSTATUS=stopping") }

// watch feeds the watchdog while the daemon is alive, until ctx ends.
func (s *supervisor) watch(ctx context.Context) {
	interval := checkInterval
	if s.watchdog > 0 {
		interval = min(interval, s.watchdog/4)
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
	was := s.stuck.Swap(err != nil)
	if err != nil {
		why := strings.ReplaceAll(err.Error(), "\n", "; ")
		if !was {
			s.log.Error("the daemon is stuck; restart it if systemd does not", "error", why)
		}
		s.notify("STATUS=" + why)
		return
	}
	if was {
		s.log.Info("the daemon is no longer stuck")
	}
	state := statusLine(s.status())
	if s.watchdog > 0 {
		state = sd.SdNotifyWatchdog + "\n" + state
	}
	s.notify(state)
}

func statusLine(s client.Status) string {
	line := strings.ReplaceAll(string(s.State), "_", " ")
	if s.Problem != "" {
		line += ": " + s.Problem
	}
	for _, warning := range s.Warnings {
		line += "; warning: " + warning
	}
	// systemd drops a message of over 4096 bytes, and the watchdog's word with it.
	line = text.Safe(line)
	return "STATUS=" + strings.ToValidUTF8(line[:min(len(line), 1000)], "")
}
