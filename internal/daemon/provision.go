package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	clockNote = "clock"

	timeExchanges = 4
	syncInterval  = 10 * time.Minute
	// Topping up once or twice an hour, and not each period, spares the authority and the card.
	topUpInterval = time.Hour
	scrubInterval = 24 * time.Hour
)

// keepProvisioned keeps the clock synchronised and the window of credentials full.
func (s *session) keepProvisioned(ctx context.Context) {
	topUpEvery := min(topUpInterval, s.params.Window/8)
	syncEvery := min(syncInterval, topUpEvery)
	var retry backoff
	var nextTopUp, nextScrub time.Duration // on the boot clock
	for wait := time.Duration(0); sleep(ctx, wait, s.renewal); {
		err := s.synchronise(ctx)
		boot := s.clock.Boot()
		if boot >= nextScrub {
			s.scrub(ctx)
			nextScrub = boot + scrubInterval
		}
		if err == nil && (boot >= nextTopUp || s.hasEarlyGap(topUpEvery) || s.keys.hasUnsaved()) {
			if err = s.topUp(ctx, nil); err == nil {
				nextTopUp = boot + topUpEvery/2
			}
		}
		if wait = jitter(syncEvery); err != nil {
			wait = retry.after(err)
		} else {
			retry.reset()
		}
	}
}

// scrub finds damage while there is still something to mend it from.
func (s *session) scrub(ctx context.Context) {
	unit, err := s.store.Unit()
	if errors.Is(err, keystore.ErrDamaged) {
		s.log.Warn("the enrolment is unreadable; writing it again", "error", err)
		unit, err = s.store.Enrol(s.unit.Enrolment)
	}
	s.warnings.set(s.log, "enrolment", "the next start will not find the enrolment", err)
	if err == nil && unit.Damage != nil {
		s.log.Warn("a copy of the enrolment was unreadable", "error", unit.Damage)
	}
	s.keys.scrub(func() bool { return ctx.Err() != nil })
}

// hasEarlyGap reports whether more is missing than a late top-up would explain.
func (s *session) hasEarlyGap(slack time.Duration) bool {
	first, last, _ := s.vouchedPeriods()
	start, _ := s.keys.gap(first, last)
	return start < last-pseudonym.Period(slack/s.params.Period)
}

func (s *session) synchronise(ctx context.Context) error {
	exchanges := make([]clock.Exchange, timeExchanges)
	for i := range exchanges {
		e, err := s.link.Load().Time(ctx, s.clock.Boot)
		if err != nil {
			return s.exchanged(ctx, err)
		}
		exchanges[i] = clock.Exchange{Sent: e.Start, Arrived: e.Receive, Answered: e.Send, Received: e.End}
	}
	sample, err := clock.BestSample(exchanges)
	if err == nil {
		err = s.clock.Observe(sample)
	}
	if s.exchanged(ctx, err) != nil {
		return err
	}
	// An authority that serves this key has no revocation of it, as after a restore.
	s.setRevoked(s.keys.listed())
	s.warnings.set(s.log, "clock", "cannot store the time", s.store.SetNote(clockNote, s.clock.Save()))
	if now, ok := s.now(); !ok {
		return fmt.Errorf("the link is too slow to set the clock: its error bound is %v", now.Bound)
	}
	return nil
}

// topUp fetches the credentials that the unit lacks. progress may be nil.
func (s *session) topUp(ctx context.Context, progress func(done, total int)) error {
	first, last, ok := s.vouchedPeriods()
	if !ok {
		return errors.New("the authority has not given the time")
	}
	diskErr := s.keys.save()
	for from := first; ; {
		start, length := s.keys.gap(from, last)
		if progress != nil {
			progress(int(start-first), int(last-first+1))
		}
		// With a full disk, fetch only what is needed soon.
		if length == 0 || diskErr != nil && start-first >= maxUnsaved/2 {
			break
		}
		creds, err := s.fetch(ctx, start, min(length, uplink.MaxCredentials))
		if err != nil {
			return err
		}
		if len(creds) == 0 {
			break
		}
		diskErr = cmp.Or(s.keys.put(creds), diskErr)
		from = creds[len(creds)-1].Period() + 1
	}
	s.setClockFloor()
	s.warnings.set(s.log, "damage", "", nil)
	if errors.Is(diskErr, syscall.ENOSPC) || errors.Is(diskErr, syscall.EDQUOT) {
		diskErr = fmt.Errorf("%w; free some disk space", diskErr)
	}
	s.warnings.set(s.log, "credentials", "cannot store credentials, so few are held and only in memory", diskErr)
	return nil
}

func (s *session) fetch(ctx context.Context, from pseudonym.Period, count int) ([]*pseudonym.Credential, error) {
	page, err := s.link.Load().Credentials(ctx, uint64(from), count)
	creds := make([]*pseudonym.Credential, len(page.Items))
	for i := 0; i < len(creds) && err == nil; i++ {
		creds[i], err = s.unit.Identity.ParseCredential(page.Items[i])
		if err == nil && creds[i].Period() < from+pseudonym.Period(i) {
			err = errors.New("the authority sent a period that was not asked for")
		}
	}
	return creds, s.exchanged(ctx, err)
}
