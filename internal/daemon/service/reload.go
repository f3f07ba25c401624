package service

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/daemon/timesource"
)

// A reloadResult says how the file differs from what runs, if it does.
type reloadResult struct {
	failure   error
	unapplied error // names the settings that need a restart
}

// reload applies all of the file that can change, or after an error none of it.
func (p *process) reload() {
	cfg, err := config.Load(p.path)
	if err == nil {
		err = p.apply(cfg)
	}
	if err != nil {
		p.log.Error("keeping the last good configuration", "error", err)
		first, _, _ := strings.Cut(err.Error(), "\n")
		p.lastReload.Store(&reloadResult{failure: errors.New(first)})
		return
	}
	if fixed := strings.Join(needRestart(p.started, cfg), ", "); fixed != "" {
		p.log.Warn("configuration reloaded, but some changes need a restart", "settings", fixed)
		p.lastReload.Store(&reloadResult{unapplied: errors.New(fixed)})
		return
	}
	p.log.Info("configuration reloaded")
	p.lastReload.Store(nil)
}

// apply begins with the bridge, which alone can refuse a valid file.
func (p *process) apply(cfg config.Config) error {
	if err := p.bridge.Configure(cfg.ImmediateForward); err != nil {
		return err
	}
	if err := p.daemon.Apply(cfg.Settings); err != nil {
		return err
	}
	p.sources.use(cfg.Clock)
	p.log.SetLevel(cfg.LogLevel)
	return nil
}

// needRestart names the settings that differ and cannot change. The radio is one:
// the old must let go of the hardware before the new can be tried, so a mistake
// could leave the unit with neither.
func needRestart(running, next config.Config) (names []string) {
	for name, same := range map[string]bool{
		"keystore":       running.Keystore == next.Keystore,
		"keystore_key":   running.Key.Equal(next.Key) && (running.OldKey.Equal(next.OldKey) || next.OldKey == nil),
		"socket":         running.Socket == next.Socket,
		"socket_group":   running.SocketGroup == next.SocketGroup,
		"log_format":     running.LogJSON == next.LogJSON,
		"metrics_listen": running.MetricsListen == next.MetricsListen,
		"radio":          running.Radio.Equal(next.Radio),
	} {
		if !same {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// sources runs the unit's time sources. The clock outlives them, so it keeps its
// time through a change.
type sources struct {
	clock  *clock.Clock
	log    hclog.Logger
	config *timesource.Config
	stop   func() // nil until the first use
}

func (s *sources) use(next *timesource.Config) {
	if s.stop != nil {
		if s.config.Equal(next) {
			return
		}
		s.stop()
		for _, name := range s.config.Names() {
			if !slices.Contains(next.Names(), name) {
				s.clock.Fault(name, errors.New("it is no longer configured"))
			}
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	s.config, s.stop = next, func() { cancel(); <-done }
	go func() {
		defer close(done)
		next.Run(ctx, s.clock, s.log)
	}()
}
