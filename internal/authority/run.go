package authority

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/v2vauth/obud/internal/authority/store"
)

// Run serves until ctx ends or a listener fails, on the configured addresses unless
// others are given. It reloads at each signal on reload, and keeps systemd informed
// if that is watching. The caller still has to Close.
func (s *Service) Run(ctx context.Context, listen, metricsListen string, reload <-chan os.Signal) error {
	config := s.Config()
	config.Listen, config.MetricsListen = cmp.Or(listen, config.Listen), cmp.Or(metricsListen, config.MetricsListen)
	s.log.SetLevel(config.LogLevel)
	failed := make(chan error, 2)
	start := func(what, setting, address string, serve func(net.Listener) error) error {
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
		if err != nil {
			return fmt.Errorf("%w; check that no other aad is running, or change %s in %s", err, setting, configFile)
		}
		s.log.Info("serving "+what, "address", l.Addr().String())
		go func() { failed <- serve(l) }()
		return nil
	}
	s.log.Info("authority open", "dir", s.dir, "key", store.Fingerprint(s.PublicKey()), "profile", s.params.Profile.String())
	if config.MetricsListen != "" {
		if err := start("metrics", "metrics_listen", config.MetricsListen, s.Server.ServeMetrics); err != nil {
			return err
		}
	}
	if err := start("vehicles", "listen", config.Listen, s.Server.Serve); err != nil {
		return err
	}

	var feed <-chan time.Time
	if interval, _ := daemon.SdWatchdogEnabled(false); interval > 0 {
		ticker := time.NewTicker(interval / 3)
		defer ticker.Stop()
		feed = ticker.C
	}
	s.notify(daemon.SdNotifyReady)
	defer s.notify(daemon.SdNotifyStopping)
	for {
		select {
		case <-ctx.Done():
			s.log.Info("stopping")
			return nil
		case err := <-failed:
			return err
		case <-feed:
			if s.Server.Alive() {
				s.notify(daemon.SdNotifyWatchdog)
			}
		case <-reload:
			s.notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
			if err := s.Reload(); err != nil {
				s.log.Error("keeping the last good configuration", "error", err)
			} else {
				s.log.Info("configuration reloaded")
			}
			s.notify(daemon.SdNotifyReady)
		}
	}
}

func (s *Service) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Error("cannot notify systemd", "error", err)
	}
}
