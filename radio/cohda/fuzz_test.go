package cohda

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/radio/dsrc"
)

func FuzzFirmwareMessage(f *testing.F) {
	config := Config{Config: dsrc.Config{Channel: 180, RateKbps: 6000}, Slot: 1}
	f.Add([]byte("\x00\x00\x10\x00\x00\x00\x00\x00\x00\x00\x00\x00\x06\x00\x00\x00"))
	f.Add([]byte("\x04\x00\x0A\x00\x01\x80\x00\x00\xFA\xFC"))
	f.Add([]byte("\x05\x00\x10\x00\x00\x00\x00\x00\x02\x00\x00\x00\x0C\x17\x0C\x17"))
	f.Add([]byte("\x02\x00\x58\x00\x00\x00\x00\x00" + "\x00\x00\x0A\x01" + strings.Repeat("\x00", 20) + "\x24\x00" + strings.Repeat("\x00", 18) +
		"\x88\x00\x00\x00" + strings.Repeat("\xFF", 18) + "\x00\x00\x20\x00\x88\xDC" + "\x03\x00\x20\x00" + "FCS."))
	f.Fuzz(func(t *testing.T, packet []byte) {
		for _, a := range []*api{nil, api3, api6} {
			state := firmware{config: &config, api: a, problem: errStarting}
			state.expect()
			state.hear(packet, time.Time{})
			state.hear(packet, time.Time{})
			if state.problem == nil || state.confirmed+state.failed > 1 {
				t.Fatalf("ready with nothing asked, or one frame reported twice: %+v", state)
			}
			if a == nil {
				continue
			}
			if ratio, _ := a.parseLoad(packet, &config); ratio < 0 || ratio > 1 {
				t.Fatalf("a load of %v", ratio)
			}
			if r, ok := a.parseReception(packet); ok && !bytes.Contains(packet[:len(packet)-fcsLen], append([]byte{0x88, 0xDC}, r.wsm...)) {
				t.Fatalf("%X is not a WSM in %X", r.wsm, packet)
			}
		}
	})
}
