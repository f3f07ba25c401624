package store

import (
	"context"
	"crypto/sha256"
	"iter"
	"time"
)

const consoleSchema = `
CREATE TABLE operators (
	name        TEXT PRIMARY KEY,
	role        TEXT NOT NULL,
	secret_hash BYTEA NOT NULL UNIQUE,
	added       BIGINT NOT NULL,
	revoked     BIGINT
);
CREATE TABLE sign_ins (
	hash     BYTEA PRIMARY KEY, -- of the browser's cookie
	operator TEXT NOT NULL REFERENCES operators,
	expires  BIGINT NOT NULL
);
CREATE INDEX reports_by_vehicle ON reports (vehicle, id);
CREATE INDEX audit_acts ON audit (id) WHERE action <> 'trace';
CREATE INDEX audit_acts_by_action ON audit (action, id) WHERE action <> 'trace';
CREATE INDEX audit_acts_by_actor ON audit (actor, id) WHERE action <> 'trace';
`

// OperatorChanged is the Action of adding or revoking an operator.
const OperatorChanged Action = "operator"

// Role is what an operator may do in the console.
type Role string

// The roles.
const (
	Viewer Role = "viewer"
	Admin  Role = "admin"
)

// SecretHash is the SHA-256 of an operator's secret or of a sign-in's cookie. Both are
// long and random, so a slow hash would add nothing.
type SecretHash [sha256.Size]byte

// Operator is someone who may use the console.
type Operator struct {
	Name    string    `json:"name"`
	Role    Role      `json:"role"`
	Added   time.Time `json:"added"`
	Revoked time.Time `json:"revoked,omitzero"`
}

// OperatorReader holds the queries about operators.
type OperatorReader struct{ db querier }

// OperatorTx adds the changes.
type OperatorTx struct {
	OperatorReader
	tx *Tx
}

// Operators returns the queries about operators.
func (s *Store) Operators() OperatorReader { return OperatorReader(s.Reader) }

// Operators returns the transaction's queries and changes about operators.
func (tx *Tx) Operators() OperatorTx { return OperatorTx{OperatorReader(tx.Reader), tx} }

const selectOperator = `SELECT name, role, added, revoked FROM operators `

func scanOperator(r row) (o Operator, err error) {
	err = get(r, &o.Name, &o.Role, millis{&o.Added}, millis{&o.Revoked})
	return o, err
}

// All yields the operators by name, the revoked too.
func (r OperatorReader) All(ctx context.Context) iter.Seq2[Operator, error] {
	return each(ctx, r.db, scanOperator, selectOperator+`ORDER BY name`)
}

// ByName returns an operator, even a revoked one.
func (r OperatorReader) ByName(ctx context.Context, name string) (Operator, error) {
	return scanOperator(r.db.QueryRowContext(ctx, selectOperator+`WHERE name = $1`, name))
}

// BySecret returns the unrevoked operator who has a secret.
func (r OperatorReader) BySecret(ctx context.Context, secret SecretHash) (Operator, error) {
	return scanOperator(r.db.QueryRowContext(ctx, selectOperator+`WHERE secret_hash = $1 AND revoked IS NULL`, secret[:]))
}

// BySignIn returns the unrevoked operator whose sign-in, still good at now, has a cookie.
func (r OperatorReader) BySignIn(ctx context.Context, cookie SecretHash, now time.Time) (Operator, error) {
	return scanOperator(r.db.QueryRowContext(ctx, selectOperator+`
		WHERE name = (SELECT operator FROM sign_ins WHERE hash = $1 AND expires > $2) AND revoked IS NULL`, cookie[:], now.UnixMilli()))
}

// Put stores an operator, in place of a revoked one of that name.
func (w OperatorTx) Put(ctx context.Context, o Operator, secret SecretHash) error {
	_, err := w.tx.exec(ctx, `
		INSERT INTO operators (name, role, secret_hash, added) VALUES ($1, $2, $3, $4)
		ON CONFLICT (name) DO UPDATE SET role = $2, secret_hash = $3, added = $4, revoked = NULL`,
		o.Name, string(o.Role), secret[:], o.Added.UnixMilli())
	return err
}

// Revoke stores o's Revoked, and ends its sign-ins.
func (w OperatorTx) Revoke(ctx context.Context, o Operator) error {
	if _, err := w.tx.exec(ctx, `UPDATE operators SET revoked = $2 WHERE name = $1`, o.Name, o.Revoked.UnixMilli()); err != nil {
		return err
	}
	_, err := w.tx.exec(ctx, `DELETE FROM sign_ins WHERE operator = $1`, o.Name)
	return err
}

// SignIn records a sign-in, and ends the operator's oldest so that at most keep remain.
func (w OperatorTx) SignIn(ctx context.Context, name string, cookie SecretHash, expires time.Time, keep int) error {
	_, err := w.tx.exec(ctx, `
		DELETE FROM sign_ins WHERE operator = $1 AND hash NOT IN (
			SELECT hash FROM sign_ins WHERE operator = $1 ORDER BY expires DESC LIMIT $2)`, name, keep-1)
	if err != nil {
		return err
	}
	return w.tx.insert(ctx, "sign_ins", "hash, operator, expires", []any{cookie[:], name, expires.UnixMilli()})
}

// SignOut ends one sign-in.
func (w OperatorTx) SignOut(ctx context.Context, cookie SecretHash) error {
	_, err := w.tx.exec(ctx, `DELETE FROM sign_ins WHERE hash = $1`, cookie[:])
	return err
}
