package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// revokedNote exists once the unit knows that it is revoked.
const revokedNote = "revoked"

// minSuspend is the least gap between two of keepKeys's looks that is taken for a suspend.
const minSuspend = 10 * time.Second

// A session is the daemon's state under one enrolment.
type session struct {
	*Daemon
	unit     *keystore.Unit
	params   pseudonym.Params
	keys     *keyring
	verifier *pseudonym.Verifier
	revoked  atomic.Bool

	link      atomic.Pointer[uplink.Client]
	contact   contact
	renewal   bell
	blacklist blacklistStore
	relay     relay
	reports   reportQueue
	clusters  clusters
	warnings  warnings

	keeperPulse pulse
	cancel      context.CancelFunc
	loops       sync.WaitGroup
}

func newSession(d *Daemon, unit *keystore.Unit) (*session, error) {
	s := &session{Daemon: d, unit: unit, params: unit.Identity.Params(), renewal: newBell(), relay: newRelay()}
	if unit.Damage != nil {
		d.log.Warn("one copy of the enrolment was unreadable; using the other", "error", unit.Damage)
	}
	var err error
	if s.keys, err = newKeyring(unit, s.lostCredential); err != nil {
		return nil, err
	}
	s.verifier = pseudonym.NewVerifier(s.params, s.keys.lookup)
	s.setClockFloor()
	s.loadRevoked()
	if err := s.loadBlacklist(); err != nil {
		return nil, err
	}
	if err := s.reports.open(unit.Reports); err != nil {
		return nil, err
	}
	s.loadClusters()
	return s, s.connect(d.settings.Load().Authority)
}

// connect replaces the link to the authority. Calls in progress fail, and their
// loops try again.
func (s *session) connect(addresses []string) error {
	if len(addresses) == 0 {
		addresses = s.unit.Addresses
	}
	c, err := uplink.NewClient(uplink.Config{Addresses: addresses, Authority: s.unit.Identity.Authority(), Key: s.unit.Key, Dial: s.dial})
	if err != nil {
		return err
	}
	if old := s.link.Swap(c); old != nil {
		old.Close()
		s.wakeUplink()
	}
	return nil
}

func (s *session) start(ctx context.Context) {
	ctx, s.cancel = context.WithCancel(ctx)
	for _, loop := range []func(context.Context){
		s.keepKeys, s.keepProvisioned, s.followBlacklist, s.sendReports, s.queueAutomaticReports, s.relayBlacklist, s.hearRelays,
		s.runClusters, s.followClusters, s.keepClustersSaved,
	} {
		s.loops.Go(func() { loop(ctx) })
	}
}

// stop ends the loops and the link. A nil session is stopped already.
func (s *session) stop() {
	if s == nil {
		return
	}
	if s.cancel != nil {
		s.cancel()
	}
	s.link.Load().Close()
	s.loops.Wait()
}

// now returns the time, if it is good enough to seal and verify with.
func (s *session) now() (clock.Reading, bool) {
	now := s.clock.Now()
	return now, now.Fits(s.params.Freshness)
}

// keepKeys readies each period's keys before they are needed, announces each new
// period, and erases what is spent. It looks at least once a second, since the
// clock may jump.
func (s *session) keepKeys(ctx context.Context) {
	var erased pseudonym.Period
	looked := s.clock.Boot()
	for wait := time.Duration(0); sleep(ctx, wait, nil); {
		s.keeperPulse.beat()
		wait = time.Second
		boot := s.clock.Boot()
		if boot-looked >= minSuspend {
			s.renewal.ring() // its timer stood still while the clock's bound grew and credentials ran out
		}
		looked = boot
		if now, ok := s.now(); ok {
			tick := pseudonym.TickAt(now.Time)
			s.keys.advance(tick)
			s.announceWhileSilent()
			wait = min(wait, s.params.PeriodStart(s.params.PeriodOf(tick)+1).Time().Sub(now.Time))
		}
		if first, _, ok := s.vouchedPeriods(); ok && first != erased {
			erased = first
			s.warnings.set(s.log, "erase", "cannot erase spent credentials", s.keys.eraseBefore(first))
			s.setClockFloor()
			s.expireBlacklist(first)
		}
		s.keeperPulse.beat()
	}
}

// vouchedPeriods returns the live periods by the authority's time alone, so that
// no other source can make the daemon destroy anything.
func (s *session) vouchedPeriods() (first, last pseudonym.Period, ok bool) {
	vouched, ok := s.clock.Vouched()
	first, last = s.params.Live(pseudonym.TickAt(vouched))
	return first, last, ok
}

func (s *session) setClockFloor() {
	if oldest, ok := s.keys.oldest(); ok {
		s.clock.SetFloor(s.params.PeriodStart(oldest - 1).Time())
	}
}

func (s *session) lostCredential(err error) {
	s.warnings.set(s.log, "damage", "a credential is unreadable, and will be fetched again", err)
	s.renewal.ring()
}

func (s *session) loadRevoked() {
	note, err := s.unit.Note(revokedNote)
	if err != nil {
		s.log.Warn("the note of a revocation is unreadable; the authority will say again", "error", err)
	}
	if errors.Is(err, keystore.ErrDamaged) {
		_ = s.unit.SetNote(revokedNote, nil) // if it stays, the next start names it
	}
	s.revoked.Store(note != nil)
}

func (s *session) setRevoked(revoked bool) {
	if s.revoked.Swap(revoked) == revoked {
		return
	}
	var note []byte
	if revoked {
		s.log.Error(uplink.ErrRevoked.Error())
		note = []byte{1}
	}
	if err := s.unit.SetNote(revokedNote, note); err != nil {
		s.log.Warn("cannot record whether the unit is revoked", "error", err)
	}
}
