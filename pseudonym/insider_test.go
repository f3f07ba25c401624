package pseudonym

import (
	"encoding/binary"
	"math/big"
	"slices"

	"github.com/v2vauth/obud/internal/testutil"
)

// An insider has opened some units, and so has their keys for one period and
// nothing else. Its methods never touch the Issuer.
type insider struct {
	*Keys                  // of the first unit
	tagKeys map[int]sipKey // every K_j that it has found
	modulus *big.Int
	bytes   func(int) []byte
}

func newInsider(random func(int) []byte, opened ...*Keys) *insider {
	in := &insider{Keys: opened[0], tagKeys: map[int]sipKey{}, bytes: random}
	in.modulus = new(big.Int).SetBytes(in.cred.id.modulus)
	for _, keys := range opened {
		for i, key := range keys.cred.tagKeys {
			in.tagKeys[keys.held[i]] = key
		}
	}
	return in
}

func openUnits(at Tick, units ...*unit) *insider {
	f := units[0].fleet
	var opened []*Keys
	for _, u := range units {
		opened = append(opened, u.keys(f.params.PeriodOf(at)))
	}
	return newInsider(f.bytes, opened...)
}

// A draft is a frame as an insider sees it. Its fields point into data.
type draft struct {
	Sealed
	data   []byte
	eno    Eno
	step   *stepKeys
	scheme tagScheme
}

// read takes a copy of a frame apart.
func (in *insider) read(data []byte) *draft {
	d := &draft{data: slices.Clone(data), scheme: in.params.tags()}
	d.Sealed, _ = in.params.Split(d.data)
	d.Tick = in.tickMask.reveal(d.Tick, &d.Nonce)
	d.step = in.stepKeys(in.params.StepOf(d.Tick))
	t := newTranscript(MaxSealed)
	t.check(d.step, testPSID, data, &d.Sealed)
	d.eno = t.eno(len(d.Payload))
	return d
}

// write starts a frame with a new message, sealed with the insider's own keys.
func (in *insider) write(tick Tick) *draft {
	data, _, err := in.Seal(nil, testPSID, in.bytes(20), tick, Nonce(in.bytes(nonceSize)))
	return in.read(testutil.Must(data, err))
}

func (d *draft) y() *big.Int {
	y := make([]byte, len(d.Residue))
	d.eno.expandInto(y)
	return new(big.Int).SetBytes(y)
}

func (d *draft) handle() handle { return d.eno.mask(d.step, handle(d.Handle)) }

// tag returns the right tag under one k_j.
func (t tagScheme) tag(senderKey *sipKey, d *digest) uint32 {
	return uint32(senderKey.Sum64(d[:t.digestSize])) & t.mask()
}

func (d *draft) setTag(j int, tag uint32) {
	at := j * d.scheme.bits
	word := d.Tags[at/32*4:]
	binary.LittleEndian.PutUint32(word, binary.LittleEndian.Uint32(word)^(d.scheme.read(d.Tags, j)^tag)<<(at%32))
}

// finish makes vno hold again, and returns the frame.
func (d *draft) finish() []byte {
	t := newTranscript(MaxSealed)
	t.check(d.step, testPSID, d.data, &d.Sealed)
	vno := t.vno(d.step, len(d.data))
	copy(d.Vno, vno[:])
	return d.data
}

// claim puts a handle in a frame, with the tags that the insider can make for
// it and guesses for the rest. It comes after any change to the residue or mark.
func (in *insider) claim(d *draft, h handle) {
	if !in.params.Profile.hasTags() {
		return
	}
	masked := d.eno.mask(d.step, h)
	copy(d.Handle, masked[:])
	copy(d.Tags, in.bytes(len(d.Tags)))
	digest := d.digest(&d.eno)
	for j, tagKey := range in.tagKeys {
		key := sipKey(tagKey.Sum128(h[:]))
		d.setTag(j, d.scheme.tag(&key, &digest))
	}
}

// unmarked returns a frame that is the insider's own but for a random mark, with
// its first few tags right.
func (in *insider) unmarked(tick Tick, rightTags int) []byte {
	d := in.write(tick)
	copy(d.Mark, in.bytes(markSize))
	if in.params.Profile.hasTags() {
		digest := d.digest(&d.eno)
		for j := range d.scheme.keys {
			tag := d.scheme.tag(&in.cred.senderKeys[j], &digest)
			if j >= rightTags {
				tag ^= 1
			}
			d.setTag(j, tag)
		}
	}
	return d.finish()
}

// A likeness is what an insider learns of another vehicle by listening.
type likeness struct {
	share  poly
	handle handle
	mark   []byte // of one frame
}

func (in *insider) study(heard [][]byte) likeness {
	d := in.read(heard[0])
	l := likeness{mark: d.Mark}
	if in.params.Profile.hasResidue() {
		l.share = in.cloneShare(heard)
	}
	if in.params.Profile.hasTags() {
		l.handle = d.handle()
	}
	return l
}

// impersonate returns a new message that looks as much like another vehicle's as
// the insider can make it. Without a seed it reuses the mark that it heard.
func (in *insider) impersonate(l likeness, tick Tick, s *seed) []byte {
	d := in.write(tick)
	if l.share != nil {
		l.share.at(d.y(), in.modulus).FillBytes(d.Residue)
	}
	copy(d.Mark, l.mark)
	if s != nil {
		_, key, _ := s.open()
		mark := d.eno.mark(&key)
		copy(d.Mark, mark[:])
	}
	in.claim(d, l.handle)
	return d.finish()
}

// recognises reports whether any part of a frame matches a likeness.
func (in *insider) recognises(l likeness, data []byte) bool {
	d := in.read(data)
	if l.share != nil && l.share.at(d.y(), in.modulus).Cmp(new(big.Int).SetBytes(d.Residue)) == 0 {
		return true
	}
	if !in.params.Profile.hasTags() {
		return false
	}
	h := d.handle()
	return h.link() == l.handle.link() || slices.Equal(h[linkSize:], l.handle[linkSize:])
}

// cloneShare interpolates a vehicle's share from as many of its frames as the
// share has terms.
func (in *insider) cloneShare(heard [][]byte) poly {
	var rows [][]*big.Int
	for _, data := range heard {
		d := in.read(data)
		y, row := d.y(), []*big.Int{big.NewInt(1)}
		for len(row) < len(heard) {
			power := new(big.Int).Mul(row[len(row)-1], y)
			row = append(row, power.Mod(power, in.modulus))
		}
		rows = append(rows, append(row, new(big.Int).SetBytes(d.Residue)))
	}
	var share poly
	for _, row := range eliminate(rows, in.modulus) {
		share = append(share, row[len(heard)])
	}
	return share
}

// eliminate brings a matrix to reduced row echelon form, and returns the rows
// that are not zero. The leading columns must be the independent ones.
func eliminate(rows [][]*big.Int, m *big.Int) [][]*big.Int {
	for i, pivot := range rows {
		if i == len(pivot) || pivot[i].Sign() == 0 {
			return rows[:i]
		}
		inverse := new(big.Int).ModInverse(pivot[i], m)
		for _, v := range pivot {
			v.Mod(v.Mul(v, inverse), m)
		}
		for j, row := range rows {
			if j == i {
				continue
			}
			factor := new(big.Int).Set(row[i])
			for k, v := range row {
				v.Mod(v.Sub(v, new(big.Int).Mul(factor, pivot[k])), m)
			}
		}
	}
	return rows
}
