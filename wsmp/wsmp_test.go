package wsmp

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

var hi = []byte("hi")

var goodFrames = []struct {
	name, wire string
	want       Message
}{
	{"plain", "03 00 20 02 6869", Message{Version: 3, PSID: 0x20, Data: hi}},
	{"empty", "03 00 20 00", Message{Version: 3, PSID: 0x20, Data: []byte{}}},
	{"usual elements", "0B 03 0F01AC 10010C 040197 00 20 02 6869", Message{
		Version: 3, PSID: 0x20, Data: hi, Channel: 172, Rate: 12, Power: 23, HasChannel: true, HasRate: true, HasPower: true}},
	{"unknown and oversized elements", "0B 03 6303AABBCC 0F020102 04017B 00 8002 02 6869", Message{
		Version: 3, PSID: 0x82, Data: hi, Power: -5, HasPower: true}},
	{"transport extension", "03 01 E0000017 01 0F01AC 02 6869", Message{Version: 3, PSID: 0x204097, Data: hi}},
	{"needlessly long length", "03 00 20 8002 6869", Message{Version: 3, PSID: 0x20, Data: hi}},
	{"version 2", "02 8002 0F01AC 0401FB 80 0002 6869", Message{
		Version: 2, PSID: 0x82, Data: hi, Channel: 172, Power: -5, HasChannel: true, HasPower: true}},
	{"version 2, end marker inside an element", "02 20 63028080 80 0002 6869", Message{Version: 2, PSID: 0x20, Data: hi}},
	{"version 2, safety supplement", "02 20 81 0004 8101 6869", Message{Version: 2, PSID: 0x20, Data: hi}},
}

func TestDecodeIgnoresPaddingAndFCS(t *testing.T) {
	for _, tc := range goodFrames {
		for _, tail := range [][]byte{nil, testutil.Unhex("DEADBEEF"), make([]byte, 46)} {
			got, err := Decode(append(testutil.Unhex(tc.wire), tail...))
			if err != nil || !reflect.DeepEqual(got, tc.want) {
				t.Errorf("%s and %d more bytes: got %+v, %v; want %+v", tc.name, len(tail), got, err, tc.want)
			}
		}
	}
}

func TestEveryTruncationIsMalformed(t *testing.T) {
	for _, tc := range goodFrames {
		wire := testutil.Unhex(tc.wire)
		for n := range len(wire) {
			if _, err := Decode(wire[:n]); !errors.Is(err, ErrMalformed) {
				t.Errorf("%s cut to %d bytes: %v", tc.name, n, err)
			}
		}
	}
}

func TestDecodeRefusals(t *testing.T) {
	for wire, want := range map[string]error{
		"00 00 20 00": errVersion, "04 00 20 00": errVersion, "13 00 20 00": errSubtype,
		"03 02 0001 0002 00": errTPID, "03 00 F000000000 00": errLongPSID, "03 00 20 C000": errLengthForm,
		"0B BFFF 0100": errShortHeader, "02 20 81 0001 81 01": errShortHeader,
	} {
		if _, err := Decode(testutil.Unhex(wire)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", wire, err, want)
		}
	}
}

func TestEncode(t *testing.T) {
	for _, tc := range goodFrames[:3] {
		if got, err := tc.want.AppendBinary(testutil.Unhex("FF")); err != nil || !bytes.Equal(got, testutil.Unhex("FF"+tc.wire)) {
			t.Errorf("%s: got %X, %v", tc.name, got, err)
		}
	}
	for _, m := range []Message{{PSID: MaxPSID + 1}, {Data: make([]byte, maxData+1)}} {
		if got, err := m.AppendBinary(hi); err == nil || !bytes.Equal(got, hi) {
			t.Errorf("PSID %v with %d bytes: got %d bytes, %v", m.PSID, len(m.Data), len(got), err)
		}
	}
}

func TestHotPathDoesNotAllocate(t *testing.T) {
	buf, payload, junk := make([]byte, 0, 600), make([]byte, 535), testutil.Unhex("0B 03 0F01")
	allocs := testing.AllocsPerRun(100, func() {
		wsm, _ := AppendUnsecured(buf, 0x20, payload)
		m, _ := Decode(wsm)
		if _, got, _ := Unwrap(m.Data); len(got) != len(payload) {
			t.Fatal("lost the payload")
		}
		if _, err := Decode(junk); err == nil {
			t.Fatal("decoded junk")
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func FuzzDecode(f *testing.F) {
	for _, tc := range goodFrames {
		f.Add(testutil.Unhex(tc.wire))
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		m, err := Decode(wire)
		if err != nil {
			if !errors.Is(err, ErrMalformed) && !errors.Is(err, ErrUnsupported) {
				t.Fatalf("error of no kind: %v", err)
			}
			return
		}
		encoded, err := m.AppendBinary(nil)
		if err != nil {
			t.Fatal(err)
		}
		m.Version = 3
		if again, err := Decode(encoded); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
