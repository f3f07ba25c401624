package pseudonym_test

// This file is docs/protocol.md in the plainest Go. It imports nothing from the
// project, and is slow.

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"math/big"
	"slices"

	"github.com/dchest/siphash"
	"golang.org/x/crypto/blake2b"
	"golang.org/x/crypto/chacha20"

	"github.com/v2vauth/obud/internal/testutil"
)

func cat(parts ...[]byte) []byte { return bytes.Join(parts, nil) }
func num(b []byte) *big.Int      { return new(big.Int).SetBytes(b) }
func be(size int, v int64) []byte {
	return big.NewInt(v).FillBytes(make([]byte, size))
}

func xor(a, pad []byte) (sum []byte) {
	for i := range a {
		sum = append(sum, a[i]^pad[i])
	}
	return sum
}

func hash(m ...[]byte) []byte {
	sum := blake2b.Sum256(cat(m...))
	return sum[:]
}

func kdf(label string, m ...[]byte) []byte {
	sum := blake2b.Sum512(cat([]byte("obud1 "+label+"\x00"), cat(m...)))
	return sum[:]
}

func stream(key []byte, n int) []byte {
	b := make([]byte, n)
	testutil.Must(chacha20.NewUnauthenticatedCipher(key, make([]byte, 12))).XORKeyStream(b, b)
	return b
}

func sip8(key, m []byte) []byte {
	h := siphash.New(key)
	h.Write(m)
	return binary.LittleEndian.AppendUint64(nil, h.Sum64())
}

func sip16(key, m []byte) []byte {
	h := siphash.New128(key)
	h.Write(m)
	return h.Sum(nil)
}

func evaluate(f []*big.Int, x, m *big.Int) *big.Int {
	sum, power := new(big.Int), big.NewInt(1)
	for _, c := range f {
		sum.Add(sum, new(big.Int).Mul(c, power))
		power.Mod(power.Mul(power, x), m)
	}
	return sum.Mod(sum, m)
}

// A cursor is the unread part of an encoding.
type cursor []byte

func (c *cursor) take(n int) (b []byte) {
	b, *c = (*c)[:n], (*c)[n:]
	return b
}

func (c *cursor) int(n int) int64 { return num(c.take(n)).Int64() }

func (c *cursor) numbers(count, size int) (list []*big.Int) {
	for range count {
		list = append(list, num(c.take(size)))
	}
	return list
}

const ticksPerDay = 864000

type refParams struct {
	encoded                   []byte
	step, period, freshness   int64
	u, b, dx, dy, size        int // size is L
	hasResidue, hasK, hasTags bool
	suffix                    []byte
	version, keys, tagBits    int // keys is N
}

func readParams(c *cursor) (p refParams) {
	p.version = int(c.int(1))
	p.encoded = (*c)[:20+p.version]
	profile := c.int(1)
	p.step, p.period = c.int(4), c.int(4)
	c.take(4) // the window
	p.freshness = c.int(4)
	p.u, p.b, p.dx, p.dy = int(c.int(1)), int(c.int(1)), int(c.int(1)), int(c.int(1))
	p.size = 32 * p.u * p.b
	p.hasResidue, p.hasK, p.hasTags = profile != 4, profile == 2 || profile == 3, profile >= 3
	p.suffix = []byte{0xA0 + byte(profile), 0xB0 + byte(p.version)}
	p.keys, p.tagBits = 16, 16
	if p.version == 2 {
		p.keys, p.tagBits = 32*int(c.int(1)), 1
	}
	return p
}

func (p refParams) day(n int64) int64      { return n * p.period / ticksPerDay }
func (p refParams) dayStart(d int64) int64 { return d * ticksPerDay / p.period }

func follow(seed []byte, periods int64) []byte {
	for range periods {
		seed = kdf("seed", seed)[:16]
	}
	return seed
}

