// Package keystore keeps a vehicle's enrolment, credentials, blacklist and unsent
// reports in a directory. Every file is private, versioned, checksummed and
// replaced atomically. docs/keystore.md gives the layout.
package keystore

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/internal/atomicfile"
)

var (
	// ErrLocked means that another process has the keystore open.
	ErrLocked = errors.New("another obud is using this keystore; stop it, or give this one a keystore of its own")
	// ErrNotEnrolled means that the keystore holds no enrolment.
	ErrNotEnrolled = errors.New("this unit is not enrolled; get an enrolment token with `aad vehicle add`, then run `obud enroll TOKEN`")
)

// A Store is an open keystore. It is safe for concurrent use, as are its parts.
type Store struct {
	Notes // those that outlive an enrolment
	lock  *os.File

	seeding sync.Mutex
}

// Open makes the directory if need be, and locks it until Close or the end of
// the process.
func Open(path string) (*Store, error) {
	if err := atomicfile.MkdirAll(path); err != nil {
		return nil, fmt.Errorf("cannot make the keystore: %w; run as its owner, or set `keystore` to a directory that you can write", err)
	}
	lock, err := os.OpenFile(filepath.Join(path, "lock"), os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot open the keystore: %w; run as its owner, or set `keystore` to a directory that you can write", err)
	}
	if err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrLocked
	}
	if err == nil {
		err = atomicfile.InheritOwner(lock)
	}
	if err != nil {
		lock.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s := &Store{Notes: Notes{folder{path: path}}, lock: lock}
	s.dir.sweep()
	return s, nil
}

// OpenReadOnly looks at a keystore that a daemon may be using. Nothing that it
// returns changes a file.
func OpenReadOnly(path string) (*Store, error) {
	if _, err := os.ReadDir(path); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s does not exist: %w", path, ErrNotEnrolled)
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the keystore: %w; run as its owner", err)
	}
	return &Store{Notes: Notes{folder{path: path, readOnly: true}}}, nil
}

// Close releases the lock.
func (s *Store) Close() error {
	if s.lock == nil {
		return nil
	}
	return s.lock.Close()
}

// KeyFor returns the key with which this unit redeems an enrolment token, given
// the token's secret. Each token has its own key and always the same one, so an
// enrolment that is cut off at any point can be repeated.
func (s *Store) KeyFor(token [16]byte) (ed25519.PrivateKey, error) {
	s.seeding.Lock()
	defer s.seeding.Unlock()
	seed, _, err := s.dir.readTwice(seedFile)
	if lost(err) {
		seed = make([]byte, blake2b.Size256)
		rand.Read(seed)
		err = s.dir.writeTwice(seedFile, seed)
	}
	if err != nil {
		return nil, err
	}
	mac, err := blake2b.New256(seed)
	if err != nil {
		return nil, err
	}
	mac.Write(token[:])
	return ed25519.NewKeyFromSeed(mac.Sum(nil)), nil
}

// Notes are small files of the caller's own state, which the keystore does not parse.
// Names are of lower-case letters, digits and hyphens.
type Notes struct{ dir folder }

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
		return n.dir.write(file, data)
	}
	if err := n.dir.spareNewer(file); err != nil {
		return err
	}
	return n.dir.remove(file)
}

var noteName = regexp.MustCompile(`^[a-z0-9-]+$`)

func noteFile(name string) (string, error) {
	if !noteName.MatchString(name) {
		return "", fmt.Errorf("%q cannot name a note; use lower-case letters, digits and hyphens", name)
	}
	return name + ".note", nil
}
