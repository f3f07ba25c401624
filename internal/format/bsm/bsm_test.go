package bsm

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
)

// frameOf packs pairs of a width and a value into a MessageFrame with a body of size bytes.
func frameOf(messageID byte, size int, fields ...int64) []byte {
	body, used := new(big.Int), 0
	for f := range slices.Chunk(fields, 2) {
		body.Lsh(body, uint(f[0])).Or(body, big.NewInt(f[1]))
		used += int(f[0])
	}
	header := []byte{0, messageID, byte(size)}
	if size >= 128 {
		header = []byte{0, messageID, 0x80 | byte(size>>8), byte(size)}
	}
	return append(header, body.Lsh(body, uint(8*size-used)).FillBytes(make([]byte, size))...)
}

func car(size int) []byte {
	return frameOf(20, size, 3, 0, 7, 7, 32, 0x31325442, 16, 12300, 31, 900000000+412345678, 32, 1799999999-1051234567, 16, 4096+21905,
		8, 40, 8, 30, 16, 13107, 3, 2, 13, 660, 15, 21704, 8, 126-10, 12, 2000-350, 12, 2000+12, 8, 127+5, 16, 32767-150,
		5, 0b01010, 2, 1, 2, 3, 2, 2, 2, 2, 2, 1, 10, 190, 12, 480)
}

// walker is a PSM whose user type, and position, are the given fields.
func walker(size int, userType, position []int64) []byte {
	return frameOf(32, size, slices.Concat([]int64{19, 0}, userType, []int64{16, 3564, 7, 26, 32, 0xCAFE0001}, position,
		[]int64{8, 20, 8, 10, 16, 0, 13, 70, 15, 7200})...)
}

var (
	pedestrian = []int64{4, 1}
	place      = []int64{3, 0, 31, 900000000 + 402397377, 32, 1799999999 - 742761437}
	psm        = walker(26, pedestrian, place)
)

func TestCoreFields(t *testing.T) {
	const carJSON = `{"type":"BSM","id":"31325442","count":7,"second":12.3,"lat":41.2345678,"long":-105.1234567,"elev_m":2190.5,` +
		`"speed_mps":13.2,"heading_deg":271.3,"semi_major_m":2,"semi_minor_m":1.5,"orientation_deg":72,"transmission":"forward",` +
		`"steering_deg":-15,"accel_long_mps2":-3.5,"accel_lat_mps2":0.12,"accel_vert_g":0.1,"yaw_rate_dps":-1.5,"braking":true,` +
		`"traction":"off","abs":"engaged","stability":"on","brake_boost":"on","aux_brakes":"off","width_m":1.9,"length_m":4.8}`
	const (
		walkerStart = `{"type":"PSM","id":"cafe0001","count":26,"second":3.564,"lat":40.2397377,"long":-74.2761437`
		walkerEnd   = `,"speed_mps":1.4,"heading_deg":90,"semi_major_m":1,"semi_minor_m":0.5,"orientation_deg":0}`
	)
	for name, c := range map[string]struct {
		payload []byte
		want    string
	}{
		"the shortest BSM":         {car(37), carJSON},
		"a two-byte length":        {car(300), carJSON},
		"a needlessly long length": {append([]byte{0, 20, 0x80}, car(37)[2:]...), carJSON},
		"padded":                   {append(car(37), 0, 0, 0), carJSON},
		"in an envelope":           {append([]byte{3, 0x80, 40}, car(37)...), carJSON},
		"nothing available": {frameOf(20, 37, 3, 0, 7, 127, 32, 1, 16, 65535, 31, 1800000001, 32, 3600000000, 16, 0, 32, 1<<32-1, 3, 7,
			13, 8191, 15, 28800, 8, 253, 12, 4001, 12, 4001, 8, 0, 16, 65535, 5, 0b10000), `{"type":"BSM","id":"00000001","count":127}`},
		"a PSM":                   {psm, walkerStart + walkerEnd},
		"a PSM of a new kind":     {walker(26, []int64{2, 0b10, 6, 5}, place), walkerStart + walkerEnd},
		"a PSM with an elevation": {walker(28, pedestrian, slices.Concat([]int64{3, 0b010}, place[2:], []int64{16, 4096 - 25})), walkerStart + `,"elev_m":-2.5` + walkerEnd},
		"a regional position":     {walker(40, pedestrian, slices.Concat([]int64{3, 0b001}, place[2:])), walkerStart + "}"},
	} {
		core := Parse(c.payload)
		if got := string(testutil.Must(json.Marshal(core))); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
		checkSet(t, c.payload, 0xA5C30F96, 0x55)
	}
}