func markKeyOf(seed []byte) []byte { return kdf("seed", seed)[16:32] }
func linkOf(seed []byte) []byte    { return kdf("seed", seed)[32:40] }

type refVehicle struct {
	Number     int64 `json:"number"`
	PID        hexes `json:"pid"`
	Generation int64 `json:"generation"`
	Class      int   `json:"class"`
	Held       int64 `json:"held"`
}

func (v refVehicle) v() []byte { return cat(v.PID, be(8, v.Generation)) }

type refAuthority struct {
	refParams
	master []byte
	primes []*big.Int
	m      *big.Int
}

func readAuthority(key []byte) *refAuthority {
	c := cursor(key)
	a := &refAuthority{refParams: readParams(&c), m: big.NewInt(1)}
	a.master, a.primes = c.take(32), c.numbers(a.u*a.b, 32)
	for _, p := range a.primes {
		a.m.Mul(a.m, p)
	}
	return a
}

func (a *refAuthority) s(label string, m ...[]byte) []byte {
	return kdf(label, a.master, cat(m...))[:32]
}

func (a *refAuthority) signer() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(a.s("signing key")) }

func (a *refAuthority) draw(key []byte, count int) []*big.Int {
	c := cursor(stream(key, count*(a.size+16)))
	list := c.numbers(count, a.size+16)
	for _, e := range list {
		e.Mod(e, a.m)
	}
	return list
}

func (a *refAuthority) locator(v refVehicle) []byte { return a.s("locator", v.v())[:8] }

func (a *refAuthority) tid(v refVehicle, n int64) []byte {
	salt := a.s("tid", v.v(), be(8, n))[:16]
	return cat(salt, xor(a.locator(v), a.s("tid pad", be(8, n), salt)))
}

func (a *refAuthority) k(n int64) []*big.Int {
	if !a.hasK {
		return slices.Repeat([]*big.Int{new(big.Int)}, 2*a.dy+1)
	}
	return a.draw(a.s("K", be(8, n)), 2*a.dy+1)
}

func (a *refAuthority) share(v refVehicle, n int64) (share []*big.Int) {
	g := a.draw(a.s("G", be(8, n)), (a.dx+1)*(a.dy+1))
	var root []*big.Int
	for j := range a.dy + 1 {
		var inX []*big.Int
		for i := range a.dx + 1 {
			inX = append(inX, g[i*(a.dy+1)+j])
		}
		root = append(root, evaluate(inX, num(a.tid(v, n)), a.m))
	}
	for degree, k := range a.k(n) {
		term := new(big.Int).Neg(k)
		for i := max(0, degree-a.dy); i <= min(degree, a.dy); i++ {
			term.Add(term, new(big.Int).Mul(root[i], root[degree-i]))
		}
		share = append(share, term.Mod(term, a.m))
	}
	return share
}

func (a *refAuthority) seed(v refVehicle, n int64) []byte {
	d := a.day(n)
	return follow(a.s("day seed", v.v(), be(8, d))[:16], n-a.dayStart(d))
}

func fixed(size int, list ...*big.Int) (b []byte) {
	for _, v := range list {
		b = append(b, v.FillBytes(make([]byte, size))...)
	}
	return b
}

func (a *refAuthority) identity(v refVehicle) []byte {
	b := cat([]byte{byte(a.version)}, a.encoded, a.signer().Public().(ed25519.PublicKey))
	if a.version == 1 {
		b = cat(b, be(2, v.Held))
	}
	if a.hasResidue {
		b = cat(b, fixed(a.size, a.m), fixed(32, a.primes[v.Class*a.b:][:a.b]...))
	}
	return b
}

// Bit strings start at the least significant bit of their first byte.
func bit(b []byte, i int) int { return int(b[i/8] >> (i % 8) & 1) }

func bitRange(b []byte, from, count int) (list []int) {
	for i := range count {
		list = append(list, bit(b, from+i))
	}
	return list
}

