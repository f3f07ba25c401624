package authority

import (
	"context"

	"github.com/v2vauth/obud/internal/authority/store"
)

// Clear takes back a vehicle's Cloned, and forgets its runs, so that whichever unit
// checks in next is taken for the only one. It returns the vehicle's name as stored.
func (s *Service) Clear(ctx context.Context, name string) (string, error) {
	var v store.Vehicle
	err := s.store.Update(ctx, func(tx *store.Tx) (err error) {
		if v, err = byName(ctx, tx.Reader, name); err != nil {
			return err
		}
		runs, err := tx.Runs().Of(ctx, v)
		switch {
		case err != nil:
			return err
		case runs.Cloned.IsZero() || !v.Revoked.IsZero():
			return refuse(ErrConflict, "%q is not marked as cloned, so there is nothing to clear; see `aad vehicle list`", v.Name)
		}
		if err := tx.Runs().Save(ctx, v, nil); err != nil {
			return err
		}
		return tx.Audit(ctx, v.Event(store.Cleared, s.operator, ""))
	})
	s.Server.Changed()
	return v.Name, err
}
