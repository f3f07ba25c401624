package monitor

// The tests that need a wireless card are in test/radios.

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/google/gopacket/pcapgo"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/wsmp"
)

// Each of these frames ends in an FCS that its radiotap header denies.
func TestReceivesARealCapture(t *testing.T) {
	file, err := os.Open(testutil.SharedData(t, "captures", "cohda-rsu-rx-radiotap-fcs-bsm.pcap"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	capture, err := pcapgo.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	buf := make([]byte, radio.MaxWSM)
	for range 300 {
		packet, _, err := capture.ReadPacketData()
		if err != nil {
			t.Fatal(err)
		}
		got, ok := receive(buf, packet)
		m, err := wsmp.Decode(buf[:got.Len])
		if !ok || err != nil || m.PSID != 0x20 || !bytes.Equal(buf[:got.Len], packet[96:]) || !bytes.HasSuffix(packet[:len(packet)-4], m.Data) {
			t.Fatalf("%X gave %+v, %+v, %v", packet, got, m, err)
		}
	}
}

func TestPassesOverOwnAndDamagedFrames(t *testing.T) {
	frame := "\x88\x00\x00\x00" + strings.Repeat("\xFF", 18) + "\x00\x00\x20\x00\x88\xDC\x03\x00\x20\x00"
	for radiotap, want := range map[string]radio.Reception{
		"\x00\x00\x0A\x00\x22\x00\x00\x00\x00\xC4": {Len: 4, RSSI: -60, HasRSSI: true},
		"\x00\x00\x0A\x00\x22\x00\x00\x00\x40\xC4": {},
		"\x00\x00\x0A\x00\x00\x80\x00\x00\x00\x00": {},
	} {
		if got, ok := receive(make([]byte, radio.MaxWSM), []byte(radiotap+frame)); got != want || ok != (want.Len > 0) {
			t.Errorf("%X: got %+v, %v", radiotap, got, ok)
		}
	}
}

func TestLeavesAWiredInterfaceAlone(t *testing.T) {
	ns := radiotest.NewNamespace(t)
	ns.Veth("v0", ns, "v1")
	ns.Do(func() {
		r, err := Open(dsrc.Config{Interface: "v0", Channel: 180, RateKbps: 6000})
		if err != nil {
			t.Fatal(err)
		}
		defer r.Close()
		if s := r.Status(); s.Up || !strings.Contains(s.Problem, "v0: it is not a wireless interface") || r.Send(radiotest.WSM(t, nil), 0) == nil {
			t.Errorf("status %+v", s)
		}
	})
	if link := ns.Link("v0").Attrs(); link.MTU != 1500 || link.RawFlags&1 == 0 {
		t.Errorf("the interface was changed: %+v", link)
	}
}
