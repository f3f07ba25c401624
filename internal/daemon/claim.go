package daemon

import (
	"context"
	"errors"
	"slices"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// claim binds a key to an enrolment token at the authority. The key is on disk
// before it is offered, so a lost answer can be asked for again. A new key that the
// authority surely lacks is erased, so that no disk image made afterwards shares it.
// old is the present session, or nil.
func (d *Daemon) claim(ctx context.Context, token uplink.Token, old *session, replace bool) (keystore.Enrolment, error) {
	key, forget, err := d.store.TryToken(token.Secret)
	if err != nil {
		return keystore.Enrolment{}, refuse(client.Failed, "cannot store the unit's key, so the enrolment token is not used: %v", err)
	}
	e, mayBeBound := keystore.Enrolment{Key: key, Addresses: token.Addresses}, false
	defer func() {
		if !mayBeBound && forget != nil {
			_ = forget() // if it stays, it serves only this enrolment token
		}
	}()
	if old != nil && !replace && !old.unit.Key.Equal(key) && !old.ended(ctx) {
		return e, refuse(client.Conflict,
			"this unit is already enrolled as %s, so the enrolment token is not used; to give that enrolment up, repeat with --replace", text.Safe(old.name.get()))
	}
	mayBeBound, err = d.redeem(ctx, token, &e)
	if errors.Is(err, uplink.ErrTokenUsed) {
		if earlier, keyErr := d.store.EarlierKeyFor(token.Secret); keyErr == nil && earlier != nil && !earlier.Equal(key) {
			e.Key = earlier
			_, err = d.redeem(ctx, token, &e)
		}
	}
	switch {
	case errors.Is(err, uplink.ErrUnreachable):
		return e, refuse(client.NotReady, "%v; check that aad is running there, then repeat with the same enrolment token", err)
	case err != nil:
		return e, refuse(client.Forbidden, "%v", err)
	case !slices.Equal(e.Identity.Authority(), token.Authority):
		return e, refuse(client.Failed, "the authority's blacklist key is not the key in the enrolment token")
	}
	return e, nil
}

// ended reports whether the enrolment is known to be of no more use.
func (s *session) ended(ctx context.Context) bool {
	if s.revoked.known() {
		return true
	}
	_, err := s.uplink.client().Identity(ctx)
	return errors.Is(err, uplink.ErrRevoked) || errors.Is(err, uplink.ErrUnknownKey)
}

// redeem fills in what the authority says of the vehicle. mayBeBound is false only
// if this call surely did not bind the key.
func (d *Daemon) redeem(ctx context.Context, token uplink.Token, e *keystore.Enrolment) (mayBeBound bool, _ error) {
	addresses := d.settings.Load().Authority
	if len(addresses) == 0 {
		addresses = token.Addresses
	}
	authority, err := uplink.NewClient(uplink.Config{Addresses: addresses, Authority: token.Authority, Key: e.Key, Dial: d.dial, Sliced: true})
	if err != nil {
		return false, err
	}
	defer authority.Close()
	var enrolment uplink.Enrolment
	if err := persist(ctx, func() (err error) { enrolment, err = authority.Enroll(ctx, token.Secret); return }); err != nil {
		turnedDown := errors.Is(err, uplink.ErrTokenUnknown) || errors.Is(err, uplink.ErrTokenExpired) || errors.Is(err, uplink.ErrTokenUsed) || errors.Is(err, uplink.ErrRevoked)
		return authority.Asked() && !turnedDown, err
	}
	var identity []byte
	if err := persist(ctx, func() (err error) { identity, err = authority.Identity(ctx); return }); err != nil {
		return true, err
	}
	e.Name, e.Generation = enrolment.Name, enrolment.Generation
	e.Identity, err = pseudonym.ParseIdentity(identity)
	return true, err
}
