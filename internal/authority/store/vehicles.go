package store

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"iter"
	"time"

	"github.com/v2vauth/obud/pseudonym"
)

// TokenHash is the SHA-256 of an enrolment token's secret, which is not kept.
type TokenHash [sha256.Size]byte

// Fingerprint names a key in logs and listings.
func Fingerprint(key ed25519.PublicKey) string { return hex.EncodeToString(key[:min(len(key), 8)]) }

// Vehicle is one generation of a vehicle.
type Vehicle struct {
	// These stay the same from one generation to the next.
	Number uint32 // from 1; that of a removed vehicle is never given again
	Name   string
	PID    []byte
	Class  int
	Held   uint16

	Generation   uint32
	Locator      []byte
	Token        TokenHash
	TokenExpires time.Time
	Added        time.Time

	Key              ed25519.PublicKey // nil until enrolled
	Enrolled         time.Time
	ProvisionedUntil sql.Null[uint64] // the last period given
	Revoked          time.Time        // zero unless revoked
	RevokedPeriod    uint64           // seeds count as published from here on
	Retired          bool             // the revocation is a retirement
}

// Scheme returns v as the issuer knows it.
func (v Vehicle) Scheme() pseudonym.Vehicle {
	out := pseudonym.Vehicle{Number: v.Number, Generation: v.Generation, Class: v.Class, Held: pseudonym.TagSet(v.Held)}
	copy(out.PID[:], v.PID)
	return out
}

const selectVehicle = `
	SELECT v.number, v.name, v.pid, v.class, v.held, g.generation, g.locator, g.token_hash, g.token_expires,
		g.added, g.public_key, g.enrolled, g.provisioned_until, g.revoked, COALESCE(g.revoked_period, 0), g.retired
	FROM vehicles v JOIN generations g ON g.vehicle = v.number WHERE `

func scanVehicle(r row) (Vehicle, error) {
	var v Vehicle
	var token, key []byte
	err := get(r, &v.Number, &v.Name, &v.PID, &v.Class, &v.Held, &v.Generation, &v.Locator, &token, millis{&v.TokenExpires},
		millis{&v.Added}, &key, millis{&v.Enrolled}, &v.ProvisionedUntil, millis{&v.Revoked}, &v.RevokedPeriod, &v.Retired)
	copy(v.Token[:], token)
	v.Key = key
	return v, err
}

func (r Reader) vehicle(ctx context.Context, where string, args ...any) (Vehicle, error) {
	return scanVehicle(r.db.QueryRowContext(ctx, selectVehicle+where, args...))
}

// ByName returns a vehicle's latest generation.
func (r Reader) ByName(ctx context.Context, name string) (Vehicle, error) {
	return r.vehicle(ctx, `v.name = $1 AND g.generation = v.generation`, name)
}

// ByKey returns the generation that enrolled with a key.
func (r Reader) ByKey(ctx context.Context, key ed25519.PublicKey) (Vehicle, error) {
	return r.vehicle(ctx, `g.public_key = $1`, []byte(key))
}

// ByToken returns the generation that a token was issued for.
func (r Reader) ByToken(ctx context.Context, token TokenHash) (Vehicle, error) {
	return r.vehicle(ctx, `g.token_hash = $1`, token[:])
}

// ByLocator yields the generations with a locator: almost always one or none.
func (r Reader) ByLocator(ctx context.Context, locator []byte) iter.Seq2[Vehicle, error] {
	return each(ctx, r.db, scanVehicle, selectVehicle+`g.locator = $1`, locator)
}

// ByNumber yields every generation of a vehicle, latest first.
func (r Reader) ByNumber(ctx context.Context, number uint32) iter.Seq2[Vehicle, error] {
	return each(ctx, r.db, scanVehicle, selectVehicle+`v.number = $1 ORDER BY g.generation DESC`, number)
}

// Vehicles yields the latest generation of each vehicle numbered above after, in order.
func (r Reader) Vehicles(ctx context.Context, after uint32) iter.Seq2[Vehicle, error] {
	return each(ctx, r.db, scanVehicle, selectVehicle+`v.number > $1 AND g.generation = v.generation ORDER BY v.number`, after)
}

// Names yields every vehicle's name, in no order.
func (r Reader) Names(ctx context.Context) iter.Seq2[string, error] {
	return each(ctx, r.db, column[string], `SELECT name FROM vehicles`)
}

// FleetSize returns how many vehicles have ever been added, which is also the highest number.
func (r Reader) FleetSize(ctx context.Context) (uint32, error) {
	return column[uint32](r.db.QueryRowContext(ctx, `
		SELECT COALESCE(MAX(n), 0) FROM (SELECT MAX(number) AS n FROM vehicles UNION ALL SELECT MAX(number) FROM removed_vehicles) AS given`))
}

// AddVehicles records new vehicles, not yet enrolled.
func (tx *Tx) AddVehicles(ctx context.Context, vehicles ...Vehicle) error {
	var rows [][]any
	for _, v := range vehicles {
		rows = append(rows, []any{v.Number, v.Name, v.PID, v.Class, v.Held, v.Generation})
	}
	if err := tx.insert(ctx, "vehicles", "number, name, pid, class, held, generation", rows...); err != nil {
		return err
	}
	return tx.insertGenerations(ctx, vehicles...)
}

