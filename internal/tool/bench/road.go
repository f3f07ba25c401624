package bench

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

const (
	psid wsmp.PSID = 0x20 // basic safety messages

	// maxRounds keeps a run, at one tick a round, inside one period.
	maxRounds = 2000
)

// A road is one vehicle among its neighbours.
type road struct {
	params     pseudonym.Params
	now        pseudonym.Tick
	own        *pseudonym.Keys
	credential *pseudonym.Credential // of own
	renewed    *pseudonym.Keys       // own, made again for each round
	neighbours []*pseudonym.Keys

	sender *pseudonym.Verifier // the vehicle's, separate, so that sealing does not warm the caches of the next two
	plain  *pseudonym.Verifier // the vehicle's
	listed *pseudonym.Verifier // the same, with a full blacklist
	cold   *pseudonym.Verifier // the same, with renewed keys, so that every sender is new to it
	peer   *pseudonym.Verifier // a neighbour's, for what the vehicle sends

	frames [Neighbours][]byte

	seal, verify, verifyCold, verifyListed, drop timer
	allocs                                       uint64
}

func newRoad(p pseudonym.Params) (*road, error) {
	r := &road{params: p}
	period := r.params.PeriodOf(pseudonym.TickAt(time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)))
	r.now = r.params.PeriodStart(period)
	issuer, err := pseudonym.NewIssuer(r.params, rand.Reader)
	if err != nil {
		return nil, err
	}

	// The last two are a revoked vehicle and the one that is measured.
	vehicles, keys := make([]pseudonym.Vehicle, Neighbours+2), make([]*pseudonym.Keys, Neighbours+2)
	for i := range vehicles {
		if vehicles[i], r.credential, err = enrol(issuer, i, period); err != nil {
			return nil, err
		}
		if keys[i], err = pseudonym.NewKeys(r.credential); err != nil {
			return nil, err
		}
	}
	r.neighbours, r.own = keys[:Neighbours], keys[Neighbours+1]
	index, err := fullBlacklist(issuer, vehicles[Neighbours], period)
	if err != nil {
		return nil, err
	}
	verifier := func(k *pseudonym.Keys, x *pseudonym.Index) *pseudonym.Verifier {
		return pseudonym.NewVerifier(r.params, func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return k, x })
	}
	r.sender, r.plain = verifier(r.own, nil), verifier(r.own, nil)
	r.listed, r.peer = verifier(r.own, index), verifier(r.neighbours[0], nil)
	r.cold = pseudonym.NewVerifier(r.params, func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return r.renewed, nil })

	if _, err := r.send(0, keys[Neighbours], nil); err != nil {
		return nil, err
	}
	return r, r.receive(0, r.listed, pseudonym.Blacklisted, nil)
}

func enrol(issuer *pseudonym.Issuer, i int, period pseudonym.Period) (v pseudonym.Vehicle, _ *pseudonym.Credential, err error) {
	v = pseudonym.Vehicle{Number: uint32(i + 1), Class: i % issuer.Params().Classes}
	rand.Read(v.PID[:])
	if v.Held, err = pseudonym.DrawTagSet(rand.Reader); err != nil {
		return v, nil, err
	}
	credentials, err := issuer.Credentials(v, period, 1)
	if err != nil {
		return v, nil, err
	}
	return v, credentials[0], nil
}

// fullBlacklist lists one vehicle, and fills up with copies of its entry that
// have other seeds. Signing them all would take a small board many seconds, and
// an entry's signature is checked when it arrives, not for each frame.
func fullBlacklist(issuer *pseudonym.Issuer, v pseudonym.Vehicle, period pseudonym.Period) (*pseudonym.Index, error) {
	entry, err := issuer.Revoke(v, period, period)
	if err != nil {
		return nil, err
	}
	encoded, err := entry.MarshalBinary()
	if err != nil {
		return nil, err
	}
	endOfSeed := encoded[len(encoded)-ed25519.SignatureSize-8:][:8]
	list := pseudonym.NewBlacklist(issuer.Params())
	for list.Len() < BlacklistEntries {
		if _, err := list.Add(entry); err != nil {
			return nil, err
		}
		rand.Read(endOfSeed)
		if entry, err = issuer.Params().ParseEntry(encoded); err != nil {
			return nil, err
		}
	}
	return list.Index(period), nil
}

func randomPayloads(n int) [][]byte {
	b := make([]byte, n*PayloadSize)
	rand.Read(b)
	return slices.Collect(slices.Chunk(b, PayloadSize))
}

// send makes frame i, from payload to WSM.
func (r *road) send(i int, keys *pseudonym.Keys, payload []byte) (eno pseudonym.Eno, err error) {
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	r.frames[i], eno, err = frame.Seal(r.frames[i][:0], keys, psid, payload, r.now, nonce)
	return eno, err
}

// receive takes frame i from WSM to payload.
func (r *road) receive(i int, v *pseudonym.Verifier, want pseudonym.Reason, payload []byte) error {
	m, reason := frame.Open(v, r.frames[i], r.now)
	switch {
	case reason != want:
		return fmt.Errorf("a frame's drop reason is %q, and should be %q", reason, want)
	case !bytes.Equal(m.Payload, payload):
		return errors.New("a frame's payload changed on the way")
	}
	return nil
}

// round is one tick of traffic.
func (r *road) round() error {
	r.now++
	payloads := randomPayloads(Neighbours)
	accept := func(v *pseudonym.Verifier) func(int) error {
		return func(i int) error { return r.receive(i, v, pseudonym.Accepted, payloads[i]) }
	}

	const seals = Neighbours / 2
	err := r.seal.batch(seals, func(i int) error {
		eno, err := r.send(i, r.own, payloads[i])
		r.sender.Sent(r.now, eno)
		return err
	})
	if err != nil {
		return err
	}
	for i := range seals {
		if err := accept(r.peer)(i); err != nil {
			return err
		}
	}

	for i, keys := range r.neighbours {
		if _, err := r.send(i, keys, payloads[i]); err != nil {
			return err
		}
	}
	r.verify.samples = slices.Grow(r.verify.samples, 1)
	before := mallocs()
	if err := r.verify.batch(Neighbours, accept(r.plain)); err != nil {
		return err
	}
	r.allocs += mallocs() - before

	if r.renewed, err = pseudonym.NewKeys(r.credential); err != nil {
		return err
	}
	if err := r.verifyCold.batch(Neighbours, accept(r.cold)); err != nil {
		return err
	}

	// Without tags, idnt tries every entry, and a whole tick would take too long.
	count := Neighbours
	if p := r.params.Profile; p == pseudonym.Basic || p == pseudonym.Bound {
		count = 4
	}
	if err := r.verifyListed.batch(count, accept(r.listed)); err != nil {
		return err
	}

	// With no keys, a forger can get all but vno right, if it copies a fresh tick and nonce.
	for _, wsm := range r.frames {
		s, _ := r.params.Split(wsm)
		rand.Read(s.Vno)
	}
	return r.drop.batch(Neighbours, func(i int) error { return r.receive(i, r.plain, pseudonym.BadVno, nil) })
}

// allocsPerVerify rounds to hundredths, because the count is the whole process's
// and the runtime makes a few of its own.
func (r *road) allocsPerVerify() float64 {
	return math.Round(100*float64(r.allocs)/float64(len(r.verify.samples)*Neighbours)) / 100
}

func mallocs() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.Mallocs
}
