package daemon

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// minSuspend is the least gap between two of keepKeys's looks that is taken for a suspend.
const minSuspend = 10 * time.Second

// A session is the parts that serve one enrolment, and their wiring. No part sees
// the session or the Daemon.
//
// Locks are taken in this order, and any may be skipped: Daemon.changing,
// Daemon.receiving, clusterFollower.turn, clusterFiles.mu, transmitter.mu,
// clusters.mu, blacklist.mu, keyring.mu, entryList.mu. Every other lock is taken last.
type session struct {
	unit     *keystore.Unit
	storage  *storage
	params   pseudonym.Params
	clock    fleetClock
	warnings *warnings
	revoked  *revocation
	uplink   *contact
	verifier *pseudonym.Verifier

	keys      *keyring
	renewal   *renewal
	sender    *sender
	blacklist *blacklist
	relay     *relay
	reports   *reports
	clusters  *clusters
	forgeries *forgeryWatch
	diagnosis *diagnosis
	checkIn   *checkIn
	teller    *teller
	name      *nameplate

	spent       bell // wakes eraseSpent
	keeperPulse pulse
	cancel      context.CancelFunc
	loops       sync.WaitGroup
}

func newSession(d *Daemon, unit *keystore.Unit) (*session, error) {
	if unit.Damage != nil {
		d.log.Warn("one copy of the enrolment was unreadable; using the other", "error", unit.Damage)
	}
	params := unit.Identity.Params()
	now, warn, revoked, list := fleetClock{d.clock, params}, &warnings{log: d.log}, &revocation{unit: unit, log: d.log}, newEntryList(params)
	authority := &contact{clock: d.clock, log: d.log, revoked: revoked, warnings: warn, book: newAddressBook(unit, warn, d.log),
		config: uplink.Config{Authority: unit.Identity.Authority(), Key: unit.Key, Dial: d.dial, Sliced: true}}
	renew := authority.newBell()
	keys, err := newKeyring(unit, list, func(err error) {
		warn.set("credentials_damaged", "a credential is unreadable, and will be fetched again", err)
		renew.ring()
	})
	if err != nil {
		return nil, err
	}

	s := &session{unit: unit, storage: &d.storage, spent: newBell(), params: params, clock: now, warnings: warn, revoked: revoked, uplink: authority, keys: keys,
		verifier: pseudonym.NewVerifier(params, keys.lookup)}
	s.renewal = &renewal{store: d.store, unit: unit, params: params, keys: keys, clock: now, uplink: authority, warnings: warn,
		wake: renew, renewed: outcome{changed: newBell()}, maxWindow: func() time.Duration { return d.settings.Load().MaxWindow }}
	s.sender = &sender{air: &d.air, unit: unit, params: params, keys: keys, clock: now, uplink: authority, verifier: s.verifier, events: &d.listeners}
	s.blacklist = &blacklist{disk: unit.Blacklist, params: params, list: list, keys: keys, uplink: authority, revoked: revoked,
		warnings: warn, wake: authority.newBell()}
	s.reports = &reports{uplink: authority, revoked: revoked, warnings: warn, log: d.log, counts: &d.counts.reports,
		enabled: func() bool { return d.settings.Load().AutoReport }, wake: authority.newBell()}
	s.relay = &relay{list: list, params: params, authority: unit.Identity.Authority(), clock: now, revoked: revoked, counts: &d.counts.relay,
		budget: func() int { return d.settings.Load().RelayBudget }, send: s.sender.sendControl, learn: s.blacklist.learn,
		report: s.reports.automatically, wake: list.grown}
	s.relay.init()
	s.clusters = &clusters{unit: unit, params: params, keys: keys, clock: now, uplink: authority, sender: s.sender, events: &d.listeners,
		warnings: warn, log: d.log, wake: authority.newBell()}
	s.checkIn = newCheckIn(unit.Notes, d.clock.BootID(), authority, warn, d.log)
	s.name = newNameplate(unit, d.log)
	authority.config.Stamp = s.checkIn.stamp
	authority.config.Answered = func(h http.Header) { s.checkIn.answered(h); s.name.answered(h) }
	s.teller = &teller{status: d.toldStatus, settings: d.settings.Load,
		uplink: authority, runMark: s.checkIn.claim.Run, log: d.log}
	s.forgeries = &forgeryWatch{boot: d.clock.Boot, warnings: warn, wake: newBell()}
	s.diagnosis = &diagnosis{params: params, clock: now, warnings: warn, counts: d.counts, air: &d.air,
		sealedAt: keys.sealedAt, holds: keys.holds, stale: make(chan staleFrame, staleSamples)}

	keys.setClockFloor(d.clock)
	revoked.load()
	if err := errors.Join(s.blacklist.load(), s.reports.open(unit.Reports, cmp.Or(d.settings.Load().ReportInterval, reportInterval(params)))); err != nil {
		return nil, err
	}
	s.clusters.load()
	return s, authority.connect(d.settings.Load().Authority)
}