func TestOneLine(t *testing.T) {
	for want, payload := range map[string][]byte{
		"BSM id 31325442 count 7, second 12.300, at 41.2345678,-105.1234567, 13.20 m/s, heading 271.3, braking, 4.80 x 1.90 m": car(37),
		"PSM id cafe0001 count 26, second 3.564, at 40.2397377,-74.2761437, 1.40 m/s, heading 90.0":                            psm,
	} {
		if got := Parse(payload).String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOtherPayloadsAreNotFound(t *testing.T) {
	for name, payload := range map[string][]byte{
		"nothing":                nil,
		"text":                   []byte(strings.Repeat("hello ", 10)),
		"SPaT":                   frameOf(19, 60),
		"an extended frame":      append([]byte{0x80}, car(37)[1:]...),
		"a short BSM":            frameOf(20, 36),
		"a short PSM":            frameOf(32, 25),
		"an empty PSM":           {0, 32, 0, 0},
		"a cut BSM":              car(300)[:303],
		"a BSM and more":         append(car(37), 0, 1),
		"a fragmented body":      append([]byte{0, 20, 0xC0}, car(37)[2:]...),
		"a user type above 63":   walker(40, []int64{2, 0b11, 8, 1, 8, 64}, place),
		"an envelope that's cut": append([]byte{3, 0x80, 41}, car(37)...),
	} {
		if m, ok := Find(payload); ok && !m.Trailing || Parse(payload) != nil {
			t.Errorf("%s was taken for a message", name)
		}
	}
}

func TestASignatureIsNoticed(t *testing.T) {
	signed := slices.Concat([]byte{3, 0x81, 0, 0x40, 3, 0x80, 40}, car(37), bytes.Repeat([]byte{0xEE}, 86))
	if m, ok := Find(signed); !ok || !m.Signed || m.ID() != 0x31325442 {
		t.Errorf("got %+v, %v", m, ok)
	}
	if n := testing.AllocsPerRun(10, func() { Find(signed) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// checkSet requires that Set changes the id and the count, and that setting them back
// restores every bit. It returns the changed payload.
func checkSet(t *testing.T, payload []byte, id ID, count uint8) []byte {
	t.Helper()
	before, changed := Parse(payload), bytes.Clone(payload)
	m, _ := Find(changed)
	m.Set(id, count)
	want, result := *before, bytes.Clone(changed)
	want.ID, want.Count = id, count%Counts
	if got := Parse(changed); !reflect.DeepEqual(got, &want) {
		t.Fatalf("%x became %v, want %v", payload, got, &want)
	}
	m.Set(before.ID, before.Count)
	if !bytes.Equal(changed, payload) {
		t.Fatalf("%x came back as %x", payload, changed)
	}
	return result
}

func TestRealBSMs(t *testing.T) {
	senders, headers := map[ID]int{}, map[int]int{}
	last := map[ID]*Core{}
	steps := 0
	for _, payload := range capturetest.BSMs(t) {
		c := Parse(payload)
		if c == nil || c.Lat == nil || *c.Lat < 25 || *c.Lat > 49 || *c.Long < -125 || *c.Long > -67 {
			t.Fatalf("%x is %v, and not in the United States", payload, c)
		}
		if before := last[c.ID]; before != nil && (before.Count+1)%Counts == c.Count {
			steps++
		}
		last[c.ID] = c
		senders[c.ID]++

		header := 3 + int(payload[2]>>7)
		headers[header]++
		differing := new(big.Int).SetBytes(checkSet(t, payload, ^c.ID, ^c.Count))
		differing.Xor(differing, new(big.Int).SetBytes(payload))
		want := big.NewInt(1<<39 - 1)
		if want.Lsh(want, uint(8*(len(payload)-header)-42)); differing.Cmp(want) != 0 {
			t.Fatalf("%x changed in the bits %x", payload, differing)
		}
	}
	if sizes := fmt.Sprint(slices.Sorted(maps.Values(senders))); sizes != "[36 264 300]" || headers[3] == 0 || headers[4] == 0 || steps < 550 {
		t.Errorf("senders of %s messages, headers %v, and %d counts that rose by one", sizes, headers, steps)
	}
}

func FuzzFind(f *testing.F) {
	for _, seed := range [][]byte{car(37), car(130), psm, walker(26, []int64{2, 0b10, 6, 5}, place), append([]byte{3, 0x80, 40}, car(37)...)} {
		f.Add(seed, uint32(0xFFFFFFFF), uint8(200))
	}
	f.Fuzz(func(t *testing.T, payload []byte, id uint32, count uint8) {
		core := Parse(payload)
		if core == nil {
			return
		}
		checkSet(t, payload, ID(id), count)
		var again Core
		testutil.OK(t, json.Unmarshal(testutil.Must(json.Marshal(core)), &again))
		if !reflect.DeepEqual(core, &again) || strings.ContainsAny(core.String(), "%\n") {
			t.Fatalf("%v came back from JSON as %v", core, &again)
		}
	})
}
