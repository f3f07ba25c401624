// Package store keeps an authority's records in SQLite or PostgreSQL. One set of
// SQL serves both, with parameters written $1, $2 and so on.
package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"strings"
	"sync/atomic"
	"time"

	sqlite3 "modernc.org/sqlite/lib"
)

// ErrNotFound means that no record matches.
var ErrNotFound = errors.New("not found")

// lockWait is how long a write waits for another process's to end.
const lockWait = time.Minute

// Store is an open database, safe for concurrent use. Its Reader sees what has
// been committed, by any process.
type Store struct {
	Reader
	readers  *sql.DB
	writers  *sql.DB
	postgres bool
	failing  atomic.Bool // the last write failed in the database
	path     string      // of an SQLite database
	file     fs.FileInfo // what was there when it was opened
}

// Reader holds the queries that a Store and a Tx share.
type Reader struct{ db querier }

type querier interface {
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

// Tx is a transaction that may write. Its Reader sees its own writes.
type Tx struct {
	Reader
	tx     *sql.Tx
	failed bool // a statement was refused
}

// Close releases the database.
func (s *Store) Close() error { return errors.Join(s.readers.Close(), s.writers.Close()) }

// Update runs f in a transaction, which is on disk when Update returns nil. Updates
// run one at a time across all processes, so f may read and then write with no
// further locking. An error from f undoes everything and is returned as it is.
func (s *Store) Update(ctx context.Context, f func(*Tx) error) error {
	return s.write(ctx, func(tx *Tx) error {
		if s.postgres { // SQLite has only one writer anyway
			if _, err := tx.exec(ctx, `SELECT pg_advisory_xact_lock($1)`, advisoryLock); err != nil {
				return err
			}
		}
		return f(tx)
	})
}

// write is Update, except that on PostgreSQL it runs beside other transactions.
func (s *Store) write(ctx context.Context, f func(*Tx) error) error {
	if err := s.inPlace(); err != nil {
		return err
	}
	deadline := time.Now().Add(lockWait)
	raw, err := s.writers.BeginTx(ctx, nil)
	for isBusy(err) && ctx.Err() == nil && time.Now().Before(deadline) {
		raw, err = s.writers.BeginTx(ctx, nil)
	}
	if err != nil {
		return failure("write to", err)
	}
	defer raw.Rollback() //nolint:errcheck // f's or Commit's error is the one to report
	tx := &Tx{Reader: Reader{raw}, tx: raw}
	if err := f(tx); err != nil {
		if tx.failed && ctx.Err() == nil {
			s.failing.Store(true)
		}
		return err
	}
	if err := raw.Commit(); err != nil {
		if ctx.Err() == nil {
			s.failing.Store(true)
		}
		return failure("write to", err)
	}
	return nil
}

// Check returns an error if the database cannot be read, or has refused a write
// and still refuses one.
func (s *Store) Check(ctx context.Context) error {
	_, err := s.LastSequence(ctx)
	if err := cmp.Or(s.inPlace(), err); err != nil || !s.failing.Swap(false) {
		return err
	}
	err = s.Update(ctx, func(tx *Tx) error {
		_, err := tx.exec(ctx, `UPDATE authority SET probes = probes + 1`)
		return err
	})
	if err != nil {
		s.failing.Store(true)
	}
	return err
}

// exec runs a statement and returns how many rows it changed.
func (tx *Tx) exec(ctx context.Context, query string, args ...any) (int64, error) {
	result, err := tx.tx.ExecContext(ctx, query, args...)
	if err != nil {
		tx.failed = true
		return 0, failure("write to", err)
	}
	return result.RowsAffected()
}

// failure explains a database's error. Even a first read of SQLite needs room, for its index of the log.
func failure(action string, err error) error {
	switch {
	case isFull(err):
		return fmt.Errorf("the database's disk is full; free some space and try again (%w)", err)
	case sqliteCode(err) == sqlite3.SQLITE_IOERR:
		return fmt.Errorf("cannot %s the database; see that its disk has free space and is not failing (%w)", action, err)
	}
	return fmt.Errorf("cannot %s the database: %w", action, err)
}

// insertBatch is how many rows go in one statement: enough to hide PostgreSQL's
// round trips, while SQLite's cost of binding grows with its square.
const insertBatch = 16

// insert adds rows to a table. The table and columns are SQL, never input.
func (tx *Tx) insert(ctx context.Context, table, columns string, rows ...[]any) error {
	for len(rows) > 0 {
		var query strings.Builder
		var args []any
		fmt.Fprintf(&query, "INSERT INTO %s (%s) VALUES", table, columns)
		n := min(len(rows), insertBatch)
		for i, row := range rows[:n] {
			if i > 0 {
				query.WriteByte(',')
			}
			separator := '('
			for _, value := range row {
				args = append(args, value)
				fmt.Fprintf(&query, "%c$%d", separator, len(args))
				separator = ','
			}
			query.WriteByte(')')
		}
		if _, err := tx.exec(ctx, query.String(), args...); err != nil {
			return err
		}
		rows = rows[n:]
	}
	return nil
}

// row is a *sql.Row or *sql.Rows.
type row interface{ Scan(...any) error }

// get scans one row into dest, or returns ErrNotFound.
func get(r row, dest ...any) error {
	err := r.Scan(dest...)
	switch {
	case errors.Is(err, sql.ErrNoRows):
		return ErrNotFound
	case err != nil:
		return failure("read", err)
	}
	return nil
}

// column scans a row of one column.
func column[T any](r row) (value T, err error) {
	err = get(r, &value)
	return value, err
}

// each yields a query's rows, and stops after yielding an error. Inside a Tx, run
// no other statement until the loop has ended.
func each[T any](ctx context.Context, db querier, scan func(row) (T, error), query string, args ...any) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		rows, err := db.QueryContext(ctx, query, args...)
		if err == nil {
			defer rows.Close()
			for rows.Next() {
				if v, err := scan(rows); !yield(v, err) || err != nil {
					return
				}
			}
			err = rows.Err()
		}
		if err != nil {
			yield(*new(T), failure("read", err))
		}
	}
}

// Collect gathers a query's rows.
func Collect[T any](rows iter.Seq2[T, error]) ([]T, error) {
	var all []T
	for v, err := range rows {
		if err != nil {
			return nil, err
		}
		all = append(all, v)
	}
	return all, nil
}

// millis scans a column of Unix milliseconds; NULL is the zero time.
type millis struct{ t *time.Time }

func (m millis) Scan(value any) error {
	var n sql.NullInt64
	err := n.Scan(value)
	*m.t = time.Time{}
	if n.Valid {
		*m.t = time.UnixMilli(n.Int64).UTC()
	}
	return err
}

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
