package wsmp

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

var envelopes = []struct {
	data    string
	kind    Envelope
	payload []byte
	bad     bool
}{
	{"0013 AA", None, testutil.Unhex("0013AA"), false},
	{"03", None, testutil.Unhex("03"), false},
	{"03 85 00", None, testutil.Unhex("038500"), false},
	{"03 80 00", Unsecured, []byte{}, false},
	{"03 80 02 6869", Unsecured, hi, false},
	{"03 80 820002 6869 FFFF", Unsecured, hi, false},
	{"03 80", Unsecured, nil, true},
	{"03 80 03 6869", Unsecured, nil, true},
	{"03 80 80 02 6869", Unsecured, nil, true},
	{"03 80 84FFFFFFFF 6869", Unsecured, nil, true},
	{"03 80 850100000002 6869", Unsecured, nil, true},
	{"03 81 00 40 03 80 02 6869 40 0120", Signed, hi, false},
	{"03 81 00 20 80 AABB", Signed, nil, false},
	{"03 81 00 40 03 82 0101", Signed, nil, false},
	{"03 81 00 40 03 80 09 6869", Signed, nil, true},
	{"03 81 00", Signed, nil, true},
	{"03 82 0101", Encrypted, nil, false},
	{"03 83 00", Signed, nil, false},
}

func TestUnwrap(t *testing.T) {
	for _, tc := range envelopes {
		kind, payload, err := Unwrap(testutil.Unhex(tc.data))
		if kind != tc.kind || !bytes.Equal(payload, tc.payload) || (payload == nil) != (tc.payload == nil) || (err != nil) != tc.bad {
			t.Errorf("%s: got %v, %#v, %v", tc.data, kind, payload, err)
		}
	}
}

func TestBothLengthFormsOnTheWire(t *testing.T) {
	for n, header := range map[int]string{
		0: "030020 03 038000", 124: "030020 7F 03807C", 125: "030020 8080 03807D", 127: "030020 8082 03807F",
		128: "030020 8084 03808180", 255: "030020 8103 038081FF", 256: "030020 8105 0380820100",
	} {
		got, err := AppendUnsecured(nil, 0x20, make([]byte, n))
		if err != nil || !bytes.Equal(got, append(testutil.Unhex(header), make([]byte, n)...)) {
			t.Errorf("%d bytes: got %X, %v", n, got, err)
		}
	}
}

func TestPayloadsOfEveryLengthThatLookLikeHeadersSurvive(t *testing.T) {
	pattern := bytes.Repeat(testutil.Unhex("0380 0014 0020 88DC 0381"), 240)
	for _, psid := range []PSID{0x20, 0x82, 0x4080, MaxPSID} {
		for n := range len(pattern) {
			wsm, err := AppendUnsecured(nil, psid, pattern[:n])
			if err != nil || len(wsm) != UnsecuredSize(psid, n) {
				t.Fatalf("%d bytes became %d, %v; predicted %d", n, len(wsm), err, UnsecuredSize(psid, n))
			}
			m, err := Decode(wsm)
			if err != nil || m.PSID != psid {
				t.Fatalf("%d bytes on %v: PSID %v, %v", n, psid, m.PSID, err)
			}
			if kind, got, err := Unwrap(m.Data); kind != Unsecured || !bytes.Equal(got, pattern[:n]) {
				t.Fatalf("%d bytes on %v: %v, %X, %v", n, psid, kind, got, err)
			}
		}
	}
}

func TestMaxUnsecuredFitsAndOneMoreDoesNot(t *testing.T) {
	payload := make([]byte, 2*maxData)
	for _, psid := range []PSID{0x20, MaxPSID} {
		check := func(limit int) {
			fits := func(n int) bool {
				wsm, err := AppendUnsecured(nil, psid, payload[:n])
				return err == nil && len(wsm) <= limit
			}
			if n := MaxUnsecured(psid, limit); n >= 0 && !fits(n) || fits(n+1) {
				t.Fatalf("MaxUnsecured(%v, %d) = %d", psid, limit, n)
			}
		}
		for limit := -3; limit < 400; limit++ {
			check(limit)
		}
		check(1 << 20)
	}
}

func TestRealSignedEnvelopes(t *testing.T) {
	file, err := os.ReadFile(testutil.SharedData(t, "captures", "wydot-signed-spdus.hex"))
	if err != nil {
		t.Fatal(err)
	}
	lines := strings.Fields(string(file))
	if len(lines) != 30 {
		t.Fatalf("%d lines", len(lines))
	}
	for i, line := range lines {
		// The J2735 message id, and the bytes that signing adds to a short BSM.
		id, overhead := [...]string{"0014", "0014", "001F"}[i/10], [...]int{93, 200, 0}[i/10]
		data := testutil.Unhex(line)
		kind, payload, err := Unwrap(data)
		if kind != Signed || !bytes.HasPrefix(payload, testutil.Unhex(id)) {
			t.Errorf("line %d: %v, %X, %v", i+1, kind, payload, err)
		}
		if got := len(data) - len(payload); overhead != 0 && len(payload) < 128 && got != overhead {
			t.Errorf("line %d: overhead %d, want %d", i+1, got, overhead)
		}
	}
}

func FuzzUnwrap(f *testing.F) {
	for _, tc := range envelopes {
		f.Add(testutil.Unhex(tc.data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		kind, payload, err := Unwrap(data)
		if !bytes.Contains(data, payload) || err != nil && payload != nil || kind == None && len(payload) != len(data) {
			t.Fatalf("%v, %X, %v", kind, payload, err)
		}
	})
}
