package daemon

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/uplink"
)

const (
	healthLook = 2 * time.Second
	// startupTime is how long a unit that is not ready yet keeps that to itself.
	startupTime = 10 * time.Second
	// firstGap follows a change, so that a warning that comes with it, or soon ends, is
	// not missed or shown for long.
	firstGap = time.Minute
	usualGap = 15 * time.Minute
	// The budget: tellingBurst at once, and then one for each tellingCost.
	tellingBurst = 16
	tellingCost  = 10 * time.Minute
)

// untold are the warnings that say what is near the vehicle, and nothing about the unit.
var untold = []string{"channel_crowded", "foreign_frames"}

// A teller tells the authority the unit's health. Anyone with a radio can change the
// warnings and the counts, so those never decide when it tells, and every telling has
// one length. Otherwise a replayed frame would show which network address is this
// vehicle's.
type teller struct {
	status   func() client.Status
	settings func() *Settings
	uplink   *contact
	runMark  uplink.Mark
	log      hclog.Logger

	// Only run uses these.
	budget    *rate.Limiter
	told      uplink.Health
	due       time.Time // of the next telling, if nothing changes
	notBefore time.Time
	retry     backoff
}

// TellFrom makes the daemon tell its authority from a fuller status than its own, such
// as one that knows of its doors, and of its being stuck. Call it before Run.
func (d *Daemon) TellFrom(status func() client.Status) { d.fullStatus = status }

func (d *Daemon) toldStatus() client.Status { return d.fullStatus() }

// health returns codes and counts only. The texts of problems and warnings may say
// how many neighbours there are, or how their clocks stand.
func (t *teller) health() uplink.Health {
	settings := t.settings()
	if !settings.TellHealth {
		return uplink.Health{}
	}
	s := t.status()
	h := uplink.Health{
		Run: t.runMark, Version: s.Version, State: string(s.State), Radio: s.Radio.Kind, Clock: string(s.Clock.State),
		CredentialsUntil: s.Credentials.Until, Drops: map[string]uint64{}, Addresses: cmp.Or(uplink.TagOf(settings.Authority), t.uplink.book.tag()),
		Warnings: slices.DeleteFunc(slices.Clone(s.WarningKinds), func(kind string) bool { return slices.Contains(untold, kind) }),
	}
	if len(s.Radio.Warnings) > 0 {
		h.Warnings = append(h.Warnings, "radio")
	}
	for reason, n := range s.Dropped {
		if n > 0 {
			h.Drops[reason] = n
		}
	}
	return h
}

func (t *teller) changed(h uplink.Health) bool {
	return h.State != t.told.State || h.Addresses != t.told.Addresses
}

func (t *teller) run(ctx context.Context) {
	t.budget = rate.NewLimiter(rate.Every(tellingCost), tellingBurst)
	for sleep(ctx, healthLook, nil) {
		now := time.Now()
		if now.Before(t.notBefore) || !t.uplink.book.heard.Load() || !t.uplink.status().Connected {
			continue
		}
		h, forced := t.health(), t.settings().HealthInterval
		switch {
		case t.told.State == "" && h.State != string(client.Ready) && t.uplink.age() < startupTime:
		case !t.changed(h) && (h.State == "" || now.Before(t.due)):
		case forced > 0:
			t.tell(ctx, h)
			t.due = now.Add(forced)
		case !t.budget.Allow():
		case t.changed(h):
			t.tell(ctx, h)
		default:
			t.tellBetweenPolls(ctx)
		}
	}
}

// tellBetweenPolls waits for the long poll to end, which saves a second connection,
// unless something changes first.
func (t *teller) tellBetweenPolls(ctx context.Context) {
	free, release := t.uplink.client().Reserve()
	defer release()
	look := time.NewTicker(healthLook)
	defer look.Stop()
	for waiting := true; waiting; {
		select {
		case <-ctx.Done():
			return
		case <-free:
			waiting = false
		case <-look.C:
			waiting = !t.changed(t.health())
		}
	}
	t.tell(ctx, t.health())
}

func (t *teller) tell(ctx context.Context, h uplink.Health) {
	err := t.uplink.client().Tell(ctx, h)
	now := time.Now()
	if err != nil {
		t.log.Debug("cannot tell the authority the unit's health", "error", err)
		t.notBefore = now.Add(t.retry.after(err))
		if errors.Is(err, uplink.ErrNotFound) || errors.Is(err, uplink.ErrBadRequest) {
			t.notBefore = now.Add(usualGap) // an older replica, most likely
		}
		return
	}
	t.retry.reset()
	gap := usualGap
	if t.changed(h) && t.budget.Tokens() >= tellingBurst/2 { // the rest is for changes
		gap = firstGap
	}
	t.told, t.due = h, now.Add(gap)
}
