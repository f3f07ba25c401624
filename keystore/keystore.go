// Package keystore keeps a vehicle's enrolment, credentials, blacklist and unsent
// reports in a directory. Every file is private, versioned, checksummed,
// replaced atomically and, as an option, encrypted. docs/keystore.md gives the layout.
package keystore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync"
)

var (
	// ErrLocked means that another process has the keystore open.
	ErrLocked = errors.New("another obud is using this keystore; stop it, or give this one a keystore of its own")
	// ErrNotEnrolled means that the keystore holds no enrolment.
	ErrNotEnrolled = errors.New("this unit is not enrolled; get an enrolment token with `aad vehicle add`, then run `obud enroll -` and paste it")
)

const lockFile, noteSuffix = "lock", ".note"

// A Store is an open keystore. It is safe for concurrent use, as are its parts.
// Its locks are taken in the order of its fields, and a folder's last.
type Store struct {
	Notes // those that outlive an enrolment

	seeding sync.Mutex // held while the seeds change

	keying  sync.Mutex // held while the keys change, and guards sealers
	sealers Sealers

	locking sync.Mutex // guards the rest
	lock    *os.File   // nil if read-only
	closed  bool
}

// Open makes the directory if need be, and locks it until Close or the end of
// the process. An encrypted keystore then needs Unlock.
func Open(path string) (*Store, error) {
	s := newStore(path, false)
	var err error
	if s.lock, err = takeLock(s.dir, nil); errors.Is(err, ErrLocked) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("cannot open the keystore: %w", explain(err))
	}
	s.dir.sweep()
	_ = s.Unlock(context.Background(), Sealers{}) // every use of the store repeats the error
	return s, nil
}

// OpenReadOnly looks at a keystore that a daemon may be using. Nothing that it
// returns changes a file. An encrypted keystore then needs Unlock.
func OpenReadOnly(path string) (*Store, error) {
	if _, err := os.ReadDir(path); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s does not exist: %w", path, ErrNotEnrolled)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the keystore: %w", explain(err))
	}
	s := newStore(path, true)
	_ = s.Unlock(context.Background(), Sealers{}) // every use of the store repeats the error
	return s, nil
}

func newStore(path string, readOnly bool) *Store {
	d := &disk{readOnly: readOnly, folders: map[string]*folder{}}
	d.keys.Store(new(keySet))
	return &Store{Notes: Notes{d.folder(filepath.Clean(path), true)}}
}

// Close releases the lock.
func (s *Store) Close() error {
	s.locking.Lock()
	defer s.locking.Unlock()
	s.closed = true
	if s.lock == nil {
		return nil
	}
	return s.lock.Close()
}

// Notes are small files of the caller's own state, which the keystore does not parse.
// Names are of lower-case letters, digits and hyphens.
type Notes struct{ dir *folder }

// Note returns a note, or nil if there is none.
func (n Notes) Note(name string) ([]byte, error) {
	file, err := noteFile(name)
	if err != nil {
		return nil, err
	}
	data, err := n.dir.read(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// SetNote replaces a note, or removes it if data is nil. It does neither to a
// note in a newer format.
func (n Notes) SetNote(name string, data []byte) error {
	file, err := noteFile(name)
	switch {
	case err != nil:
		return err
	case data != nil:
		err := n.dir.write(file, data)
		if _, fromDisk := errors.AsType[*fs.PathError](err); fromDisk {
			n.dir.keep(file, data)
		}
		return err
	}
	if err := n.dir.spare(file); err != nil {
		return err
	}
	return n.dir.remove(file)
}

var noteName = regexp.MustCompile(`^[a-z0-9-]+$`)

func noteFile(name string) (string, error) {
	if !noteName.MatchString(name) {
		return "", fmt.Errorf("%q cannot name a note; use lower-case letters, digits and hyphens", name)
	}
	return name + noteSuffix, nil
}
