package keystore

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
)

// What cannot be fetched again is kept twice. The first copy is written first,
// and read first.
const (
	unitFile       = "unit"
	seedsFile      = "seeds"
	sharedSeedFile = "seed" // no longer written: one seed for all enrolment tokens
	keyFileName    = "key"
	copySuffix     = ".copy"
)

func keptTwice(name string) bool {
	return slices.Contains([]string{unitFile, seedsFile, sharedSeedFile, keyFileName}, strings.TrimSuffix(name, copySuffix))
}

func isKeyFile(name string) bool { return strings.TrimSuffix(name, copySuffix) == keyFileName }

func keyFileFirst(a, b string) int {
	switch {
	case isKeyFile(a) == isKeyFile(b):
		return strings.Compare(a, b)
	case isKeyFile(a):
		return -1
	}
	return 1
}

func bothCopies(names ...string) (all []string) {
	for _, name := range names {
		all = append(all, name, name+copySuffix)
	}
	return all
}

func twice(name string, body []byte) []item { return []item{{name, body}, {name + copySuffix, body}} }

// readTwice returns a good copy, and mends the other if it can. damage names a
// copy that was damaged, or could not be mended. The error wraps fs.ErrNotExist
// if there is no copy, and ErrDamaged if there is no good one.
func (f *folder) readTwice(name string) (body []byte, damage, err error) {
	other := name + copySuffix
	body, err = f.read(name)
	otherBody, otherErr := f.read(other)
	for _, err := range []error{err, otherErr} {
		if err != nil && !lost(err) {
			return nil, nil, err
		}
	}
	if err != nil && (otherErr == nil || errors.Is(err, fs.ErrNotExist)) {
		body, otherBody, err, otherErr, other = otherBody, body, otherErr, err, name
	}
	if errors.Is(otherErr, ErrDamaged) {
		damage = otherErr
	}
	switch {
	case err != nil && damage != nil:
		return nil, nil, fmt.Errorf("%w, and %w", err, damage)
	case err != nil:
		return nil, nil, err
	case f.mayChange() == nil && !bytes.Equal(body, otherBody):
		damage = errors.Join(damage, f.write(other, body))
	}
	return body, damage, nil
}
