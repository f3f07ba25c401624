package authority

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/authority/clusters"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

// Actions keep a running fleet's records in order. Each writes the Service's actor to the audit log.
type Actions struct{ s *Service }

// Actions returns them.
func (s *Service) Actions() Actions { return Actions{s} }

// change runs f on a vehicle in a transaction, and returns the name that it had.
func (a Actions) change(ctx context.Context, name string, f func(*store.Tx, store.Vehicle) error) (string, error) {
	var v store.Vehicle
	err := a.s.store.Update(ctx, func(tx *store.Tx) (err error) {
		if v, err = byName(ctx, tx.Reader, name); err != nil {
			return err
		}
		return f(tx, v)
	})
	return v.Name, err
}

// auditDetail checks an operator's reason or note, and returns it as it is logged.
func auditDetail(what, words string) (string, error) {
	if len(words) > uplink.MaxReason {
		return "", refuse(ErrInvalid, "the %s has %d bytes; shorten it to %d", what, len(words), uplink.MaxReason)
	}
	return text.Safe(words), nil
}

// Remove deletes a vehicle that has never enrolled, which frees its name and voids its
// enrolment token. Its number is never given again. It returns the name as stored.
func (a Actions) Remove(ctx context.Context, name string) (string, error) {
	return a.change(ctx, name, func(tx *store.Tx, v store.Vehicle) error {
		generations, err := store.Collect(tx.ByNumber(ctx, v.Number))
		if err != nil {
			return err
		}
		if slices.ContainsFunc(generations, func(g store.Vehicle) bool { return g.Key != nil }) {
			return refuse(ErrConflict, "%q has enrolled, so its record is needed to trace its frames; use `aad vehicle retire`", v.Name)
		}
		// A restore forgets the enrolments that followed the backup.
		until, err := a.s.forgottenUntil(ctx, tx)
		if err != nil {
			return err
		}
		if fresh, err := tx.Registry().AddedSinceRestore(ctx, v.Number); err != nil || !fresh && !until.IsZero() {
			return cmp.Or(err, refuse(ErrConflict, "%q may have enrolled after the backup that this authority was restored from; use `aad vehicle retire`, or remove it after %s",
				v.Name, until.UTC().Format(time.RFC3339)))
		}
		if err := tx.Registry().Remove(ctx, v); err != nil {
			return err
		}
		return tx.Audit(ctx, v.Event(store.Removed, a.s.operator, ""))
	})
}

// Retire is Revoke for a vehicle that has left the fleet in good standing, and is listed apart.
// It also turns an earlier revocation into a retirement.
func (a Actions) Retire(ctx context.Context, name, reason string) (Revocation, error) {
	return a.s.withdraw(ctx, name, reason, store.Retired)
}

// Dissolution is the outcome of Dissolve.
type Dissolution struct {
	Name    string    `json:"name"`
	Ends    time.Time `json:"ends"`
	Members int       `json:"members"`
	Already bool      `json:"already_ending"` // nothing was done
}

// Dissolve ends a cluster as its founders' votes would: at the first step that its
// members can hear of in time, or at once if it has not formed.
func (a Actions) Dissolve(ctx context.Context, name, reason string) (out Dissolution, err error) {
	if reason, err = auditDetail("reason", reason); err != nil {
		return out, err
	}
	err = a.s.store.Update(ctx, func(tx *store.Tx) error {
		c, err := clusterByName(ctx, tx.Reader, name)
		if err != nil {
			return err
		}
		done, err := clusters.Begin(ctx, tx, a.s.issuer, a.s.operator).Dissolve(&c, reason)
		out = Dissolution{Name: c.Name, Ends: c.Ends.UTC(), Members: c.Members, Already: !done}
		return err
	})
	a.s.Server.Changed()
	return out, err
}

// Cluster returns the latest cluster with a name.
func (a Actions) Cluster(ctx context.Context, name string) (ClusterInfo, error) {
	c, err := clusterByName(ctx, a.s.store.Reader, name)
	if err != nil {
		return ClusterInfo{}, err
	}
	return a.s.clusterInfo(ctx, c)
}

func clusterByName(ctx context.Context, db store.Reader, typed string) (store.Cluster, error) {
	name, err := uplink.ClusterName(typed)
	if err != nil {
		return store.Cluster{}, refuse(ErrInvalid, "%v", err)
	}
	if c, err := db.Clusters().ClusterByName(ctx, name); !errors.Is(err, store.ErrNotFound) {
		return c, err
	}
	near, err := clusters.Suggest(ctx, db.Clusters(), name)
	return store.Cluster{}, cmp.Or(err, refuse(ErrNotFound, "there is no cluster named %q%s", name, cmp.Or(near, "; see `aad cluster list`")))
}