func pack(list []int) []byte {
	b := make([]byte, len(list)/8)
	for i, v := range list {
		b[i/8] |= byte(v << (i % 8))
	}
	return b
}

// set returns a bit string with a one for each held key.
func (a *refAuthority) set(v refVehicle, n int64) []byte {
	if a.version == 1 {
		return []byte{byte(v.Held), byte(v.Held >> 8)}
	}
	width, held, count := big.NewInt(int64(a.keys-1)).BitLen(), make([]int, a.keys), 0
	for block := int64(0); count < 32; block++ {
		for word := range slices.Chunk(sip16(a.s("key sets", be(8, n))[:16], cat(v.PID, be(4, v.Generation), be(2, block))), 8) {
			for i := range 64 / width {
				j := 0
				for place, value := range bitRange(word, i*width, width) {
					j += value << place
				}
				if count < 32 && j < a.keys && held[j] == 0 {
					held[j] = 1
					count++
				}
			}
		}
	}
	return pack(held)
}

func (a *refAuthority) credential(v refVehicle, n int64) []byte {
	seed := a.seed(v, n)
	b := cat([]byte{byte(a.version)}, be(5, n), kdf("group", a.master, be(8, n)), seed)
	if a.hasResidue {
		b = cat(b, fixed(a.size, a.share(v, n)...))
	}
	if a.hasK {
		for _, p := range a.primes[v.Class*a.b:][:a.b] {
			for _, k := range a.k(n) {
				b = cat(b, fixed(32, k.Mod(k, p)))
			}
		}
	}
	if a.hasTags {
		link := linkOf(seed)
		handle := cat(link, xor(be(4, v.Number), a.s("serial", be(8, n), link)))
		var all, held []byte
		set := a.set(v, n)
		for j, key := range slices.Collect(slices.Chunk(stream(a.s("tag keys", be(8, n)), 16*a.keys), 16)) {
			all = append(all, sip16(key, handle)...)
			if bit(set, j) == 1 {
				held = cat(held, key)
			}
		}
		b = cat(b, handle, all, held)
		if a.version == 2 {
			b = cat(b, set)
		}
	}
	return b
}

func (a *refAuthority) entry(v refVehicle, first, last int64) (entry, id []byte) {
	b := cat([]byte{1}, be(5, first), be(5, last), a.seed(v, first))
	for d := a.day(first) + 1; d <= a.day(last); d++ {
		b = cat(b, a.seed(v, a.dayStart(d)))
	}
	return cat(b, ed25519.Sign(a.signer(), cat([]byte("obud1 blacklist entry\x00"), b))), kdf("entry id", b)[:16]
}

// A refUnit is a vehicle in one period.
type refUnit struct {
	refParams
	n                       int64
	m                       *big.Int
	primes, share           []*big.Int
	k                       [][]*big.Int
	t0, alpha, seed, handle []byte
	senderKeys              [][]byte
	tagKeys                 map[int][]byte

	entries [][]byte
	seen    map[string]bool
}

func readUnit(identity, credential []byte) *refUnit {
	id, c := cursor(identity), cursor(credential[1:])
	u := &refUnit{refParams: readParams(&id), tagKeys: map[int][]byte{}, seen: map[string]bool{}}
	id.take(32)
	var set []byte
	if u.version == 1 {
		held := id.take(2)
		set = []byte{held[1], held[0]}
	} else if u.hasTags {
		set = credential[len(credential)-u.keys/8:]
	}
	u.n, u.t0, u.alpha, u.seed = c.int(5), c.take(32), c.take(32), c.take(16)
	if u.hasResidue {
		u.m, u.primes = num(id.take(u.size)), id.numbers(u.b, 32)
		u.share = c.numbers(2*u.dy+1, u.size)
		u.k = make([][]*big.Int, u.b)
	}
	if u.hasK {
		for i := range u.k {
			u.k[i] = c.numbers(2*u.dy+1, 32)
		}
	}
	if u.hasTags {
		u.handle = c.take(12)
		for range u.keys {
			u.senderKeys = append(u.senderKeys, c.take(16))
		}
		for j := range u.keys {
			if bit(set, j) == 1 {
				u.tagKeys[j] = c.take(16)
			}
		}
	}
	return u
}

