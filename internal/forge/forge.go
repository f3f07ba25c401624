// Package forge makes the frames that someone with copied keystores could, for
// the demo and for tests. It reads credentials by their encoding in
// docs/protocol.md, and so uses nothing that a copied card does not hold.
package forge

import (
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"math/big"
	"math/rand/v2"
	"slices"

	"github.com/dchest/siphash"
	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/pseudonym"
)

const (
	keySize    = 16
	handleSize = 12
)

type key [keySize]byte

func (k key) sum64(m []byte) uint64 {
	return siphash.Hash(binary.LittleEndian.Uint64(k[:]), binary.LittleEndian.Uint64(k[8:]), m)
}

func (k key) sum128(m []byte) key {
	lo, hi := siphash.Hash128(binary.LittleEndian.Uint64(k[:]), binary.LittleEndian.Uint64(k[8:]), m)
	return key(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(make([]byte, 0, keySize), lo), hi))
}

// A Coalition holds the keys of some opened units for one period.
type Coalition struct {
	params  pseudonym.Params
	held    pseudonym.KeySet
	tagKeys map[int]key

	// Of the first card:
	keys       *pseudonym.Keys
	verifier   *pseudonym.Verifier
	t, alpha   *big.Int
	handle     []byte
	senderKeys []byte
}

// Open pools credentials of one period, in a profile with tags.
func Open(cards ...*pseudonym.Credential) (*Coalition, error) {
	if len(cards) == 0 {
		return nil, errors.New("a coalition needs a credential")
	}
	c := &Coalition{params: cards[0].Identity().Params(), tagKeys: map[int]key{}}
	if keys, _ := c.params.TagKeys(); keys == 0 {
		return nil, errors.New("the profile has no tags to forge")
	}
	for _, card := range slices.Backward(cards) {
		if card.Period() != cards[0].Period() || card.Identity().Params() != c.params {
			return nil, errors.New("the credentials are not of one fleet and period")
		}
		c.read(card)
	}
	var err error
	c.keys, err = pseudonym.NewKeys(cards[0])
	c.verifier = pseudonym.NewVerifier(c.params, func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return c.keys, nil })
	return c, err
}

// read adds a card's tag keys, and takes its other secrets in place of any before.
func (c *Coalition) read(card *pseudonym.Credential) {
	b, _ := card.MarshalBinary() // never fails
	c.t, c.alpha = new(big.Int).SetBytes(b[6:38]), new(big.Int).SetBytes(b[38:70])
	last := func(n int) (field []byte) {
		b, field = b[:len(b)-n], b[len(b)-n:]
		return field
	}
	keys, held := c.params.TagKeys()
	var set []byte
	if c.params.Version() == 1 {
		id, _ := card.Identity().MarshalBinary() // never fails
		set = []byte{id[55], id[54]}
	} else {
		set = last(keys / 8)
	}
	for tagKeys, j := last(held*keySize), 0; j < keys; j++ {
		if set[j/8]>>(j%8)&1 == 1 {
			c.held.Add(j)
			c.tagKeys[j], tagKeys = key(tagKeys), tagKeys[keySize:]
		}
	}
	c.senderKeys = last(keys * keySize)
	c.handle = last(handleSize)
}

// Keys returns the tag keys that the units hold between them.
func (c *Coalition) Keys() pseudonym.KeySet { return c.held }

// A Plan says how to forge. The zero Plan fools the most receivers.
type Plan struct {
	Use   *pseudonym.KeySet // the tags to compute, where it can; nil for all. The others are guessed
	Wrong bool              // make those tags wrong on purpose
	Own   bool              // use the first card's handle, under which it can make every tag, and not a random one
}

// Forge returns a sealed message with a valid vno, a residue that passes and a
// false mark. It panics if the cards could not seal the payload at that tick.
func (c *Coalition) Forge(psid uint32, payload []byte, tick pseudonym.Tick, plan Plan, random *rand.Rand) []byte {
	fill := func(b []byte) []byte {
		for i := range b {
			b[i] = byte(random.Uint32())
		}
		return b
	}
	var nonce pseudonym.Nonce
	fill(nonce[:])
	data, eno, err := c.keys.Seal(nil, psid, payload, tick, nonce)
	if err != nil {
		panic(err)
	}
	s, _ := c.params.Split(data)
	handle := c.handle
	if !plan.Own {
		handle = fill(make([]byte, handleSize))
		subtle.XORBytes(s.Handle, s.Handle, c.handle)
		subtle.XORBytes(s.Handle, s.Handle, handle)
	}
	fill(s.Mark)
	fill(s.Tags)

	sum := blake2b.Sum256(slices.Concat(eno[:], s.Residue, s.Mark, s.Handle))
	keys, _ := c.params.TagKeys()
	d, width := sum[:], 8*len(s.Tags)/keys
	if c.params.Version() == 2 {
		d = d[:15]
	}
	for j := range keys {
		if plan.Use != nil && !plan.Use.Has(j) || !plan.Own && !c.held.Has(j) {
			continue
		}
		senderKey := key(c.senderKeys[j*keySize:])
		if !plan.Own {
			senderKey = c.tagKeys[j].sum128(handle)
		}
		tag := senderKey.sum64(d)
		if plan.Wrong {
			tag = ^tag
		}
		for at := j * width; at < (j+1)*width; at, tag = at+1, tag>>1 {
			s.Tags[at/8] = s.Tags[at/8]&^(1<<(at%8)) | byte(tag&1)<<(at%8)
		}
	}
	c.renewVno(psid, data, tick)
	return data
}

// Spoil returns a copy of a sealed message with some tags changed and a valid vno.
// It panics if the message is not of the cards' fleet and period.
func (c *Coalition) Spoil(psid uint32, sealed []byte, tags pseudonym.KeySet) []byte {
	tick, ok := c.verifier.SealedAt(psid, sealed)
	if !ok {
		panic("forge: the message is not of the cards' fleet and period")
	}
	data := slices.Clone(sealed)
	s, _ := c.params.Split(data)
	keys, _ := c.params.TagKeys()
	for j := range keys {
		if at := j * 8 * len(s.Tags) / keys; tags.Has(j) {
			s.Tags[at/8] ^= 1 << (at % 8)
		}
	}
	c.renewVno(psid, data, tick)
	return data
}

func (c *Coalition) renewVno(psid uint32, data []byte, tick pseudonym.Tick) {
	p := c.params
	t := big.NewInt(int64(p.StepOf(tick) - p.StepOf(p.PeriodStart(p.PeriodOf(tick)))))
	wide := t.Add(t.Mul(t, c.alpha), c.t).FillBytes(make([]byte, 40))
	stepKeys := blake2b.Sum512(slices.Concat([]byte("obud1 step\x00"), wide[8:], data[len(data)-2:]))

	s, _ := p.Split(data)
	vno := key(stepKeys[32:]).sum128(slices.Concat(
		binary.BigEndian.AppendUint32(nil, psid), s.Payload, binary.BigEndian.AppendUint64(nil, uint64(tick))[3:],
		s.Nonce[:], s.Residue, s.Mark, s.Handle, s.Tags))
	copy(s.Vno, vno[:])
}
