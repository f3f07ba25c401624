package authority

import (
	"context"
	"time"

	"github.com/v2vauth/obud/internal/authority/clusters"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/pseudonym"
)

// Revocation is the outcome of Revoke or Retire.
type Revocation struct {
	Name       string    `json:"name"`
	Generation uint32    `json:"generation"`
	Revoked    time.Time `json:"revoked"`
	Retired    bool      `json:"retired"`
	Already    bool      `json:"already_revoked"`    // it was revoked or retired before, so the blacklist is as it was
	Relisted   bool      `json:"relisted,omitempty"` // it only went from revoked to retired, or back
	// ListedUntil is when the new blacklist entry expires. It is zero if there is
	// none, because the vehicle holds no credentials from now on.
	ListedUntil time.Time `json:"listed_until,omitzero"`
	// ForgottenUntil is zero unless the authority was restored within the last window.
	// No entry covers the unit of a vehicle that was added or rejoined after that
	// backup, so its frames may pass until then.
	ForgottenUntil time.Time `json:"forgotten_until,omitzero"`
}

// Revoke publishes a vehicle's blacklist entry and stops its renewals, in one
// transaction. The reason, which may be empty, goes into the audit log. A retired
// vehicle, which is on the blacklist already, is listed as revoked from then on.
func (s *Service) Revoke(ctx context.Context, name, reason string) (Revocation, error) {
	return s.withdraw(ctx, name, reason, store.Revoked)
}

// withdrawn returns "revoked" or "retired".
func withdrawn(v store.Vehicle) string {
	if v.Retired {
		return "retired"
	}
	return "revoked"
}

// withdraw revokes or retires a vehicle.
func (s *Service) withdraw(ctx context.Context, name, reason string, action store.Action) (Revocation, error) {
	reason, err := auditDetail("reason", reason)
	if err != nil {
		return Revocation{}, err
	}
	var out Revocation
	err = s.store.Update(ctx, func(tx *store.Tx) error {
		v, err := byName(ctx, tx.Reader, name)
		if err != nil {
			return err
		}
		out = Revocation{Name: v.Name, Generation: v.Generation, Revoked: v.Revoked, Retired: action == store.Retired, Already: !v.Revoked.IsZero()}
		if out.ForgottenUntil, err = s.forgottenUntil(ctx, tx); err != nil || out.Already && out.Retired == v.Retired {
			return err
		}
		if !out.Already {
			v.Revoked = time.Now().UTC().Truncate(time.Millisecond)
			v.RevokedPeriod = uint64(s.params.PeriodOf(pseudonym.TickAt(v.Revoked)))
			out.Revoked = v.Revoked
			if out.ListedUntil, err = s.publish(ctx, tx, v); err != nil {
				return err
			}
		}
		v.Retired, out.Relisted = out.Retired, out.Already
		if err := tx.Registry().SetRetired(ctx, v); err != nil {
			return err
		}
		if err := clusters.Begin(ctx, tx, s.issuer, s.operator).LeaveAll(v, "was "+withdrawn(v)); err != nil {
			return err
		}
		return tx.Audit(ctx, v.Event(action, s.operator, reason))
	})
	if err != nil {
		return Revocation{}, err
	}
	s.Server.Changed()
	return out, nil
}

func (s *Service) forgottenUntil(ctx context.Context, tx *store.Tx) (time.Time, error) {
	floor, err := tx.ProvisionFloor(ctx)
	until := s.params.PeriodStart(pseudonym.Period(floor.V) + 1).Time()
	if !floor.Valid || until.Before(time.Now()) {
		return time.Time{}, err
	}
	return until, nil
}

// publish takes a sequence number even when there is no entry, since that wakes
// the replicas' long polls, one of which tells the vehicle that it is revoked.
func (s *Service) publish(ctx context.Context, tx *store.Tx, v store.Vehicle) (expires time.Time, err error) {
	last, err := tx.Revoke(ctx, v)
	if err != nil {
		return expires, err
	}
	var encoded []byte
	if last.Valid && last.V >= v.RevokedPeriod {
		entry, err := s.issuer.Revoke(v.Scheme(), pseudonym.Period(v.RevokedPeriod), pseudonym.Period(last.V))
		if err != nil {
			return expires, err
		}
		if encoded, err = entry.MarshalBinary(); err != nil {
			return expires, err
		}
		expires = s.params.PeriodStart(entry.Last() + 1).Time().Add(s.params.Freshness)
	}
	sequence, err := tx.LastSequence(ctx)
	if err != nil {
		return expires, err
	}
	return expires, tx.Publish(ctx, sequence+1, encoded, expires)
}

// Rejoin lets a revoked or retired vehicle back in as a new generation, which needs the token
// returned and a new key. The old generation stays revoked.
func (s *Service) Rejoin(ctx context.Context, name string) (Ticket, error) {
	return s.grant(ctx, name, func(tx *store.Tx, v store.Vehicle, ticket Ticket) error {
		switch {
		case v.Revoked.IsZero() && v.Key == nil:
			return refuse(ErrConflict, "%q is not revoked, and has yet to enrol; if its enrolment token is lost use `aad vehicle token`", v.Name)
		case v.Revoked.IsZero():
			return refuse(ErrConflict, "%q is not revoked; to replace its unit, use `aad vehicle revoke` first", v.Name)
		}
		v = s.nextGeneration(v, ticket)
		if err := tx.AddGeneration(ctx, v); err != nil {
			return err
		}
		return tx.Audit(ctx, v.Event(store.Rejoined, s.operator, ""))
	})
}