// values are the parts of a seal, by their names in the document.
type values map[string]hexes

func (u *refUnit) tickKey() []byte { return kdf("tick", u.t0, u.alpha)[:16] }

// shift adds the pad to a tick within its period, or with a sign of -1 takes it off.
func (u *refUnit) shift(tick int64, nonce []byte, sign int64) int64 {
	if u.version == 1 {
		return tick
	}
	pad := int64(binary.LittleEndian.Uint64(sip8(u.tickKey(), nonce)) % uint64(u.period))
	start := tick / u.period * u.period
	return start + (tick-start+sign*pad+u.period)%u.period
}

func (u *refUnit) digest(parts ...[]byte) []byte {
	if u.version == 1 {
		return hash(parts...)
	}
	return hash(parts...)[:15]
}

func (u *refUnit) begin(psid int64, payload []byte, tick int64, nonce []byte) values {
	t := new(big.Int).Mul(big.NewInt(tick%u.period/u.step), num(u.alpha))
	t.Mod(t.Add(t, num(u.t0)), new(big.Int).Lsh(big.NewInt(1), 256))
	v := values{"t": fixed(32, t)}
	keys := kdf("step", v["t"], u.suffix)
	v["enoKey"], v["vnoKey"], v["maskKey"] = keys[:32], keys[32:48], keys[48:]
	v["step secret"] = kdf("step secret", v["t"])[:32]
	v["eno"] = hash(v["enoKey"], be(4, psid), payload, be(5, tick), nonce)
	if u.hasResidue {
		v["y"] = stream(v["eno"], u.size)
		v["y"][0] &= 0x7F
	}
	return v
}

// seal calls spoil, as an insider might, once the residue, mark and masked
// handle are made, and again once the tags are.
func (u *refUnit) seal(psid int64, payload []byte, tick int64, nonce []byte, spoil func(values)) ([]byte, values) {
	v := u.begin(psid, payload, tick, nonce)
	v["seed"], v["markKey"] = u.seed, markKeyOf(u.seed)
	v["mark"] = sip8(v["markKey"], v["eno"])
	if u.hasResidue {
		v["residue"] = fixed(u.size, evaluate(u.share, num(v["y"]), u.m))
	}
	if u.hasTags {
		v["handle"], v["masked"] = u.handle, xor(u.handle, sip16(v["maskKey"], v["eno"]))
	}
	spoil(v)
	if u.hasTags {
		v["D"] = u.digest(v["eno"], v["residue"], v["mark"], v["masked"])
		var tags []int
		for _, key := range u.senderKeys {
			tags = append(tags, bitRange(sip8(key, v["D"]), 0, u.tagBits)...)
		}
		v["tags"] = pack(tags)
		spoil(v)
	}
	rest, field := cat(nonce, v["residue"], v["mark"], v["masked"], v["tags"]), be(5, u.shift(tick, nonce, 1))
	v["vno"] = sip16(v["vnoKey"], cat(be(4, psid), payload, be(5, tick), rest))
	if u.version == 2 {
		v["tickKey"], v["tick field"] = u.tickKey(), field
	}
	return cat(payload, field, rest, v["vno"], u.suffix), v
}

func honestly(values) {}

