package keystore

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"slices"

	"golang.org/x/crypto/blake2b"
)

// maxSeeds is how many enrolment tokens can be tried before the first is forgotten.
const maxSeeds = 16

// A seed gives the key for one enrolment token, and is never used for another. So
// a copy of the keystore cannot work out the key of a later enrolment.
type seed [blake2b.Size256 + ed25519.PublicKeySize]byte // the secret, then its key's public half

func newSeed(secret []byte, token [16]byte) seed {
	return seed(slices.Concat(secret, public(deriveKey(secret, token))))
}

func (sd seed) secret() []byte { return sd[:blake2b.Size256] }

func (sd seed) gives(key ed25519.PrivateKey) bool {
	return bytes.Equal(sd[blake2b.Size256:], public(key))
}

func deriveKey(secret []byte, token [16]byte) ed25519.PrivateKey {
	mac, _ := blake2b.New256(secret) // fails only on a secret of over 64 bytes
	mac.Write(token[:])
	return ed25519.NewKeyFromSeed(mac.Sum(nil))
}

func public(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }

// KeyFor returns the key with which this unit redeems an enrolment token, given
// the token's secret. The key is drawn at random and stored when the token is first
// seen. It stays the same until the unit enrols with a later token, so an enrolment
// that is cut off at any point can be repeated.
func (s *Store) KeyFor(token [16]byte) (ed25519.PrivateKey, error) {
	key, _, err := s.TryToken(token)
	return key, err
}

// TryToken is KeyFor. If the key is new, it also returns a function that erases
// it, to be called if the authority is known not to have taken it.
func (s *Store) TryToken(token [16]byte) (key ed25519.PrivateKey, forget func() error, err error) {
	s.seeding.Lock()
	defer s.seeding.Unlock()
	seeds, err := s.readSeeds()
	if err != nil {
		return nil, nil, err
	}
	for _, sd := range slices.Backward(seeds) {
		if key := deriveKey(sd.secret(), token); sd.gives(key) {
			return key, nil, nil
		}
	}
	shared, err := s.readSharedSeed()
	if err != nil {
		return nil, nil, err
	}
	secret, enrolled := make([]byte, blake2b.Size256), s.enrolledKey()
	rand.Read(secret)
	if shared != nil && deriveKey(shared, token).Equal(enrolled) {
		secret = shared
	}
	key = deriveKey(secret, token)
	if len(seeds) >= maxSeeds {
		oldest := slices.IndexFunc(seeds, func(sd seed) bool { return enrolled == nil || !sd.gives(enrolled) })
		seeds = slices.Delete(seeds, max(oldest, 0), max(oldest, 0)+1)
	}
	if err := s.writeSeeds(append(seeds, newSeed(secret, token))); err != nil {
		return nil, nil, err
	}
	return key, func() error {
		return s.changeSeeds(func(seeds []seed) []seed {
			return slices.DeleteFunc(seeds, func(sd seed) bool { return sd.gives(key) })
		})
	}, nil
}

// EarlierKeyFor returns the key that an obud with one seed for all enrolment tokens
// would have used, or nil if none has left its seed here. Try it if the authority
// says that the token is used: that obud may have used it, and lost the answer.
func (s *Store) EarlierKeyFor(token [16]byte) (ed25519.PrivateKey, error) {
	shared, err := s.readSharedSeed()
	if shared == nil {
		return nil, err
	}
	// It goes last, where KeyFor finds it, since the other key is of no use now.
	sd := newSeed(shared, token)
	return deriveKey(shared, token), s.changeSeeds(func(seeds []seed) []seed {
		return append(slices.DeleteFunc(seeds, func(other seed) bool { return other.gives(deriveKey(other.secret(), token)) }), sd)
	})
}

// retireSeeds erases, once a key is enrolled, every seed from before its own.
func (s *Store) retireSeeds(enrolled ed25519.PrivateKey) error {
	found := -1
	err := s.changeSeeds(func(seeds []seed) []seed {
		found = slices.IndexFunc(seeds, func(sd seed) bool { return sd.gives(enrolled) })
		return seeds[max(found, 0):]
	})
	if err != nil || found < 0 {
		return err
	}
	return s.dir.shred(bothCopies(sharedSeedFile)...)
}

func (s *Store) changeSeeds(change func([]seed) []seed) error {
	s.seeding.Lock()
	defer s.seeding.Unlock()
	seeds, err := s.readSeeds()
	if err != nil {
		return err
	}
	if changed := change(slices.Clone(seeds)); !slices.Equal(changed, seeds) {
		return s.writeSeeds(changed)
	}
	return nil
}

// readSeeds returns them oldest first, and none if both copies are lost.
func (s *Store) readSeeds() (seeds []seed, _ error) {
	body, _, err := s.dir.readTwice(seedsFile)
	if lost(err) {
		return nil, nil
	}
	for ; len(body) >= len(seed{}); body = body[len(seed{}):] {
		seeds = append(seeds, seed(body))
	}
	return seeds, err
}

func (s *Store) writeSeeds(seeds []seed) error {
	if len(seeds) == 0 {
		return s.dir.shred(bothCopies(seedsFile)...)
	}
	if err := s.readyForSecrets(); err != nil {
		return err
	}
	var body []byte
	for _, sd := range seeds {
		body = append(body, sd[:]...)
	}
	return s.dir.replace(twice(seedsFile, body))
}

func (s *Store) readSharedSeed() ([]byte, error) {
	secret, _, err := s.dir.readTwice(sharedSeedFile)
	if lost(err) || err == nil && len(secret) != blake2b.Size256 {
		return nil, nil
	}
	return secret, err
}

// otherDamage names each unreadable copy of the seeds and of the sealed key.
func (s *Store) otherDamage() (all error) {
	for _, name := range []string{seedsFile, sharedSeedFile, keyFileName} {
		_, damage, err := s.dir.readTwice(name)
		if errors.Is(err, ErrDamaged) {
			damage = err
		}
		all = errors.Join(all, damage)
	}
	return all
}

// enrolledKey returns nil unless there is a readable enrolment.
func (s *Store) enrolledKey() ed25519.PrivateKey {
	body, _, _ := s.dir.readTwice(unitFile)
	e, _ := parseEnrolment(body)
	return e.Key
}
