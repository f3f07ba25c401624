package sim

import (
	"slices"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

func TestASealedFrameNeverPassesAsAnotherSystems(t *testing.T) {
	p := shortWindow(pseudonym.Compact)
	for _, p.Threshold = range []int{0, pseudonym.DefaultThreshold} {
		simulate(t, Config{Params: p}, func(r rig) {
			a, heard := r.add(), r.listen(r.add(), client.Filter{Unverified: true})
			withData := func(data []byte) []byte {
				return testutil.Must((&wsmp.Message{PSID: bsm, Data: data}).AppendBinary(nil))
			}
			for _, payload := range []string{"\x00\x13\x04SPaT", "not J2735"} {
				wsm := r.frameOf(a, payload)
				_, sealed, err := wsmp.Unwrap(testutil.Must(wsmp.Decode(wsm)).Data)
				r.ok(err)
				r.inject(withData(signedEnvelope(sealed)))
				r.inject(withData(slices.Concat(sealed, []byte{0})))
				for size := len(payload) + 5; size < len(sealed); size++ {
					r.inject(withData(sealed[:size]))
				}
				for i := range wsm {
					for _, flip := range []byte{0x01, 0x03, 0x10} {
						r.inject(slices.Concat(wsm[:i], []byte{wsm[i] ^ flip}, wsm[i+1:]))
					}
				}
				r.inject(withData(signedEnvelope([]byte(payload)))) // as another system would send it

				unverified := slices.DeleteFunc(heard.take(client.MessageEvent), func(e client.Event) bool { return e.Verified })
				if len(unverified) != 1 || string(unverified[0].Payload) != payload {
					r.t.Errorf("version %d: got %+v", p.Version(), unverified)
				}
			}
		})
	}
}