// verify runs checks 3 to 14, on a receiver with a good clock that has sent and
// forgotten nothing.
func (u *refUnit) verify(psid int64, data []byte, now int64) (reason string) {
	var residueSize, handleSize, tagsSize int
	if u.hasResidue {
		residueSize = u.size
	}
	if u.hasTags {
		handleSize, tagsSize = 12, u.keys*u.tagBits/8
	}
	n, trailer := len(data), 5+8+residueSize+8+handleSize+tagsSize+16+2
	switch {
	case n < 2 || data[n-2] < 0xA1 || data[n-2] > 0xA4 || data[n-1] < 0xB1 || data[n-1] > u.suffix[1]:
		return "unsealed"
	case !bytes.HasSuffix(data, u.suffix):
		return "profile"
	case n < trailer || n > 2304:
		return "malformed"
	}
	c := cursor(data)
	payload, field, nonce := c.take(n-trailer), c.int(5), c.take(8)
	residue, mark, masked, tags, vno := c.take(residueSize), c.take(8), c.take(handleSize), c.take(tagsSize), c.take(16)
	tick, start := u.shift(field, nonce, -1), field/u.period*u.period
	v := u.begin(psid, payload, tick, nonce)
	handle := xor(masked, sip16(v["maskKey"], v["eno"]))
	switch {
	case u.version == 2 && (start > now+u.freshness || start+u.period <= now-u.freshness):
		return "stale"
	case u.version == 2 && field/u.period != u.n:
		return "no_keys"
	case tick < now-u.freshness || tick > now+u.freshness:
		return "stale"
	case tick/u.period != u.n:
		return "no_keys"
	case !bytes.Equal(vno, sip16(v["vnoKey"], cat(be(4, psid), payload, be(5, tick), nonce, residue, mark, masked, tags))):
		return "vno"
	case u.seen[string(v["eno"])]:
		return "replay"
	}
	for _, entry := range u.entries {
		seed := u.publishedSeed(entry)
		if seed != nil && (u.hasTags && bytes.Equal(handle[:8], linkOf(seed)) ||
			!u.hasTags && bytes.Equal(mark, sip8(markKeyOf(seed), v["eno"]))) {
			return "idnt"
		}
	}
	for j, key := range u.tagKeys {
		if right := sip8(sip16(key, handle), u.digest(v["eno"], residue, mark, masked)); !slices.Equal(bitRange(tags, j*u.tagBits, u.tagBits), bitRange(right, 0, u.tagBits)) {
			return "tags"
		}
	}
	for i, p := range u.primes {
		sum := new(big.Int).Add(num(residue), evaluate(u.k[i], num(v["y"]), p))
		if num(residue).Cmp(u.m) >= 0 || big.Jacobi(sum, p) != 1 {
			return "legendre"
		}
	}
	u.seen[string(v["eno"])] = true
	return ""
}

// publishedSeed returns nil if the entry does not cover the unit's period.
func (u *refUnit) publishedSeed(entry []byte) []byte {
	c := cursor(entry[1:])
	first, last, d := c.int(5), c.int(5), u.day(u.n)
	if u.n < first || u.n > last {
		return nil
	}
	c.take(16 * int(d-u.day(first)))
	return follow(c.take(16), u.n-max(first, u.dayStart(d)))
}

// wsm puts a sealed message in its envelope and WSMP header.
func wsm(psid int64, sealed []byte) []byte {
	var data, header []byte
	switch n := int64(len(sealed)); {
	case n < 128:
		data = cat([]byte{3, 0x80}, be(1, n), sealed)
	case n < 256:
		data = cat([]byte{3, 0x80, 0x81}, be(1, n), sealed)
	default:
		data = cat([]byte{3, 0x80, 0x82}, be(2, n), sealed)
	}
	switch {
	case psid < 0x80:
		header = be(1, psid)
	case psid < 0x4080:
		header = be(2, psid-0x80+0x8000)
	case psid < 0x204080:
		header = be(3, psid-0x4080+0xC00000)
	default:
		header = be(4, psid-0x204080+0xE0000000)
	}
	if len(data) < 128 {
		return cat([]byte{3, 0}, header, be(1, int64(len(data))), data)
	}
	return cat([]byte{3, 0}, header, be(2, 0x8000+int64(len(data))), data)
}
