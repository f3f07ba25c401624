package authority

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
)

const (
	// secretPrefix gives the secret's version, and lets a scanner find one that has leaked.
	secretPrefix = "aadop1_"
	// SignInLifetime is how long a browser stays signed in.
	SignInLifetime = 12 * time.Hour
	maxSignIns     = 20 // of one operator
)

// ErrUnknownSecret means that a secret or a cookie is no operator's, or no longer is.
var ErrUnknownSecret = errors.New("that is not an operator's secret, or it has been revoked; `aad operator add` makes one")

// Operators are the people who may use the console.
type Operators struct{ s *Service }

// OperatorsOf returns an authority's operators.
func OperatorsOf(s *Service) Operators { return Operators{s} }

func hashSecret(secret string) store.SecretHash {
	return sha256.Sum256([]byte(strings.TrimSpace(secret)))
}

// Add makes an operator, and returns the secret, of which only a hash is kept. A
// revoked operator's name may be used again.
func (ops Operators) Add(ctx context.Context, name string, role store.Role) (o store.Operator, secret string, err error) {
	if name, err = cleanName(name); err != nil {
		return o, "", err
	}
	if role != store.Viewer && role != store.Admin {
		return o, "", fmt.Errorf("there is no role %q; choose viewer or admin", role)
	}
	o, secret = store.Operator{Name: name, Role: role, Added: time.Now().UTC().Truncate(time.Millisecond)}, secretPrefix+rand.Text()
	return o, secret, ops.s.store.Update(ctx, func(tx *store.Tx) error {
		switch old, err := tx.Operators().ByName(ctx, name); {
		case errors.Is(err, store.ErrNotFound):
		case err != nil || old.Revoked.IsZero():
			return cmp.Or(err, fmt.Errorf("there is already an operator called %q; for a new secret or role, use `aad operator revoke` and add the name again", name))
		}
		if err := tx.Operators().Put(ctx, o, hashSecret(secret)); err != nil {
			return err
		}
		return tx.Audit(ctx, store.Vehicle{}.Event(store.OperatorChanged, ops.s.operator, fmt.Sprintf("added %s as %s", name, role)))
	})
}

// Revoke ends an operator's secret and sign-ins, on every replica at once. Repeating it does nothing.
func (ops Operators) Revoke(ctx context.Context, name string) (o store.Operator, err error) {
	if name, err = cleanName(name); err != nil {
		return o, err
	}
	err = ops.s.store.Update(ctx, func(tx *store.Tx) (err error) {
		switch o, err = tx.Operators().ByName(ctx, name); {
		case errors.Is(err, store.ErrNotFound):
			return fmt.Errorf("there is no operator called %q; see `aad operator list`", name)
		case err != nil || !o.Revoked.IsZero():
			return err
		}
		o.Revoked = time.Now().UTC().Truncate(time.Millisecond)
		if err := tx.Operators().Revoke(ctx, o); err != nil {
			return err
		}
		return tx.Audit(ctx, store.Vehicle{}.Event(store.OperatorChanged, ops.s.operator, "revoked "+name))
	})
	return o, err
}

// All yields the operators by name, the revoked too.
func (ops Operators) All(ctx context.Context) iter.Seq2[store.Operator, error] {
	return ops.s.store.Operators().All(ctx)
}

// BySecret returns the operator who has a secret. The lookup is by hash, so its timing says nothing of any secret.
func (ops Operators) BySecret(ctx context.Context, secret string) (store.Operator, error) {
	return knownOperator(ops.s.store.Operators().BySecret(ctx, hashSecret(secret)))
}

// ByCookie returns the operator to whom SignIn gave a cookie.
func (ops Operators) ByCookie(ctx context.Context, cookie string) (store.Operator, error) {
	return knownOperator(ops.s.store.Operators().BySignIn(ctx, hashSecret(cookie), time.Now()))
}

func knownOperator(o store.Operator, err error) (store.Operator, error) {
	if errors.Is(err, store.ErrNotFound) {
		err = ErrUnknownSecret
	}
	return o, err
}

// SignIn trades a secret for a cookie that every replica accepts for SignInLifetime.
func (ops Operators) SignIn(ctx context.Context, secret string) (cookie string, err error) {
	cookie = rand.Text()
	return cookie, ops.s.store.Update(ctx, func(tx *store.Tx) error {
		o, err := knownOperator(tx.Operators().BySecret(ctx, hashSecret(secret)))
		if err != nil {
			return err
		}
		return tx.Operators().SignIn(ctx, o.Name, hashSecret(cookie), time.Now().Add(SignInLifetime), maxSignIns)
	})
}

// SignOut makes a cookie void.
func (ops Operators) SignOut(ctx context.Context, cookie string) error {
	return ops.s.store.Update(ctx, func(tx *store.Tx) error { return tx.Operators().SignOut(ctx, hashSecret(cookie)) })
}
