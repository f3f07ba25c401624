package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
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

// A renewal keeps the clock synchronised and the window of credentials full.
type renewal struct {
	store    *keystore.Store
	unit     *keystore.Unit
	params   pseudonym.Params
	keys     *keyring
	clock    fleetClock
	uplink   *contact
	revoked  *revocation
	warnings *warnings
	log      hclog.Logger
	wake     bell
}

func (r *renewal) run(ctx context.Context) {
	topUpEvery := min(topUpInterval, r.params.Window/8)
	syncEvery := min(syncInterval, topUpEvery)
	var retry backoff
	var nextTopUp, nextScrub time.Duration // on the boot clock
	for wait := time.Duration(0); sleep(ctx, wait, r.wake); {
		err := r.synchronise(ctx)
		boot := r.clock.Boot()
		if boot >= nextScrub {
			r.scrub(ctx)
			nextScrub = boot + scrubInterval
		}
		if err == nil && (boot >= nextTopUp || r.hasEarlyGap(topUpEvery) || r.keys.hasUnsaved()) {
			if err = r.topUp(ctx, nil); err == nil {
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

// scrub looks for damaged files while memory or the authority can still replace them.
func (r *renewal) scrub(ctx context.Context) {
	unit, err := r.store.Unit()
	if errors.Is(err, keystore.ErrDamaged) {
		r.log.Warn("the enrolment is unreadable; writing it again", "error", err)
		unit, err = r.store.Enrol(r.unit.Enrolment)
	}
	r.warnings.set("enrolment", "the next start will not find the enrolment", err)
	if err == nil && unit.Damage != nil {
		r.log.Warn("a copy of the enrolment was unreadable", "error", unit.Damage)
	}
	r.keys.scrub(func() bool { return ctx.Err() != nil })
}

// hasEarlyGap reports whether more is missing than a late top-up would explain.
func (r *renewal) hasEarlyGap(slack time.Duration) bool {
	first, last, _ := r.clock.vouchedPeriods()
	start, _ := r.keys.gap(first, last)
	return start < last-pseudonym.Period(slack/r.params.Period)
}

func (r *renewal) synchronise(ctx context.Context) error {
	exchanges := make([]clock.Exchange, timeExchanges)
	for i := range exchanges {
		e, err := r.uplink.client().Time(ctx, r.clock.Boot)
		if err != nil {
			return r.uplink.exchanged(ctx, err)
		}
		exchanges[i] = clock.Exchange{Sent: e.Start, Arrived: e.Receive, Answered: e.Send, Received: e.End}
	}
	sample, err := clock.BestSample(exchanges)
	if err == nil {
		err = r.clock.Observe(sample)
	}
	if r.uplink.exchanged(ctx, err) != nil {
		return err
	}
	// The authority served this key, so it does not hold it revoked. It may have been restored from a backup.
	r.revoked.set(r.keys.listed())
	r.warnings.set("clock", "cannot store the time", r.store.SetNote(clockNote, r.clock.Save()))
	if now, ok := r.clock.usableNow(); !ok {
		return fmt.Errorf("the link is too slow to set the clock: its error bound is %v", now.Bound)
	}
	return nil
}

// topUp fetches the credentials that the unit lacks. progress may be nil.
func (r *renewal) topUp(ctx context.Context, progress func(done, total int)) error {
	first, last, ok := r.clock.vouchedPeriods()
	if !ok {
		return errors.New("the authority has not given the time")
	}
	diskErr := r.keys.save()
	for from := first; ; {
		start, length := r.keys.gap(from, last)
		if progress != nil {
			progress(int(start-first), int(last-first+1))
		}
		// With a full disk, fetch only what is needed soon.
		if length == 0 || diskErr != nil && start-first >= maxUnsaved/2 {
			break
		}
		creds, err := r.fetch(ctx, start, min(length, uplink.MaxCredentials))
		if err != nil {
			return err
		}
		if len(creds) == 0 {
			break
		}
		diskErr = cmp.Or(r.keys.put(creds), diskErr)
		from = creds[len(creds)-1].Period() + 1
	}
	r.keys.setClockFloor(r.clock.Clock)
	r.warnings.set("damage", "", nil)
	if errors.Is(diskErr, syscall.ENOSPC) || errors.Is(diskErr, syscall.EDQUOT) {
		diskErr = fmt.Errorf("%w; free some disk space", diskErr)
	}
	r.warnings.set("credentials", "cannot store credentials, so few are held and only in memory", diskErr)
	return nil
}

func (r *renewal) fetch(ctx context.Context, from pseudonym.Period, count int) ([]*pseudonym.Credential, error) {
	page, err := r.uplink.client().Credentials(ctx, uint64(from), count)
	creds := make([]*pseudonym.Credential, len(page.Items))
	for i := 0; i < len(creds) && err == nil; i++ {
		creds[i], err = r.unit.Identity.ParseCredential(page.Items[i])
		if err == nil && creds[i].Period() < from+pseudonym.Period(i) {
			err = errors.New("the authority sent a period that was not asked for")
		}
	}
	return creds, r.uplink.exchanged(ctx, err)
}

func (r *renewal) status() client.CredentialsStatus {
	status := client.CredentialsStatus{Periods: r.keys.count()}
	from, ok := r.keys.oldest()
	if now, usable := r.clock.usableNow(); usable {
		from = r.params.PeriodOf(pseudonym.TickAt(now.Time))
	}
	if end, _ := r.keys.gap(from, from+pseudonym.Period(status.Periods)); ok && end > from {
		status.Until = r.params.PeriodStart(end).Time()
	}
	return status
}
