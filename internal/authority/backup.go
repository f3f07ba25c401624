package authority

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/zclconf/go-cty/cty"

	"github.com/v2vauth/obud/internal/atomicfile"
	"github.com/v2vauth/obud/internal/authority/clusters"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/pseudonym"
)

// Backup writes the whole authority, master key included, to a new private file.
// The file appears only once it is complete and on disk.
func (s *Service) Backup(ctx context.Context, path string, progress func(rows int)) error {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, fmt.Errorf("%s exists, and a backup never overwrites; name a new file, or a directory to get a dated file in it each time", path))
	}
	m := store.Manifest{Taken: time.Now()}
	source, err := text.ReadFile(filepath.Join(s.dir, configFile), maxConfigSize)
	if err != nil {
		return err
	}
	// The database's password stays behind, and a restore cannot land in the live database by default.
	if m.Config, err = withDatabase(source, ""); err != nil {
		return err
	}
	if m.Issuer, err = s.issuer.MarshalBinary(); err != nil {
		return err
	}
	dir := filepath.Dir(path)
	temp, err := os.CreateTemp(dir, atomicfile.TempPrefix+"*")
	if err != nil {
		return fmt.Errorf("cannot write a backup in %s: %w", dir, errors.Unwrap(err))
	}
	defer os.Remove(temp.Name())
	if err := temp.Close(); err != nil {
		return err
	}
	if err := s.store.Backup(ctx, temp.Name(), m, progress); err != nil {
		return err
	}
	if err = os.Link(temp.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		err = os.Rename(temp.Name(), path) // FAT and some network shares have no links
	}
	if err != nil {
		return err
	}
	return atomicfile.SyncDir(dir)
}

func withDatabase(source []byte, url string) ([]byte, error) {
	return editConfig(source, map[string]cty.Value{"database": cty.StringVal(url)})
}

// Restoration describes a Restore.
type Restoration struct {
	Backup   string // the file
	Database string // an empty PostgreSQL database, or empty for SQLite
	Operator string
	Progress func(rows int)
}

// Restore makes dir, which must be empty or not exist, the authority that a backup
// holds. It returns when the backup was taken.
func Restore(ctx context.Context, dir string, r Restoration) (taken time.Time, err error) {
	if _, err := os.Stat(r.Backup); err != nil {
		return taken, err
	}
	if err := checkDatabase(r.Database); err != nil {
		return taken, err
	}
	backup, err := store.OpenBackup(ctx, r.Backup)
	if err != nil {
		return taken, err
	}
	defer backup.Close()
	issuer, err := pseudonym.ParseIssuer(backup.Issuer)
	if err != nil {
		return taken, fmt.Errorf("%s: %w", r.Backup, err)
	}
	config, err := withDatabase(backup.Config, r.Database)
	if err != nil {
		return taken, err
	}
	return backup.Taken, populate(dir, backup.Issuer, config, func(db *store.Store) error {
		return db.Restore(ctx, backup, r.Progress, func(tx *store.Tx) error {
			// Vehicles have renewed since the backup. Without this, an entry would
			// expire while its vehicle still held credentials.
			_, horizon := issuer.Params().Live(pseudonym.TickAt(time.Now()))
			return cmp.Or(
				tx.SetProvisionFloor(ctx, uint64(horizon)),
				clusters.Begin(ctx, tx, issuer, r.Operator).DissolveAll(),
				tx.Audit(ctx, store.Vehicle{}.Event(store.Restored, r.Operator, "backup of "+backup.Taken.Format(time.RFC3339))))
		})
	})
}