func (s *session) start(ctx context.Context) {
	ctx, s.cancel = context.WithCancel(ctx)
	s.loops.Go(func() {
		together(ctx, s.keepKeys, s.eraseSpent, s.watchFiles, s.renewal.run, s.blacklist.run, s.relay.run, s.reports.run, s.clusters.run,
			s.forgeries.run, s.diagnosis.run, s.checkIn.run, s.teller.run, s.uplink.book.run, s.name.run)
	})
}

// stop ends the loops and the uplink. A nil session is stopped already.
func (s *session) stop() {
	if s == nil {
		return
	}
	if s.cancel != nil {
		s.cancel()
	}
	s.uplink.client().Close()
	s.loops.Wait()
}

// keepKeys readies each period's keys before they are needed, announces each new
// period, and has what is spent erased. It looks at least once a second, since the
// clock may jump.
func (s *session) keepKeys(ctx context.Context) {
	var erased pseudonym.Period
	looked := s.clock.Boot()
	for wait := time.Duration(0); sleep(ctx, wait, nil); {
		s.keeperPulse.beat()
		wait = time.Second
		boot := s.clock.Boot()
		if boot-looked >= minSuspend {
			s.renewal.wake.ring() // timers stop in a suspend, but the clock's error grows and credentials expire
		}
		looked = boot
		if now, ok := s.clock.usableNow(); ok {
			s.keys.advance(pseudonym.TickAt(now.Time))
			wait = min(wait, s.sender.announceWhileSilent())
		}
		if first, _, ok := s.clock.vouchedPeriods(); ok && first != erased {
			erased = first
			s.spent.ring()
		}
		s.keeperPulse.beat()
	}
}

// eraseSpent is apart from keepKeys, so that a disk that stalls holds up no period.
func (s *session) eraseSpent(ctx context.Context) {
	for sleep(ctx, time.Hour, s.spent) {
		if first, _, ok := s.clock.vouchedPeriods(); ok {
			s.warnings.set("credentials_erase", "cannot erase spent credentials", s.keys.eraseBefore(first))
			s.keys.setClockFloor(s.clock.Clock)
			s.blacklist.expire(first)
		}
	}
}

// A fleetClock is the V2V clock as one fleet's parameters judge it.
type fleetClock struct {
	*clock.Clock
	params pseudonym.Params
}

// usableNow returns the time, if it is good enough to seal and verify with.
func (c fleetClock) usableNow() (clock.Reading, bool) {
	now := c.Now()
	return now, now.Fits(c.params.Freshness)
}

// vouchedPeriods returns the live periods by the authority's time alone, so that
// no other source can make the daemon destroy anything.
func (c fleetClock) vouchedPeriods() (first, last pseudonym.Period, ok bool) {
	vouched, ok := c.Vouched()
	first, last = c.params.Live(pseudonym.TickAt(vouched))
	return first, last, ok
}
