package keystore

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/pseudonym"
)

// An Enrolment is what a unit learns at first contact.
type Enrolment struct {
	Key        ed25519.PrivateKey
	Addresses  []string // the authority's, from the enrolment token
	Name       string   // the operator's name for the vehicle
	Generation uint32
	Identity   *pseudonym.Identity
}

// A Unit is an Enrolment and all that has been stored under it.
type Unit struct {
	Enrolment
	Notes // those that end with the enrolment

	// These two outlive a rejoin with the same authority.
	Blacklist, Reports *Queue

	// Damage, if not nil, names each unreadable copy of the enrolment or of the
	// seed of its key. Unless the keystore is read-only or its disk full, that is mended.
	Damage error

	periods *folder
}

var enrolmentFolder = regexp.MustCompile(`^(keys|fleet)-[0-9a-f]{16}$`)

type unitJSON struct {
	Key        []byte   `json:"key"`
	Addresses  []string `json:"addresses"`
	Name       string   `json:"name"`
	Generation uint32   `json:"generation"`
	Identity   []byte   `json:"identity"`
}

func parseEnrolment(body []byte) (Enrolment, error) {
	var u unitJSON
	if err := json.Unmarshal(body, &u); err != nil {
		return Enrolment{}, errors.New("it is not the JSON of an enrolment") // the decoder's error may quote a secret
	}
	if len(u.Key) != ed25519.SeedSize {
		return Enrolment{}, errors.New("its key has the wrong size")
	}
	id, err := pseudonym.ParseIdentity(u.Identity)
	return Enrolment{ed25519.NewKeyFromSeed(u.Key), u.Addresses, u.Name, u.Generation, id}, err
}

// Enrol stores an enrolment in place of any earlier one, and erases what belonged
// to that. No earlier Unit may still be in use.
func (s *Store) Enrol(e Enrolment) (*Unit, error) {
	identity, err := e.Identity.MarshalBinary()
	if err != nil {
		return nil, err
	}
	body, err := json.Marshal(unitJSON{e.Key.Seed(), e.Addresses, e.Name, e.Generation, identity})
	if err != nil {
		return nil, err
	}
	if err := s.readyForSecrets(); err != nil {
		return nil, err
	}
	if err := s.dir.replace(twice(unitFile, body)); err != nil {
		return nil, err
	}
	if err := s.retireSeeds(e.Key); err != nil {
		return nil, err
	}
	return s.Unit()
}

// Unit returns the current enrolment, or ErrNotEnrolled.
func (s *Store) Unit() (*Unit, error) {
	body, damage, err := s.dir.readTwice(unitFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrNotEnrolled
	case errors.Is(err, ErrDamaged):
		return nil, fmt.Errorf("%w; run `obud enroll -` again with the unit's enrolment token, or with one from `aad vehicle rejoin`", err)
	case err != nil:
		return nil, err
	}
	e, err := parseEnrolment(body)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.dir.file(unitFile), err)
	}

	keys := s.dir.sub("keys-" + fingerprint(public(e.Key)))
	fleet := s.dir.sub("fleet-" + fingerprint(e.Identity.Authority()))
	u := &Unit{
		Enrolment: e, Notes: Notes{keys}, periods: keys.sub(periodsFolder),
		Blacklist: &Queue{dir: fleet.sub(blacklistFolder)}, Reports: &Queue{dir: fleet.sub(reportsFolder)},
	}
	// The unit runs without the seed, but its damage is better found now than when it is needed.
	u.Damage = errors.Join(damage, s.otherDamage())
	if s.dir.mayChange() == nil {
		s.eraseAllBut(keys, fleet)
	}
	return u, nil
}

func fingerprint(key ed25519.PublicKey) string {
	sum := blake2b.Sum256(key)
	return fmt.Sprintf("%x", sum[:8])
}

// eraseAllBut removes earlier enrolments' folders. The next call retries any
// that it cannot.
func (s *Store) eraseAllBut(keys, fleet *folder) {
	_, _ = s.dir.children() // so that they are known
	for _, f := range s.dir.known() {
		if f == s.dir || strings.HasPrefix(f.path, keys.path) || strings.HasPrefix(f.path, fleet.path) {
			continue
		}
		f.changing.Lock()
		clear(f.kept)
		os.RemoveAll(f.path)
		f.changing.Unlock()
	}
}
