// Package authority is the Authentication Authority's directory and the operator's
// actions. Those reach a running authority through the database; package server
// answers vehicles.
package authority

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"path/filepath"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/authority/server"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/pseudonym"
)

// Options are the optional parts of a Service.
type Options struct {
	Logger   hclog.Logger
	Operator string // whom the audit log names for the operator's actions
	// PollInterval is how often a serving authority looks for revocations made by
	// other processes. Zero means 500 ms.
	PollInterval time.Duration
	// Patient lets Open succeed while the database is out of reach or out of space. The Service
	// is then only for serving, and gives vehicles the time until the database answers.
	Patient bool
}

// Service is an open authority. Any number of processes may have the same one
// open, serving or not. It is safe for concurrent use.
type Service struct {
	// Server answers vehicles, once it is given a listener.
	Server *server.Server

	dir      string
	operator string
	log      hclog.Logger
	issuer   *pseudonym.Issuer
	params   pseudonym.Params
	store    *store.Store
	config   *atomic.Pointer[Config]
}

// Open opens the authority in dir.
func Open(ctx context.Context, dir string, options Options) (*Service, error) {
	issuer, err := readIssuer(dir)
	if err != nil {
		return nil, err
	}
	config, err := readConfig(filepath.Join(dir, configFile))
	if err != nil {
		return nil, err
	}
	db, err := openStore(dir, config)
	if err != nil {
		return nil, err
	}
	var attachLater func(context.Context) error
	if err := db.Attach(ctx, publicKey(issuer)); options.Patient && store.Away(err) {
		attachLater = func(ctx context.Context) error { return db.Attach(ctx, publicKey(issuer)) }
	} else if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	s := &Service{dir: dir, operator: cmp.Or(options.Operator, "operator"), log: cmp.Or(options.Logger, hclog.NewNullLogger()), issuer: issuer, params: issuer.Params(), store: db}
	s.config = new(atomic.Pointer[Config])
	s.config.Store(&config)
	s.Server = server.New(server.Options{
		Issuer: issuer, Store: db, Log: s.log, PollInterval: cmp.Or(options.PollInterval, 500*time.Millisecond),
		Limits: func() server.Limits { return s.config.Load().Limits }, Attach: attachLater,
		Addresses: func() []string { return s.config.Load().Addresses },
	})
	return s, nil
}

// Close stops serving, ends every connection and goroutine, and closes the database.
func (s *Service) Close() error {
	s.Server.Close()
	return s.store.Close()
}

// As returns the same open authority, but with another actor for the audit log to name.
func (s *Service) As(actor string) *Service {
	as := *s
	as.operator = actor
	return &as
}

// Store returns the database, for queries that need none of the authority's keys.
func (s *Service) Store() *store.Store { return s.store }

// Params returns the fleet's parameters.
func (s *Service) Params() pseudonym.Params { return s.params }

// PublicKey returns the key that vehicles pin.
func (s *Service) PublicKey() ed25519.PublicKey { return publicKey(s.issuer) }

// Config returns the settings in force.
func (s *Service) Config() Config { return *s.config.Load() }

// Configure replaces the settings, but not the file. Database has no effect.
func (s *Service) Configure(c Config) { s.config.Store(&c) }

// Reload reads the configuration file again. After an error, nothing has changed.
func (s *Service) Reload() error {
	next, err := readConfig(filepath.Join(s.dir, configFile))
	if err != nil {
		return err
	}
	old := s.Config()
	if next.Listen != old.Listen || next.MetricsListen != old.MetricsListen || next.Database != old.Database {
		s.log.Warn("changes to listen, metrics_listen and database wait for a restart")
		next.Listen, next.MetricsListen, next.Database = old.Listen, old.MetricsListen, old.Database
	}
	if !reflect.DeepEqual(next.Console, old.Console) {
		s.log.Warn("changes to the console's settings wait for a restart")
		next.Console = old.Console
	}
	s.Configure(next)
	s.log.SetLevel(next.LogLevel)
	return nil
}
