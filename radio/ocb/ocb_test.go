package ocb

// The tests that need a wireless card are in test/radios.

import (
	"bytes"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio/dsrc"
)

const zeroAddresses = "\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00\x00\x00\x00\x00"

func TestUnframe(t *testing.T) {
	long := strings.Repeat("x", 2000)
	for frame, want := range map[string]string{
		"\x88\xDCwsm":             "wsm",
		"\x88\xDC\x88\xDCwsm":     "\x88\xDCwsm",
		"\x00\x05\x88\xDCwsm":     "wsm",
		"\x07\xD2\x88\xDC" + long: long,
		"\x89\x47\x88\xDCwsm":     "", // GeoNetworking that happens to start so
		"\x00\x05\x89\x47wsm":     "",
		"\x00\x01\x88":            "",
		"\x88":                    "",
	} {
		if got, ok := unframe([]byte(zeroAddresses + frame)); string(got) != want || ok != (want != "") {
			t.Errorf("%.20X: got %.20X, %v", frame, got, ok)
		}
	}
}

func FuzzUnframe(f *testing.F) {
	f.Add([]byte(zeroAddresses + "\x88\xDCwsm"))
	f.Add([]byte(zeroAddresses + "\x00\x05\x88\xDCwsm"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if wsm, ok := unframe(frame); ok && !bytes.HasSuffix(frame[typeAt:], append([]byte{0x88, 0xDC}, wsm...)) {
			t.Fatalf("%X is not the WSM in %X", wsm, frame)
		}
	})
}

func TestRefusesAWiredInterface(t *testing.T) {
	ns := radiotest.NewNamespace(t)
	ns.Veth("v0", ns, "v1")
	for _, preset := range []bool{false, true} {
		ns.Do(func() {
			c := dsrc.Config{Interface: "v0", Preset: preset, Channel: 180, RateKbps: 6000}
			r, err := Open(c)
			if err != nil {
				t.Fatal(err)
			}
			defer r.Close()
			const want = "v0: it is not a wireless interface"
			if s, err := r.Status(), Check(c); s.Up || !strings.Contains(s.Problem, want) || err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("status %+v; Check: %v", s, err)
			}
		})
	}
}
