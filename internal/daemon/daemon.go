// Package daemon is the daemon: the send path, the receive path, and the loops that
// keep its keys, clock and blacklist current. It opens nothing itself, so the
// same code runs on a vehicle and in a simulation.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/radio"
)

// Options are the parts that a Daemon is made of.
type Options struct {
	Store *keystore.Store
	// Sealers are what Store.Unlock was given. If that failed, Run keeps trying.
	Sealers keystore.Sealers
	// StorageInterval, if not zero, replaces the 30 s between two looks at the keystore.
	StorageInterval time.Duration

	Radio radio.Radio // Run closes it. A Daemon that only enrols needs none.
	Clock *clock.Clock
	Log   hclog.Logger
	// Dial reaches the authority. Nil means TCP.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// DataRate is the radio's, for working out airtime. Zero means the usual one.
	DataRate airtime.Rate
	Settings
}

// Settings can change while the daemon runs.
type Settings struct {
	// Authority replaces the addresses that came in the enrolment token, or from the authority since.
	Authority []string
	// RelayBudget is the bytes per second that the vehicles in range of each other
	// spend, together, on relaying the blacklist. Zero turns relaying off.
	RelayBudget int
	// AutoReport makes the daemon report replays and insiders' forgeries.
	AutoReport bool
	// TellHealth makes the daemon tell the authority its state, warnings and counts.
	TellHealth bool
	// HealthInterval, if not zero, replaces the schedule and the budget of that. It is for demonstrations.
	HealthInterval time.Duration
	Congestion     Congestion
	// MaxWindow limits how far ahead credentials are fetched. Zero is the fleet's whole window.
	MaxWindow time.Duration
	// RotateBSMIDs makes the daemon change the id and count in BSMs and PSMs with its keys.
	RotateBSMIDs bool
	// ReportInterval, if not zero, replaces the minute over which forgeries are
	// sampled and automatic reports delayed. It is read when a session starts.
	ReportInterval time.Duration
}

// DefaultSettings returns the settings of an empty configuration.
func DefaultSettings() Settings {
	return Settings{RelayBudget: 1000, AutoReport: true, TellHealth: true}
}

// A Daemon is one on-board unit. It is safe for concurrent use.
type Daemon struct {
	store    *keystore.Store
	radio    radio.Radio
	clock    *clock.Clock
	log      hclog.Logger
	dial     func(ctx context.Context, network, address string) (net.Conn, error)
	settings atomic.Pointer[Settings]
	// fullStatus is what the authority is told from.
	fullStatus func() client.Status

	// session is nil until the unit is enrolled. changing serialises its
	// replacement, and guards running, which is set while Run runs.
	session  atomic.Pointer[session]
	changing sync.Mutex
	running  context.Context
	started  chan struct{}
	// unreadable is why there is no session though there was an enrolment.
	unreadable atomic.Pointer[error]

	storage   storage
	counts    *counters
	listeners hub
	recent    recentFrames
	restart   restartGuard
	air       transmitter

	receiving    sync.Mutex // held while a frame is handled
	receivePulse pulse
}

// New reads the keystore. A unit that is not enrolled is no error: the Daemon
// runs, and says so.
func New(o Options) (*Daemon, error) {
	d := &Daemon{store: o.Store, radio: o.Radio, clock: o.Clock, log: o.Log, dial: o.Dial, counts: newCounters(), started: make(chan struct{})}
	d.air.radio, d.air.ids = o.Radio, newBSMIDs(d)
	d.settings.Store(&o.Settings)
	d.fullStatus = d.Status
	d.air.channel = newChannel(o, func() Congestion { return d.settings.Load().Congestion }, &d.listeners)
	d.storage = storage{store: o.Store, sealers: o.Sealers, clock: o.Clock, interval: cmp.Or(o.StorageInterval, storageInterval), warnings: &warnings{log: o.Log}}
	if err := o.Store.Encryption().Locked; errors.Is(err, keystore.ErrEncrypted) {
		d.storage.locked.Store(true)
		d.unreadable.Store(&err)
	} else if err := d.load(); err != nil {
		return nil, err
	}
	return d, nil
}

// load reads the saved time and the enrolment.
func (d *Daemon) load() error {
	saved, err := d.store.Note(clockNote)
	if err == nil {
		err = d.clock.Restore(saved)
	}
	if err != nil {
		d.log.Warn("cannot restore the clock; waiting for a time source", "error", err)
	}

	switch unit, err := d.store.Unit(); {
	case errors.Is(err, keystore.ErrNotEnrolled):
		d.unreadable.Store(nil)
	case errors.Is(err, keystore.ErrDamaged):
		d.unreadable.Store(&err)
	case err != nil:
		return err
	default:
		s, err := newSession(d, unit)
		if err != nil {
			return err
		}
		d.session.Store(s)
	}
	return nil
}

// Run receives and does the background work until ctx ends. It may be called once.
func (d *Daemon) Run(ctx context.Context) error {
	defer d.listeners.close()
	if err := d.start(ctx); err != nil {
		d.radio.Close()
		return err
	}
	close(d.started)
	stopTending := d.tendKeystore(ctx)
	closed := make(chan error, 1)
	defer context.AfterFunc(ctx, func() { closed <- d.radio.Close() })()
	err := d.receiveLoop()
	if ctx.Err() != nil {
		err = <-closed
	} else {
		err = fmt.Errorf("the radio stopped: %w", errors.Join(err, d.radio.Close()))
	}

	stopTending()
	d.changing.Lock()
	defer d.changing.Unlock()
	d.running = nil
	if d.storage.locked.Load() {
		return err
	}
	s := d.session.Load()
	s.stop()
	d.storage.check(s, true)
	if err := d.restart.save(d.store, s); err != nil {
		d.log.Warn("cannot record a clean stop; the next start will ignore frames for a few seconds", "error", err)
	}
	return err
}

// Started is closed once Run has begun to receive.
func (d *Daemon) Started() <-chan struct{} { return d.started }

func (d *Daemon) start(ctx context.Context) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	d.running = ctx
	if d.storage.locked.Load() {
		d.log.Warn(d.whyNoSession().Error())
		return nil
	}
	err := d.begin()
	if err != nil {
		d.running = nil
	}
	return err
}

// begin starts the session that load made. The caller holds changing.
func (d *Daemon) begin() error {
	if err := d.restart.load(d.store, d.clock, d.log, d.session.Load() != nil || d.unreadable.Load() != nil); err != nil {
		return err
	}
	if s := d.session.Load(); s != nil {
		d.restart.arm(s)
		s.start(d.running)
	} else {
		d.log.Warn(d.whyNoSession().Error())
	}
	return nil
}

// Apply changes the settings.
func (d *Daemon) Apply(settings Settings) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	s := d.session.Load()
	if s != nil && !slices.Equal(d.settings.Load().Authority, settings.Authority) {
		if err := s.uplink.connect(settings.Authority); err != nil {
			return err
		}
	}
	old := d.settings.Swap(&settings)
	if s != nil && old.MaxWindow != settings.MaxWindow {
		s.renewal.wake.ring()
	}
	if s != nil {
		s.relay.wake.ring()
	}
	return nil
}

func (d *Daemon) whyNoSession() error {
	if err := d.unreadable.Load(); err != nil {
		return refuse(client.NotReady, "%v", *err)
	}
	return refuse(client.NotReady, "%v", keystore.ErrNotEnrolled)
}

func refuse(code client.Code, format string, args ...any) *client.Error {
	return &client.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}
