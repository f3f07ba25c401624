package sim

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/api"
	"github.com/v2vauth/obud/internal/daemon/metrics"
	"github.com/v2vauth/obud/internal/tool/sim/memnet"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/loopback"
)

// A Vehicle is one daemon, with its own keystore, clock and radio.
type Vehicle struct {
	Name     string
	Keystore string
	Settings daemon.Settings  // read at each Start
	Sealers  keystore.Sealers // likewise
	// Uplink, if set, stands between the daemon and the authority.
	Uplink func(ctx context.Context, network, address string) (net.Conn, error)
	// WrapRadio, if set, stands between the daemon and its Radio.
	WrapRadio func(radio.Radio) radio.Radio

	// Each Start makes these anew.
	Daemon *daemon.Daemon
	App    *client.Client // through the local API
	Radio  *loopback.Radio
	Clock  *clock.Clock

	fleet  *Fleet
	store  *keystore.Store
	group  *errgroup.Group
	ctx    context.Context
	cancel context.CancelFunc

	booted time.Time
	boots  int
	drift  atomic.Int64

	mu        sync.Mutex
	uncovered bool
	conns     map[net.Conn]bool
}

// NewVehicle returns a vehicle that is neither enrolled nor started.
func (f *Fleet) NewVehicle(name string) *Vehicle {
	v := &Vehicle{
		Name: name, Keystore: filepath.Join(f.Dir, name), Settings: daemon.DefaultSettings(),
		fleet: f, booted: time.Now(), conns: map[net.Conn]bool{},
	}
	v.Settings.ReportInterval = f.ReportInterval
	f.Vehicles = append(f.Vehicles, v)
	return v
}

// Add returns a new vehicle that is started, enrolled and ready to send.
func (f *Fleet) Add(ctx context.Context, name string) (*Vehicle, error) {
	ticket, err := f.Authority.AddVehicle(ctx, name)
	if err != nil {
		return nil, err
	}
	v := f.NewVehicle(name)
	if err := v.Start(); err != nil {
		return nil, err
	}
	return v, v.Enroll(ctx, ticket)
}

// Enroll redeems a ticket, and fails unless the vehicle is then fully provisioned.
func (v *Vehicle) Enroll(ctx context.Context, ticket authority.Ticket) error {
	enrolment, err := v.Daemon.Enroll(ctx, client.EnrollRequest{Token: ticket.Token.Encode()}, nil)
	if err == nil && enrolment.Warning != "" {
		err = errors.New(enrolment.Warning)
	}
	return err
}

// Start runs the daemon on its keystore, as after a restart in the same boot.
func (v *Vehicle) Start() (err error) {
	if v.store, err = keystore.Open(v.Keystore); err != nil {
		return err
	}
	_ = v.store.Unlock(context.Background(), v.Sealers) // the daemon reports a failure, and tries again
	booted, log := v.booted, v.fleet.Log.Named(v.Name)
	v.Radio = v.fleet.Air.Attach()
	var air radio.Radio = v.Radio
	if v.WrapRadio != nil {
		air = v.WrapRadio(air)
	}
	v.Clock = clock.New(clock.Config{
		Boot:   func() time.Duration { return time.Minute + time.Since(booted) + time.Duration(v.drift.Load()) },
		BootID: fmt.Sprint(v.Name, v.boots),
	})
	daemon, err := daemon.New(daemon.Options{Store: v.store, Sealers: v.Sealers, StorageInterval: v.fleet.StorageInterval,
		Radio: air, Clock: v.Clock, Log: log, Dial: v.dial, Settings: v.Settings})
	if err != nil {
		return errors.Join(err, v.Radio.Close(), v.store.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	v.Daemon, v.cancel = daemon, cancel
	v.group, ctx = errgroup.WithContext(ctx)
	v.ctx = ctx
	v.group.Go(func() error { return daemon.Run(ctx) })
	socket := memnet.Listen()
	v.Serve(socket)
	v.App = client.NewWithDialer(func(ctx context.Context) (net.Conn, error) { return socket.Dial(ctx, "", "") })
	select {
	case <-daemon.Started():
		return nil
	case <-ctx.Done():
		return v.Stop()
	}
}

// Serve offers the local API on another listener too, until Stop.
func (v *Vehicle) Serve(l net.Listener) {
	ctx, daemon, m := v.ctx, v.Daemon, metrics.Monitor{Status: v.Daemon.Status}
	v.group.Go(func() error { return api.Serve(ctx, l, daemon, m, v.fleet.Log.Named(v.Name)) })
}

// Stop ends the daemon cleanly, if it runs.
func (v *Vehicle) Stop() error {
	if v.cancel == nil {
		return nil
	}
	v.App.Close()
	v.cancel()
	v.cancel = nil
	return errors.Join(v.group.Wait(), v.store.Close())
}

// Reboot is Stop and Start with a new boot clock, so that the time is lost.
func (v *Vehicle) Reboot() error {
	if err := v.Stop(); err != nil {
		return err
	}
	v.booted, v.boots = time.Now(), v.boots+1
	return v.Start()
}

// Drift puts the vehicle's clock ahead by d, until it next hears the authority.
func (v *Vehicle) Drift(d time.Duration) { v.drift.Add(int64(d)) }

// SetCoverage says whether the vehicle can reach the authority. Losing coverage
// breaks its connections.
func (v *Vehicle) SetCoverage(covered bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.uncovered = !covered
	if v.uncovered {
		for conn := range v.conns {
			conn.Close()
		}
		clear(v.conns)
	}
}

func (v *Vehicle) dial(ctx context.Context, network, address string) (net.Conn, error) {
	v.mu.Lock()
	uncovered := v.uncovered
	v.mu.Unlock()
	if uncovered {
		return nil, syscall.ENETUNREACH
	}
	dial := v.fleet.dial
	if v.Uplink != nil {
		dial = v.Uplink
	}
	conn, err := dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.uncovered { // since the dial began
		conn.Close()
		return nil, syscall.ENETUNREACH
	}
	v.conns[conn] = true
	return trackedConn{conn, v}, nil
}

type trackedConn struct {
	net.Conn
	v *Vehicle
}

func (c trackedConn) Close() error {
	c.v.mu.Lock()
	defer c.v.mu.Unlock()
	delete(c.v.conns, c.Conn)
	return c.Conn.Close()
}
