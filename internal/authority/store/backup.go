package store

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const backupVersion = 1

// Manifest is what a backup holds beside the tables.
type Manifest struct {
	Taken  time.Time
	Issuer []byte
	Config []byte
}

// Backup copies one moment of the store, whatever its engine, into the empty file
// at path, as an SQLite database. It holds up no other user of the store, and
// calls progress with the number of rows copied so far.
func (s *Store) Backup(ctx context.Context, path string, m Manifest, progress func(rows int)) error {
	file, err := openSQLite(path, "mode=rw&_pragma=journal_mode(MEMORY)")
	if err != nil {
		return err
	}
	defer file.Close()
	snapshot, err := s.readers.BeginTx(ctx, &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead})
	if err != nil {
		return failure("read", err)
	}
	defer snapshot.Rollback() //nolint:errcheck // it wrote nothing
	version, err := Reader{snapshot}.schemaVersion(ctx)
	if err != nil {
		return err
	}
	return file.Update(ctx, func(tx *Tx) error {
		if err := file.createTables(ctx, tx, version); err != nil {
			return err
		}
		tables, err := file.tables(ctx, tx.Reader)
		if err != nil {
			return err
		}
		if err := copyTables(ctx, tx, Reader{snapshot}, tables, progress); err != nil {
			return err
		}
		if _, err := tx.exec(ctx, `CREATE TABLE backup (version BIGINT, taken BIGINT, issuer BYTEA, config BYTEA)`); err != nil {
			return err
		}
		return tx.insert(ctx, "backup", "version, taken, issuer, config", []any{backupVersion, m.Taken.UnixMilli(), m.Issuer, m.Config})
	})
}

// BackupFile is a backup opened for reading.
type BackupFile struct {
	Manifest
	file *Store
}

// OpenBackup opens and checks a file that Backup wrote.
func OpenBackup(ctx context.Context, path string) (*BackupFile, error) {
	file, err := openSQLite(path, "mode=ro")
	if err != nil {
		return nil, err
	}
	b := &BackupFile{file: file}
	if err := b.read(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), b.Close())
	}
	return b, nil
}

func (b *BackupFile) read(ctx context.Context) error {
	var version int
	if err := get(b.file.db.QueryRowContext(ctx, `SELECT version FROM backup`), &version); err != nil {
		return fmt.Errorf("not a whole file from `aad backup` (%w)", err)
	}
	if version != backupVersion {
		return fmt.Errorf("the backup has version %d, and this build reads version %d; upgrade aad", version, backupVersion)
	}
	var state string
	if err := get(b.file.db.QueryRowContext(ctx, `PRAGMA integrity_check(1)`), &state); err != nil || state != "ok" {
		return errors.Join(errors.New("the backup is damaged; use another copy"), err)
	}
	return get(b.file.db.QueryRowContext(ctx, `SELECT taken, issuer, config FROM backup`), millis{&b.Taken}, &b.Issuer, &b.Config)
}

// Close releases the file.
func (b *BackupFile) Close() error { return b.file.Close() }

// Restore fills an empty database from a backup, brings its schema up to date and
// calls finish, all in one transaction.
func (s *Store) Restore(ctx context.Context, b *BackupFile, progress func(rows int), finish func(*Tx) error) error {
	version, err := b.file.schemaVersion(ctx)
	if err != nil {
		return err
	}
	tables, err := b.file.tables(ctx, b.file.Reader)
	if err != nil {
		return err
	}
	tables = slices.DeleteFunc(tables, func(name string) bool { return name == "backup" })
	return s.Update(ctx, func(tx *Tx) error {
		if err := s.createTables(ctx, tx, version); err != nil {
			return err
		}
		if err := copyTables(ctx, tx, b.file.Reader, tables, progress); err != nil {
			return err
		}
		if err := migrate(ctx, tx); err != nil {
			return err
		}
		return finish(tx)
	})
}

func copyTables(ctx context.Context, tx *Tx, from Reader, tables []string, progress func(int)) error {
	total := 0
	for _, table := range tables {
		if err := copyTable(ctx, tx, from, quote(table), func(n int) { total += n; progress(total) }); err != nil {
			return fmt.Errorf("copying table %s: %w", table, err)
		}
	}
	return nil
}

func copyTable(ctx context.Context, tx *Tx, from Reader, table string, copied func(int)) error {
	rows, err := from.db.QueryContext(ctx, `SELECT * FROM `+table)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	for i, name := range columns {
		columns[i] = quote(name)
	}
	var batch [][]any
	names := strings.Join(columns, ",")
	for rows.Next() {
		values, dest := make([]any, len(columns)), make([]any, len(columns))
		for i := range values {
			dest[i] = &values[i]
		}
		if err := rows.Scan(dest...); err != nil {
			return err
		}
		for i, value := range values {
			if b, ok := value.([]byte); ok && b == nil { // SQLite's empty blob, which would go in as NULL
				values[i] = []byte{}
			}
		}
		batch = append(batch, values)
		if len(batch) == insertBatch {
			if err := tx.insert(ctx, table, names, batch...); err != nil {
				return err
			}
			copied(len(batch))
			batch = batch[:0]
		}
	}
	copied(len(batch))
	return cmp.Or(rows.Err(), tx.insert(ctx, table, names, batch...))
}

// quote makes an SQL identifier of a name that came from a file.
func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }
