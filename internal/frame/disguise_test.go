package frame

import (
	"bytes"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/pseudonym"
)

var noon = time.Date(2040, 6, 1, 12, 1, 0, 0, time.UTC)

const fiveMinutes = 5 * time.Minute

func sealedAtNoon(t *testing.T, p pseudonym.Params, payload []byte) []byte {
	tick := pseudonym.TickAt(noon)
	issuer := testutil.Must(pseudonym.NewIssuer(p, rand.Reader))
	credentials := testutil.Must(issuer.Credentials(pseudonym.Vehicle{Number: 1, Held: 0xF}, p.PeriodOf(tick), 1))
	sealed, _, err := testutil.Must(pseudonym.NewKeys(credentials[0])).Seal(nil, 0x82, payload, tick, pseudonym.Nonce{1})
	testutil.OK(t, err)
	return sealed
}

func TestWhatIsLeftOfATrailerIsNoticed(t *testing.T) {
	spat := append([]byte{0, 19, 50}, bytes.Repeat([]byte{0x5A}, 50)...)
	p := pseudonym.DefaultParams()
	for _, p.Threshold = range []int{0, 12} {
		for _, p.Profile = range []pseudonym.Profile{pseudonym.Guarded, pseudonym.Compact} {
			for _, payload := range [][]byte{spat, []byte("not J2735"), {}} {
				sealed := sealedAtNoon(t, p, payload)
				n := len(sealed)
				forms := map[string][]byte{
					"extended":        slices.Concat(sealed, []byte{0}),
					"another version": slices.Concat(sealed[:n-1], []byte{0xB7}),
					"another profile": slices.Concat(sealed[:n-2], []byte{0xA5, sealed[n-1]}),
				}
				for size := len(payload) + 5; size < n; size++ {
					forms[fmt.Sprint("cut to ", size)] = sealed[:size]
				}
				for name, data := range forms {
					if !Disguised(data, noon, fiveMinutes) {
						t.Errorf("%v, version %d, %q: %s passes", p.Profile, p.Version(), payload, name)
					}
				}
				for _, now := range []time.Time{{}, noon.Add(time.Hour)} {
					if !Disguised(sealed, now, fiveMinutes) || len(payload) == len(spat) && !Disguised(sealed[:n-1], now, fiveMinutes) {
						t.Errorf("%v, version %d, %q: passes at %v", p.Profile, p.Version(), payload, now)
					}
				}
			}
		}
	}
}

func TestOtherSystemsTrafficIsNotTakenForADisguise(t *testing.T) {
	tick := []byte{0, 0, 0, 0, 0}
	for i := range tick {
		tick[i] = byte(pseudonym.TickAt(noon) >> (32 - 8*i))
	}
	payloads := [][]byte{nil, []byte("hello"), {0xA3, 0xB1}, slices.Concat([]byte{0, 18, 5}, tick, make([]byte, 100))}
	random := mathrand.NewChaCha8([32]byte{})
	for range 200 {
		noise := make([]byte, 500)
		testutil.Must(random.Read(noise))
		payloads = append(payloads, noise)
	}
	for _, path := range testutil.Must(filepath.Glob(filepath.Join(testutil.SharedData(t, "captures"), "*.pcap"))) {
		payloads = append(payloads, capturetest.Payloads(t, path)...)
	}
	for _, payload := range payloads {
		if Disguised(payload, noon, fiveMinutes) {
			t.Errorf("%x is withheld", payload)
		}
	}
}

func FuzzDisguised(f *testing.F) {
	f.Add([]byte{0, 19, 0x80, 1, 7, 8})
	f.Fuzz(func(t *testing.T, data []byte) {
		Disguised(data, noon, fiveMinutes)
		if !Disguised(slices.Concat(data, make([]byte, shortestTrailer-2), []byte{0xA4, 0xB2}), noon, fiveMinutes) {
			t.Error("a whole trailer passes")
		}
	})
}
