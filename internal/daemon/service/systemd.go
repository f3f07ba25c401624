package service

import (
	"strings"
	"sync"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/text"
)

// systemd is the service manager, if one started this process.
type systemd struct {
	notify   func(state string)
	watchdog time.Duration // its patience; zero if it keeps no watch
}

func findSystemd(log hclog.Logger) systemd {
	watchdog, err := sd.SdWatchdogEnabled(false)
	if err != nil {
		log.Warn("cannot read systemd's watchdog settings", "error", err)
	}
	var complain sync.Once
	return systemd{watchdog: watchdog, notify: func(state string) {
		if _, err := sd.SdNotify(false, state); err != nil {
			complain.Do(func() { log.Warn("cannot notify systemd", "error", err) })
		}
	}}
}

// ready does not wait for a time or credentials: applications may start, and the
// status line says what is lacking.
func (s systemd) ready(status client.Status) { s.notify(sd.SdNotifyReady + "\n" + statusLine(status)) }
func (s systemd) reloading()                 { s.notify(sd.SdNotifyReloading + "\n" + sd.SdNotifyMonotonicUsec()) }
func (s systemd) stopping()                  { s.notify(sd.SdNotifyStopping + "\nSTATUS=stopping") }

// report feeds the watchdog in every state but Stuck, since a restart mends no other.
func (s systemd) report(status client.Status) {
	line := statusLine(status)
	if s.watchdog > 0 && status.State != client.Stuck {
		line = sd.SdNotifyWatchdog + "\n" + line
	}
	s.notify(line)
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
