// Package service runs the daemon as a process: it opens what the configuration
// names, joins the parts, reloads them, and answers to systemd.
package service

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/cli/logqueue"
	"github.com/v2vauth/obud/internal/cli/port"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/api"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/daemon/forwarddoor"
	"github.com/v2vauth/obud/internal/daemon/metrics"
	"github.com/v2vauth/obud/internal/version"
	"github.com/v2vauth/obud/keystore"
)

// A process is a daemon with all that surrounds it.
type process struct {
	path     string
	started  config.Config // as it was at the start
	log      hclog.Logger
	logQueue *logqueue.Queue // nil if the log is written directly

	daemon      *daemon.Daemon
	bridge      *forwarddoor.Bridge
	sources     sources
	metricsPort *port.Listener // nil unless configured

	lastReload atomic.Pointer[reloadResult]
	refused    atomic.Pointer[refusal] // the last
}

// Run runs the daemon that a file configures, until ctx ends. It reads the file
// again at each signal on reload.
func Run(ctx context.Context, path string, logTo io.Writer, reload <-chan os.Signal) error {
	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	log, logQueue := cfg.Logger(logTo), logqueue.Of(logTo)
	logQueue.ReportTo(log)

	// The keystore's lock comes first, so that a second daemon disturbs nothing.
	store, err := keystore.Open(cfg.Keystore)
	if err != nil {
		return err
	}
	defer store.Close()
	sealers := cfg.Sealers()
	_ = store.Unlock(ctx, sealers) // the daemon reports a failure, and tries again
	socket, err := api.Listen(cfg.Socket, cfg.SocketGroup)
	if err != nil {
		return err
	}
	defer socket.Close()
	var metricsPort *port.Listener
	if cfg.MetricsListen != "" {
		l, err := port.Listen(cfg.MetricsListen)
		if err != nil {
			return fmt.Errorf("metrics_listen: %w; stop the program that has the port, or choose a free one", err)
		}
		defer l.Close()
		metricsPort = &l
	}
	radio, err := cfg.Radio.Open(log.Named("radio"))
	if err != nil {
		return err
	}
	clk := clock.New(clock.Config{})
	daemon, err := daemon.New(daemon.Options{Store: store, Sealers: sealers, Radio: radio, Clock: clk, Log: log, DataRate: cfg.Radio.DataRate(), Settings: cfg.Settings})
	if err != nil {
		radio.Close()
		return err
	}
	p := &process{
		path: path, started: cfg, log: log, logQueue: logQueue, daemon: daemon, metricsPort: metricsPort,
		bridge: forwarddoor.New(daemon, log.Named("immediate_forward")), sources: sources{clock: clk, log: log.Named("clock")},
	}
	if err := p.bridge.Configure(cfg.ImmediateForward); err != nil {
		radio.Close()
		daemon.Close()
		return err
	}
	defer p.bridge.Close()

	log.Info("running", "version", version.String(), "radio", cfg.Radio.Kind(), "socket", cfg.Socket)
	if err := p.serve(ctx, socket, reload); err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}

// serve returns when every part has stopped.
func (p *process) serve(ctx context.Context, socket net.Listener, reload <-chan os.Signal) error {
	group, ctx := errgroup.WithContext(ctx)
	p.sources.use(p.started.Clock)
	defer func() { p.sources.stop() }() // a reload replaces it
	systemd := findSystemd(p.log)
	watcher := &supervisor{log: p.log, alive: p.alive, status: p.status, systemd: systemd}
	p.daemon.TellFrom(watcher.current)
	m := metrics.Monitor{Status: watcher.current, TurnedAway: func(why error) { p.refused.Store(&refusal{why, time.Now()}) }}

	group.Go(func() error { return p.daemon.Run(ctx) })
	// Meanwhile callers wait in the sockets' queues, and are not told "ready" by a
	// daemon that may yet fail to start.
	select {
	case <-p.daemon.Started():
	case <-ctx.Done():
		return group.Wait()
	}
	group.Go(func() error { return api.Serve(ctx, socket, p.daemon, m, p.log.Named("api")) })
	if p.metricsPort != nil {
		p.metricsPort.Announce(p.log, "serving metrics")
		group.Go(func() error { return m.Serve(ctx, p.metricsPort, p.log.Named("metrics")) })
	}

	// The watchdog has a goroutine of its own, since a reload waits for any
	// enrolment that is under way.
	systemd.ready(watcher.current())
	group.Go(func() error {
		watcher.watch(ctx)
		return nil
	})
	for {
		select {
		case <-reload:
			systemd.reloading()
			p.reload()
			systemd.ready(watcher.current())
		case <-ctx.Done():
			systemd.stopping()
			return group.Wait()
		}
	}
}
