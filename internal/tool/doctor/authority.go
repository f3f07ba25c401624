package doctor

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/uplink"
)

// authority asks every address, so that a dead replica shows before it is needed.
func (e *exam) authority(ctx context.Context) {
	if e.locked() {
		e.say(Skipped, "the enrolment cannot be read without the keystore's key")
		return
	} else if e.unit == nil {
		e.say(Skipped, "there is no enrolment to check it with")
		return
	}
	addresses := e.cfg.Authority
	if len(addresses) == 0 {
		addresses = daemon.AuthorityAddresses(e.unit)
	}
	times, errs := make([]time.Time, len(addresses)), make([]error, len(addresses))
	var asking sync.WaitGroup
	for i, address := range addresses {
		asking.Go(func() { times[i], errs[i] = e.ask(ctx, address) })
	}
	asking.Wait()

	away := Failed
	if slices.Contains(errs, nil) {
		away = Warning
	}
	for i, address := range addresses {
		switch err := errs[i]; {
		case err == nil:
			e.now = times[i]
			e.say(OK, "%s answers with the pinned key, and accepts this vehicle", address)
		case errors.Is(err, uplink.ErrWrongAuthority):
			e.say(Failed, "%s: %v", address, uplink.ErrWrongAuthority)
		case errors.Is(err, uplink.ErrRevoked), errors.Is(err, uplink.ErrUnknownKey):
			e.say(Failed, "%s: %v", address, err)
		case errors.Is(err, uplink.ErrUnavailable):
			e.say(away, "%s answers, but its database may be away: %v", address, uplink.ErrUnavailable)
		default:
			e.say(away, "%v; check the network and that aad runs there, or if it has moved, set `authority`", err)
		}
	}
}

// ask returns the authority's time, if it also accepts the vehicle. The time alone does
// not show that: an authority gives it to any key while its database is away.
func (e *exam) ask(ctx context.Context, address string) (time.Time, error) {
	c, err := uplink.NewClient(uplink.Config{Addresses: []string{address}, Authority: e.unit.Identity.Authority(), Key: e.unit.Key, Patience: patience})
	if err != nil {
		return time.Time{}, err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	exchange, err := c.Time(ctx, func() time.Duration { return 0 })
	if err == nil {
		_, err = c.Identity(ctx)
	}
	return exchange.Send, err
}
