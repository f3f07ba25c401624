package authority

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli/port"
)

// Run serves until ctx ends or a listener fails, on the configured addresses unless
// others are given. It reloads at each signal on reload, and keeps systemd informed
// if that is watching. The caller still has to Close.
func (s *Service) Run(ctx context.Context, listen, metricsListen string, reload <-chan os.Signal) error {
	config := s.Config()
	config.Listen, config.MetricsListen = cmp.Or(listen, config.Listen), cmp.Or(metricsListen, config.MetricsListen)
	s.log.SetLevel(config.LogLevel)
	s.log.Info("authority open", "dir", s.dir, "key", store.Fingerprint(s.PublicKey()), "profile", s.params.Profile.String())
	vehicles, err := openPort("listen", config.Listen)
	if err != nil {
		return err
	}
	defer vehicles.Close()
	failed := make(chan error, 2)
	if config.MetricsListen != "" {
		metrics, err := openPort("metrics_listen", config.MetricsListen)
		if err != nil {
			return err
		}
		defer metrics.Close()
		metrics.Announce(s.log, "serving metrics")
		go func() { failed <- s.Server.ServeMetrics(metrics, vehicles.Problem) }()
	}
	vehicles.Announce(s.log, "serving vehicles")
	go func() { failed <- s.Server.Serve(vehicles) }()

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

func openPort(setting, address string) (port.Listener, error) {
	l, err := port.Listen(address)
	if err != nil {
		err = fmt.Errorf("%w; check that no other aad is running, or change %s in %s", err, setting, configFile)
	}
	return l, err
}

func (s *Service) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.log.Error("cannot notify systemd", "error", err)
	}
}
