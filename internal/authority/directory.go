package authority

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/v2vauth/obud/internal/atomicfile"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/pseudonym"
)

// The files of an authority's directory.
const (
	keyFile      = "authority.key"
	configFile   = "aad.hcl"
	databaseFile = "aad.db"
)

// Setup describes a new authority. Only Params is required.
type Setup struct {
	Params        pseudonym.Params
	Addresses     []string // default: Listen
	Listen        string   // default: loopback, on the first address's port
	MetricsListen string
	Database      string
	Random        io.Reader // of the keys; default: crypto/rand
}

// Init creates an authority in dir, which must be empty or not exist. It never
// overwrites a file or a table, and on failure removes the files that it made.
func Init(ctx context.Context, dir string, setup Setup) error {
	config, err := setup.config()
	if err != nil {
		return err
	}
	issuer, err := pseudonym.NewIssuer(setup.Params, cmp.Or(setup.Random, rand.Reader))
	if err != nil {
		return err
	}
	key, err := issuer.MarshalBinary()
	if err != nil {
		return err
	}
	return populate(dir, key, config, func(db *store.Store) error { return db.Create(ctx, publicKey(issuer)) })
}

func publicKey(issuer *pseudonym.Issuer) ed25519.PublicKey {
	return issuer.SigningKey().Public().(ed25519.PublicKey)
}

// populate makes an authority's directory. The database's transaction comes last,
// so that no database is ever left claimed by a key that was not saved.
func populate(dir string, key, source []byte, fill func(*store.Store) error) (err error) {
	config, err := parseConfig(filepath.Join(dir, configFile), source)
	if err != nil {
		return err
	}
	if err := claim(dir); err != nil {
		return err
	}
	var made []string
	defer func() {
		for _, path := range made {
			if err != nil {
				os.Remove(path)
			}
		}
	}()
	create := func(name string, data []byte) error {
		path := filepath.Join(dir, name)
		if err := atomicfile.Create(path, data); err != nil {
			return err
		}
		made = append(made, path)
		return nil
	}
	if err := create(keyFile, key); err != nil {
		return err
	}
	if err := create(configFile, source); err != nil {
		return err
	}
	if config.Database == "" {
		if err := create(databaseFile, nil); err != nil {
			return err
		}
		made = append(made, filepath.Join(dir, databaseFile+"-wal"), filepath.Join(dir, databaseFile+"-shm"))
	}
	db, err := openStore(dir, config)
	if err != nil {
		return err
	}
	defer db.Close()
	return fill(db)
}

// claim leaves dir existing, empty and private.
func claim(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("%w; choose a directory with --dir", err)
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	if _, err := os.Lstat(filepath.Join(dir, keyFile)); err == nil {
		return fmt.Errorf("%s already holds an authority, which is never overwritten; choose another directory with --dir", dir)
	}
	for _, e := range entries {
		if e.Name() != "lost+found" {
			return fmt.Errorf("%s is not empty (it holds %q); choose a new or empty directory with --dir", dir, e.Name())
		}
	}
	if err := os.Chmod(dir, 0o700); err != nil {
		return err
	}
	// A parent that we may not read cannot be synced, and is no reason to stop.
	_ = atomicfile.SyncDir(filepath.Dir(filepath.Clean(dir)))
	return nil
}

func readIssuer(dir string) (*pseudonym.Issuer, error) {
	path := filepath.Join(dir, keyFile)
	key, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("there is no authority in %s; create one with `aad init`, or name its directory with --dir or AAD_DIR", dir)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w; run aad as the user who owns %s", err, dir)
	case err != nil:
		return nil, err
	}
	info, err := os.Stat(dir)
	if err != nil {
		return nil, err
	}
	if mode := info.Mode().Perm(); mode&0o077 != 0 {
		return nil, fmt.Errorf("%s holds the fleet's secrets but is open to other users (mode %04o); run `chmod 700` on it", dir, mode)
	}
	issuer, err := pseudonym.ParseIssuer(key)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return issuer, nil
}

func openStore(dir string, config Config) (*store.Store, error) {
	if config.Database != "" {
		return store.PostgreSQL(config.Database)
	}
	path := filepath.Join(dir, databaseFile)
	if _, err := os.Stat(path); err != nil {
		return nil, fmt.Errorf("%w; check the database setting, or use `aad restore`", err)
	}
	return store.SQLite(path)
}
