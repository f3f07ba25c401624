package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	syncInterval = 10 * time.Minute
	// Topping up once or twice an hour, and not each period, spares the authority and the card.
	topUpInterval = time.Hour
	scrubInterval = 24 * time.Hour
	// Through a back-off up to briefOutage, a download keeps its claim to the connection.
	briefOutage = 4 * time.Second
)

// A renewal keeps the clock synchronised and the window of credentials full.
type renewal struct {
	store     *keystore.Store
	unit      *keystore.Unit
	params    pseudonym.Params
	keys      *keyring
	clock     fleetClock
	uplink    *contact
	warnings  *warnings
	wake      bell
	maxWindow func() time.Duration // the setting

	renewed                outcome
	downloading            atomic.Bool   // a top-up is under way, or was cut
	synchronised, toppedUp time.Duration // when, on the boot clock; only run uses them
}

func (r *renewal) run(ctx context.Context) {
	var retry backoff
	var nextScrub time.Duration // on the boot clock
	release := func() {}
	defer func() { release() }()
	for routine := false; ; {
		free, next := r.uplink.client().Reserve()
		release()
		release = next
		if routine {
			routine = r.pause(ctx, r.topUpEvery()/4, free) // it can use the long poll's connection
		}
		err := r.renew(ctx, routine, &retry)
		r.renewed.set(err)

		wait := jitter(r.syncEvery())
		if err != nil {
			wait = retry.after(err)
		} else {
			retry.reset()
		}
		if !lostUplink(err) || wait > briefOutage {
			release()
		}
		if boot := r.clock.Boot(); boot >= nextScrub && ctx.Err() == nil {
			r.keys.scrub(func() bool { return ctx.Err() != nil })
			nextScrub = boot + scrubInterval
		}
		routine = r.pause(ctx, wait, nil) && err == nil
		if ctx.Err() != nil {
			return
		}
	}
}

// pause waits for a time or until done closes. It is false if something cut it short.
func (r *renewal) pause(ctx context.Context, d time.Duration, done <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-done:
	case <-r.wake:
		return false
	case <-ctx.Done():
		return false
	}
	return true
}

// renew sets the clock and then tops up, though a routine round only if that is due.
// A download that was cut goes on at once, with no new time exchange.
func (r *renewal) renew(ctx context.Context, routine bool, retry *backoff) error {
	if !r.downloading.Load() {
		if err := r.synchronise(ctx); err != nil {
			return err
		}
	}
	if routine && r.clock.Boot()-r.toppedUp < r.topUpEvery()/2 && !r.hasEarlyGap() && !r.keys.hasUnsaved() {
		return nil
	}
	return r.topUp(ctx, retry)
}

// window is how far ahead the unit holds credentials.
func (r *renewal) window() time.Duration {
	return min(r.params.Window, max(cmp.Or(r.maxWindow(), r.params.Window), 2*r.params.Period))
}

func (r *renewal) topUpEvery() time.Duration { return min(topUpInterval, r.window()/8) }
func (r *renewal) syncEvery() time.Duration  { return min(syncInterval, r.topUpEvery()) }

// wanted returns the periods that the unit should hold, if the authority has given the time.
func (r *renewal) wanted() (first, last pseudonym.Period, ok bool) {
	first, last, ok = r.clock.vouchedPeriods()
	return first, last - pseudonym.Period((r.params.Window-r.window())/r.params.Period), ok
}

// hasEarlyGap reports whether more is missing than a late top-up would explain.
func (r *renewal) hasEarlyGap() bool {
	first, last, _ := r.wanted()
	start, _ := r.keys.gap(first, last)
	return start < last-pseudonym.Period(r.topUpEvery()/r.params.Period)
}

// topUp fetches the credentials that the unit lacks, the soonest needed first, and
// stores each page as it comes. On a slow uplink that takes hours, so it also sets
// the clock when that is due. It resets retry whenever it gains something.
func (r *renewal) topUp(ctx context.Context, retry *backoff) error {
	diskErr := r.keys.save()
	for from := pseudonym.Period(0); ; {
		if r.clock.Boot()-r.synchronised >= r.syncEvery() {
			if err := r.synchronise(ctx); err != nil {
				return err
			}
		}
		first, last, _ := r.wanted()
		start, length := r.keys.gap(max(from, first), last)
		// With a full disk, fetch only what is needed soon.
		if length == 0 || diskErr != nil && start-first >= maxUnsaved/2 {
			break
		}
		r.downloading.Store(true)
		r.renewed.clear()
		creds, err := r.fetch(ctx, start, length)
		if len(creds) > 0 {
			retry.reset()
			diskErr = cmp.Or(r.keys.put(creds), diskErr)
			from = creds[len(creds)-1].Period() + 1
		}
		if err != nil {
			r.downloading.Store(lostUplink(err) || errors.Is(err, uplink.ErrRateLimited))
			return err
		}
		if len(creds) == 0 {
			break
		}
	}
	r.downloading.Store(false)
	r.toppedUp = r.clock.Boot()
	r.keys.setClockFloor(r.clock.Clock)
	r.warnings.set("credentials_damaged", "", nil)
	if errors.Is(diskErr, syscall.ENOSPC) || errors.Is(diskErr, syscall.EDQUOT) {
		diskErr = fmt.Errorf("%w; free some disk space", diskErr)
	}
	r.warnings.set("credentials_store", "cannot store credentials, so few are held and only in memory", diskErr)
	return nil
}

// fetch returns the credentials that arrived whole, even with an error.
func (r *renewal) fetch(ctx context.Context, from pseudonym.Period, count int) (creds []*pseudonym.Credential, _ error) {
	page, cut := r.uplink.client().Credentials(ctx, uint64(from), count)
	for i, item := range page.Items {
		c, err := r.unit.Identity.ParseCredential(item)
		if err == nil && c.Period() < from+pseudonym.Period(i) {
			err = errors.New("the authority sent a period that was not asked for")
		}
		if err != nil {
			return creds, r.uplink.exchanged(ctx, err)
		}
		creds = append(creds, c)
	}
	return creds, r.uplink.exchanged(ctx, cut)
}

// shortage returns a warning if the credentials of a unit that has some run out soon.
func (r *renewal) shortage(status client.CredentialsStatus, now time.Time) error {
	left := status.Until.Sub(now).Round(time.Second)
	switch {
	case left >= r.window()/4:
		return nil
	case status.Downloading:
		return fmt.Errorf("the credentials run out in %v; keep the unit in reach of the authority while it downloads more", left)
	}
	return fmt.Errorf("the credentials run out in %v; bring the unit in reach of the authority", left)
}

func (r *renewal) status() client.CredentialsStatus {
	status := client.CredentialsStatus{Periods: r.keys.count(), Downloading: r.downloading.Load() && r.uplink.inReach()}
	if first, last, ok := r.wanted(); ok {
		status.Wanted = int(last - first + 1)
	}
	from, ok := r.keys.oldest()
	if now, usable := r.clock.usableNow(); usable {
		from = r.params.PeriodOf(pseudonym.TickAt(now.Time))
	}
	if end, _ := r.keys.gap(from, from+pseudonym.Period(status.Periods)); ok && end > from {
		status.Until = r.params.PeriodStart(end).Time()
	}
	return status
}
