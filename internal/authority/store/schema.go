package store

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// migrations[i] takes the schema from version i to i+1. Add to the end, and never
// change one that has been released. Backups copy every table between the engines
// as it is, so use only BIGINT, TEXT and BYTEA, no generated values, and create a
// table after those that it refers to. End each statement with a semicolon. Times
// are Unix milliseconds.
var migrations = []string{
	baseSchema,
	clusterSchema,
	runsSchema,
	evidenceSchema,
	consoleSchema,
	registrySchema,
	formerNamesSchema,
	browseSchema,
	unitsSchema,
	searchSchema,
}

const baseSchema = `
CREATE TABLE authority (
	schema_version  BIGINT NOT NULL,
	public_key      BYTEA NOT NULL,
	provision_floor BIGINT,                    -- after a restore: any vehicle may hold this period
	reports         BIGINT NOT NULL DEFAULT 0, -- rows in reports
	last_report     BIGINT NOT NULL DEFAULT 0,
	probes          BIGINT NOT NULL DEFAULT 0  -- something for a health check to write
);
CREATE TABLE vehicles (
	number     BIGINT PRIMARY KEY,
	name       TEXT NOT NULL UNIQUE,
	pid        BYTEA NOT NULL,
	class      BIGINT NOT NULL,
	held       BIGINT NOT NULL,
	generation BIGINT NOT NULL
);
CREATE TABLE generations (
	vehicle           BIGINT NOT NULL REFERENCES vehicles,
	generation        BIGINT NOT NULL,
	locator           BYTEA NOT NULL,
	token_hash        BYTEA NOT NULL UNIQUE,
	token_expires     BIGINT NOT NULL,
	added             BIGINT NOT NULL,
	public_key        BYTEA UNIQUE,
	enrolled          BIGINT,
	provisioned_until BIGINT,
	revoked           BIGINT,
	revoked_period    BIGINT,
	PRIMARY KEY (vehicle, generation)
);
CREATE INDEX generations_by_locator ON generations (locator);
CREATE TABLE blacklist (
	sequence BIGINT PRIMARY KEY,
	mark     BIGINT NOT NULL,
	entry    BYTEA,
	expires  BIGINT NOT NULL
);
CREATE TABLE reports (
	id         BIGINT PRIMARY KEY,
	received   BIGINT NOT NULL,
	reporter   BIGINT NOT NULL REFERENCES vehicles,
	vehicle    BIGINT NOT NULL, -- 0 if untraceable
	generation BIGINT NOT NULL,
	frame_id   BYTEA NOT NULL,
	verdict    BIGINT NOT NULL,
	intact     BIGINT NOT NULL,
	automatic  BIGINT NOT NULL,
	reason     BYTEA,           -- PostgreSQL's TEXT cannot hold a NUL
	psid       BIGINT NOT NULL,
	data       BYTEA NOT NULL,
	UNIQUE (vehicle, generation, frame_id, reporter)
);
CREATE INDEX reports_by_reporter ON reports (reporter, automatic, id);
CREATE INDEX reports_by_time ON reports (received);
CREATE TABLE audit (
	id         BIGINT PRIMARY KEY,
	at         BIGINT NOT NULL,
	action     TEXT NOT NULL,
	vehicle    BIGINT NOT NULL, -- 0 if none
	generation BIGINT NOT NULL,
	actor      TEXT NOT NULL,
	detail     TEXT NOT NULL
);
CREATE INDEX audit_by_vehicle ON audit (vehicle, id);
CREATE INDEX audit_traces ON audit (id) WHERE action = 'trace';
`

// ErrNotEmpty means that a database for a new authority already has tables.
var ErrNotEmpty = errors.New("the database already has tables, which are never overwritten; use an empty database, or to add a replica copy the first one's directory")

// Create makes the tables of the authority with the given key in an empty database.
func (s *Store) Create(ctx context.Context, key ed25519.PublicKey) error {
	return s.Update(ctx, func(tx *Tx) error {
		if err := s.createTables(ctx, tx, len(migrations)); err != nil {
			return err
		}
		return tx.insert(ctx, "authority", "schema_version, public_key", []any{len(migrations), []byte(key)})
	})
}

func (s *Store) createTables(ctx context.Context, tx *Tx, version int) error {
	tables, err := s.tables(ctx, tx.Reader)
	if err != nil {
		return err
	}
	if len(tables) > 0 {
		return ErrNotEmpty
	}
	_, err = tx.exec(ctx, strings.Join(migrations[:version], ""))
	return err
}

// Attach checks that the database is that of the authority with the given key,
// and brings an older schema up to date.
func (s *Store) Attach(ctx context.Context, key ed25519.PublicKey) error {
	tables, err := s.tables(ctx, s.Reader)
	if err != nil {
		return err
	}
	if !slices.Contains(tables, "authority") {
		return errors.New("the database holds no authority; check the database setting, or use `aad restore`")
	}
	version, err := s.schemaVersion(ctx)
	if err != nil {
		return err
	}
	var owner []byte
	if err := get(s.db.QueryRowContext(ctx, `SELECT public_key FROM authority`), &owner); err != nil {
		return err
	}
	if !key.Equal(ed25519.PublicKey(owner)) {
		return errors.New("the database belongs to an authority with another key; check the database setting")
	}
	if version == len(migrations) {
		return nil
	}
	return s.Update(ctx, func(tx *Tx) error { return migrate(ctx, tx) })
}

func migrate(ctx context.Context, tx *Tx) error {
	version, err := tx.schemaVersion(ctx)
	if err != nil {
		return err
	}
	_, err = tx.exec(ctx, strings.Join(migrations[version:], "")+fmt.Sprintf(";UPDATE authority SET schema_version = %d", len(migrations)))
	return err
}

func (r Reader) schemaVersion(ctx context.Context) (int, error) {
	version, err := column[int](r.db.QueryRowContext(ctx, `SELECT schema_version FROM authority`))
	if err != nil {
		return 0, err
	}
	if version < 1 || version > len(migrations) {
		return 0, fmt.Errorf("the database has schema version %d, and this build reads up to version %d; upgrade aad", version, len(migrations))
	}
	return version, nil
}
