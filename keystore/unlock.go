package keystore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

// ErrEncrypted is wrapped by every error that comes of lacking an encrypted
// keystore's key. No file is changed for that reason.
var ErrEncrypted = errors.New("the keystore is encrypted")

const wayBack = "Nothing has been erased. If that key is gone for good, stop obud, run `obud keystore set-aside`, " +
	"and enrol with a new enrolment token from `aad vehicle revoke` and `aad vehicle rejoin`"

// A Key encrypts a keystore's files.
type Key [32]byte

// Format keeps the key out of anything that fmt prints.
func (Key) Format(f fmt.State, _ rune) { fmt.Fprint(f, "[secret]") }

// A Sealer protects a Key with something that is not on the keystore's disk, such
// as a TPM. Its methods must give up by themselves if that does not answer.
type Sealer interface {
	// Kind is a short name, such as "tpm", that is stored with the sealed key.
	Kind() string
	Seal(ctx context.Context, key Key) (sealed []byte, err error)
	Unseal(ctx context.Context, sealed []byte) (Key, error)
}

// Sealers say how a keystore is to be kept. Either may be nil.
type Sealers struct {
	Current Sealer // nil for no encryption
	Old     Sealer // only reads a keystore that is yet to be converted from it
}

// A keyFile lists the keys that any file may be under, newest last.
type keyFile struct {
	Keys       []sealedKey `json:"keys"`
	Converting bool        `json:"converting,omitempty"`
}

type sealedKey struct {
	ID     []byte `json:"id"`
	Kind   string `json:"kind"`
	Sealed []byte `json:"sealed"`
}

func parseKeyFile(body []byte) (k keyFile, _ error) {
	if json.Unmarshal(body, &k) != nil || len(k.Keys) == 0 ||
		slices.ContainsFunc(k.Keys, func(key sealedKey) bool { return len(key.ID) != keyIDSize || !noteName.MatchString(key.Kind) }) {
		return keyFile{}, errors.New("it is not a list of keys")
	}
	return k, nil
}

// Encryption describes how a keystore is kept.
type Encryption struct {
	Kind       string // of the Sealer of its newest key; empty if it is not encrypted
	Locked     error  // why it cannot be read, if that is for want of its key
	Converting bool   // Convert has work to do
}

// Encryption does not wait for the disk.
func (s *Store) Encryption() Encryption {
	keys := s.dir.keys.Load()
	e := Encryption{Locked: keys.locked, Converting: keys.stored.Converting || keys.locked == nil && !keys.done}
	if n := len(keys.stored.Keys); n > 0 {
		e.Kind = keys.stored.Keys[n-1].Kind
	}
	return e
}

// Unlock gets the key of an encrypted keystore, which until then can be neither
// read nor changed, and sets what Convert will aim for. It changes no file but to
// mend a copy of the sealed key, and may be tried again after an error.
func (s *Store) Unlock(ctx context.Context, with Sealers) error {
	s.keying.Lock()
	defer s.keying.Unlock()
	s.sealers = with
	stored, err := s.readKeyFile()
	if err != nil {
		err = fmt.Errorf("cannot read the keystore: %w", explain(err))
		s.dir.keys.Store(&keySet{locked: err})
		return err
	}
	keys := &keySet{stored: stored, done: with.Current == nil && len(stored.Keys) == 0}
	for i := 0; i < len(stored.Keys) && err == nil; i++ {
		keys.write, keys.done, err = with.unseal(ctx, stored.Keys[i])
		keys.all = append(keys.all, keys.write)
		if err != nil && stored.Converting {
			err = fmt.Errorf("%w; a conversion is unfinished, and needs the keys that it began with", err)
		}
	}
	if err == nil {
		err = s.checkKeys(keys)
	}
	switch {
	case err != nil && with.Current != nil && s.isBlank():
		// A disk image may have been started on another board before it was copied.
		keys = new(keySet)
	case err != nil:
		keys = &keySet{stored: stored, locked: fmt.Errorf("%w, and its key is not available: %w. %s", ErrEncrypted, err, wayBack)}
	}
	s.dir.keys.Store(keys)
	return keys.locked
}

// readKeyFile returns no keys if both copies are lost. checkKeys then finds
// whether any were needed.
func (s *Store) readKeyFile() (keyFile, error) {
	body, _, err := s.dir.readTwice(keyFileName)
	if lost(err) {
		return keyFile{}, nil
	} else if err != nil {
		return keyFile{}, err
	}
	stored, err := parseKeyFile(body)
	if err != nil {
		err = fmt.Errorf("%s: %w", s.dir.file(keyFileName), err)
	}
	return stored, err
}

// unseal reports whether it was the current Sealer that gave the key.
func (with Sealers) unseal(ctx context.Context, sealed sealedKey) (_ *fileKey, current bool, failures error) {
	for i, sealer := range []Sealer{with.Current, with.Old} {
		if sealer == nil || sealer.Kind() != sealed.Kind {
			continue
		}
		secret, err := sealer.Unseal(ctx, sealed.Sealed)
		if key := newFileKey(secret); err == nil && bytes.Equal(key.id, sealed.ID) {
			return key, i == 0, nil
		} else if err == nil {
			err = fmt.Errorf("the %s gave another key", sealed.Kind)
		}
		if failures != nil {
			err = fmt.Errorf("%w; and for old_keystore_key, %w", failures, err)
		}
		failures = err
	}
	if failures == nil {
		block := "keystore_key"
		if with.Current != nil {
			block = "old_keystore_key"
		}
		failures = fmt.Errorf("it needs the configuration's `%s %q` block", block, sealed.Kind)
	}
	return nil, false, failures
}

// checkKeys fails if a file that cannot be fetched again is under some other key.
func (s *Store) checkKeys(keys *keySet) error {
	for _, name := range bothCopies(unitFile, seedsFile) {
		data, _ := readLimited(s.dir.file(name)) // whoever needs the file reports any other fault
		if body, err := unwrap(name, data); err == nil && isEncrypted(data) {
			if _, _, err := keys.decrypt(name, body); errors.Is(err, errOtherKey) {
				return fmt.Errorf("the files `key` and `key.copy` are missing, damaged or another keystore's, and %s needs them", s.dir.file(name))
			}
		}
	}
	return nil
}

// isBlank reports whether there is no enrolment, nor any part or start of one.
func (s *Store) isBlank() bool {
	names, err := s.dir.list()
	return err == nil && !slices.ContainsFunc(names, func(name string) bool {
		return keptTwice(name) && !isKeyFile(name) || enrolmentFolder.MatchString(name)
	})
}
