// Package sim runs a real authority and real daemons in one process, on the
// loopback radio and an in-memory network. It works in real time, for the demo,
// and inside testing/synctest, for tests of hours and days.
package sim

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/tool/sim/memnet"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

// Config describes a fleet.
type Config struct {
	Dir    string // empty; it gets the authority's directory and the keystores
	Params pseudonym.Params
	Medium loopback.Config
	Log    hclog.Logger // nil discards
	// PollInterval is the authority's: see authority.Options.
	PollInterval time.Duration
	// ReportInterval is the daemons': see daemon.Settings.
	ReportInterval time.Duration
	// StorageInterval is the daemons' too: see daemon.Options.
	StorageInterval time.Duration
}

// A Fleet is an authority, a radio medium and vehicles. Its methods, and its
// vehicles', are for one goroutine to call.
type Fleet struct {
	Config
	Air       *loopback.Medium
	Authority *authority.Service // nil while it is stopped
	Vehicles  []*Vehicle

	network atomic.Pointer[memnet.Listener]
	serving sync.WaitGroup
}

// New creates and starts the authority.
func New(ctx context.Context, config Config) (*Fleet, error) {
	if config.Log == nil {
		config.Log = hclog.NewNullLogger()
	}
	f := &Fleet{Config: config, Air: loopback.New(config.Medium)}
	if err := authority.Init(ctx, f.AuthorityDir(), authority.Setup{Params: config.Params}); err != nil {
		return nil, err
	}
	return f, f.StartAuthority(ctx)
}

// AuthorityDir is the directory for aad's commands.
func (f *Fleet) AuthorityDir() string { return filepath.Join(f.Dir, "authority") }

// StartAuthority opens the authority from its directory, and serves.
func (f *Fleet) StartAuthority(ctx context.Context) error {
	service, err := authority.Open(ctx, f.AuthorityDir(), authority.Options{Logger: f.Log.Named("aad"), Operator: "simulation", PollInterval: f.PollInterval})
	if err != nil {
		return err
	}
	l := memnet.Listen()
	f.Authority = service
	f.network.Store(l)
	f.serving.Go(func() {
		if err := service.Server.Serve(l); err != nil {
			f.Log.Error("the authority stopped serving", "error", err)
		}
	})
	return nil
}

// StopAuthority closes the authority, and every connection to it.
func (f *Fleet) StopAuthority() error {
	if f.Authority == nil {
		return nil
	}
	f.network.Store(nil)
	err := f.Authority.Close()
	f.serving.Wait()
	f.Authority = nil
	return err
}

func (f *Fleet) dial(ctx context.Context, network, address string) (net.Conn, error) {
	l := f.network.Load()
	if l == nil {
		return nil, syscall.ECONNREFUSED
	}
	return l.Dial(ctx, network, address)
}

// Close stops the vehicles and the authority.
func (f *Fleet) Close() (err error) {
	for _, v := range f.Vehicles {
		err = errors.Join(err, v.Stop())
	}
	return errors.Join(err, f.StopAuthority())
}