// AddGeneration makes v, not yet enrolled, its vehicle's latest generation.
func (tx *Tx) AddGeneration(ctx context.Context, v Vehicle) error {
	if _, err := tx.exec(ctx, `UPDATE vehicles SET generation = $1 WHERE number = $2`, v.Generation, v.Number); err != nil {
		return err
	}
	return tx.insertGenerations(ctx, v)
}

func (tx *Tx) insertGenerations(ctx context.Context, vehicles ...Vehicle) error {
	var rows [][]any
	for _, v := range vehicles {
		rows = append(rows, []any{v.Number, v.Generation, v.Locator, v.Token[:], v.TokenExpires.UnixMilli(), v.Added.UnixMilli()})
	}
	return tx.insert(ctx, "generations", "vehicle, generation, locator, token_hash, token_expires, added", rows...)
}

// change sets columns of v's generation, whose parameters start at $3.
func (tx *Tx) change(ctx context.Context, v Vehicle, set string, args ...any) error {
	n, err := tx.exec(ctx, `UPDATE generations SET `+set+` WHERE vehicle = $1 AND generation = $2 AND revoked IS NULL`,
		append([]any{v.Number, v.Generation}, args...)...)
	if err == nil && n == 0 {
		return ErrRevoked
	}
	return err
}

// ErrRevoked means that a generation cannot change, for it has been revoked.
var ErrRevoked = errors.New("the vehicle is revoked")

// SetToken stores v's Token and TokenExpires.
func (tx *Tx) SetToken(ctx context.Context, v Vehicle) error {
	return tx.change(ctx, v, `token_hash = $3, token_expires = $4`, v.Token[:], v.TokenExpires.UnixMilli())
}

// Enrol stores v's Key and Enrolled.
func (tx *Tx) Enrol(ctx context.Context, v Vehicle) error {
	return tx.change(ctx, v, `public_key = $3, enrolled = $4`, []byte(v.Key), v.Enrolled.UnixMilli())
}

// Provision records that v is about to be given periods up to last. It updates the
// same row as Revoke, so either Revoke sees the periods or this returns ErrRevoked.
func (s *Store) Provision(ctx context.Context, v Vehicle, last uint64) error {
	return s.write(ctx, func(tx *Tx) error {
		return tx.change(ctx, v, `provisioned_until = CASE WHEN provisioned_until > $3 THEN provisioned_until ELSE $3 END`, int64(last))
	})
}

// addedSinceRestore is a condition on the vehicle numbered $1.
const addedSinceRestore = `EXISTS (
	SELECT 1 FROM audit WHERE vehicle = $1 AND action = 'add' AND id > (SELECT MAX(id) FROM audit WHERE action = 'restore'))`

// Revoke stores v's Revoked and RevokedPeriod, and returns the last period that
// it may hold, if any.
func (tx *Tx) Revoke(ctx context.Context, v Vehicle) (last sql.Null[uint64], err error) {
	if err := tx.change(ctx, v, `revoked = $3, revoked_period = $4`, v.Revoked.UnixMilli(), int64(v.RevokedPeriod)); err != nil {
		return last, err
	}
	// The floor stands for renewals that a restore forgot, which a vehicle added since cannot have had.
	return column[sql.Null[uint64]](tx.db.QueryRowContext(ctx, `
		SELECT MAX(period) FROM (
			SELECT provisioned_until AS period FROM generations WHERE vehicle = $1 AND generation = $2
			UNION ALL SELECT provision_floor FROM authority WHERE provision_floor >= $3 AND NOT `+addedSinceRestore+`
		) AS held`, v.Number, v.Generation, int64(v.RevokedPeriod)))
}

// ProvisionFloor returns what SetProvisionFloor stored, if anything.
func (r Reader) ProvisionFloor(ctx context.Context) (sql.Null[uint64], error) {
	return column[sql.Null[uint64]](r.db.QueryRowContext(ctx, `SELECT provision_floor FROM authority`))
}

// SetProvisionFloor makes Revoke assume that every vehicle added before the last
// restore holds the given period.
func (tx *Tx) SetProvisionFloor(ctx context.Context, period uint64) error {
	_, err := tx.exec(ctx, `UPDATE authority SET provision_floor = $1`, int64(period))
	return err
}

// Directory returns the fleet's records, for tracing.
func (r Reader) Directory(ctx context.Context) pseudonym.Directory { return directory{ctx, r} }

type directory struct {
	ctx context.Context
	db  Reader
}

func (d directory) ByNumber(number uint32) ([]pseudonym.Record, error) {
	return records(d.db.ByNumber(d.ctx, number))
}

func (d directory) ByLocator(locator pseudonym.Locator) ([]pseudonym.Record, error) {
	return records(d.db.ByLocator(d.ctx, locator[:]))
}

func records(rows iter.Seq2[Vehicle, error]) (found []pseudonym.Record, err error) {
	vehicles, err := Collect(rows)
	for _, v := range vehicles {
		found = append(found, pseudonym.Record{Vehicle: v.Scheme(), Revoked: !v.Revoked.IsZero(), RevokedFrom: pseudonym.Period(v.RevokedPeriod)})
	}
	return found, err
}
