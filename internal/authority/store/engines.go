package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

const (
	readConnections  = 8
	writeConnections = 4 // PostgreSQL only

	// advisoryLock is the PostgreSQL lock that Update takes: "obud-aad" in ASCII.
	advisoryLock int64 = 0x6f6275642d616164
)

// SQLite returns the store in an existing file. Call Create or Attach next.
func SQLite(path string) (*Store, error) {
	return openSQLite(path, "mode=rw&_pragma=journal_mode(WAL)&_pragma=journal_size_limit(16777216)")
}

func openSQLite(path, options string) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// In WAL mode, only synchronous=FULL makes a commit survive a power cut.
	name := "file:" + (&url.URL{Path: path}).EscapedPath() +
		"?_txlock=immediate&_pragma=busy_timeout(2000)&_pragma=synchronous(FULL)&_pragma=foreign_keys(1)&" + options
	s, err := open("sqlite", name, 1)
	if err != nil {
		return nil, err
	}
	s.db = &prepared{pool: s.readers} // pgx does the same by itself
	s.path = path
	s.file, _ = os.Stat(path) // if it is missing, the first query says so
	return s, nil
}

// inPlace fails if an SQLite database has been removed or replaced, or its disk
// unmounted. SQLite would go on writing to the old file, which nobody will open again.
func (s *Store) inPlace() error {
	if s.file == nil {
		return nil
	}
	if now, err := os.Stat(s.path); err != nil || !os.SameFile(s.file, now) {
		return errors.Join(fmt.Errorf("%s is no longer the file that aad opened; put it back or restore a backup, then restart aad", s.path), err)
	}
	return nil
}

// PostgreSQL returns the store that a connection URL names. Call Create or Attach
// next. The program must import package postgres, which only aad does.
func PostgreSQL(address string) (*Store, error) {
	return open("postgres", address, writeConnections)
}

// open keeps two pools, so that writers waiting their turn never hold up readers.
func open(driver, source string, writing int) (*Store, error) {
	readers, err := sql.Open(driver, source)
	if err != nil {
		return nil, err
	}
	writers, err := sql.Open(driver, source)
	if err != nil {
		return nil, errors.Join(err, readers.Close())
	}
	readers.SetMaxOpenConns(readConnections)
	readers.SetMaxIdleConns(readConnections)
	writers.SetMaxOpenConns(writing)
	writers.SetMaxIdleConns(writing)
	return &Store{Reader: Reader{readers}, readers: readers, writers: writers, postgres: driver == "postgres"}, nil
}

func sqliteCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xFF
	}
	return sqlite3.SQLITE_OK
}

func isBusy(err error) bool { return sqliteCode(err) == sqlite3.SQLITE_BUSY }

func isFull(err error) bool {
	const diskFull = "53100"
	var e interface{ SQLState() string }
	return errors.As(err, &e) && e.SQLState() == diskFull || sqliteCode(err) == sqlite3.SQLITE_FULL
}

// Away reports whether an error may pass by itself: the database's disk is full or
// failing, or its server is out of reach, starting or stopping.
func Away(err error) bool {
	if isFull(err) || sqliteCode(err) == sqlite3.SQLITE_IOERR {
		return true
	}
	var e interface{ SQLState() string }
	if errors.As(err, &e) {
		return strings.HasPrefix(e.SQLState(), "57P")
	}
	_, network := errors.AsType[net.Error](err)
	return network || errors.Is(err, io.ErrUnexpectedEOF)
}

// tables lists the store's tables; on SQLite, in the order of their creation.
func (s *Store) tables(ctx context.Context, r Reader) ([]string, error) {
	query := `SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite_%' ORDER BY rowid`
	if s.postgres {
		query = `SELECT tablename FROM pg_tables WHERE schemaname = current_schema()`
	}
	return Collect(each(ctx, r.db, column[string], query))
}

// prepared runs each query through a statement that it keeps, for SQLite spends
// longer planning ours than running them. Query texts are constants, so there are
// few. The statements close with the pool.
type prepared struct {
	pool       *sql.DB
	statements sync.Map // of *sql.Stmt, by text
}

func (p *prepared) statement(ctx context.Context, query string) (*sql.Stmt, error) {
	kept, ok := p.statements.Load(query)
	if !ok {
		fresh, err := p.pool.PrepareContext(ctx, query)
		if err != nil {
			return nil, err
		}
		if kept, ok = p.statements.LoadOrStore(query, fresh); ok {
			fresh.Close()
		}
	}
	return kept.(*sql.Stmt), nil
}

func (p *prepared) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	statement, err := p.statement(ctx, query)
	if err != nil {
		return nil, err
	}
	return statement.QueryContext(ctx, args...)
}

func (p *prepared) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	statement, err := p.statement(ctx, query)
	if err != nil { // only the pool can make a Row that carries the error
		return p.pool.QueryRowContext(ctx, query, args...)
	}
	return statement.QueryRowContext(ctx, args...)
}
