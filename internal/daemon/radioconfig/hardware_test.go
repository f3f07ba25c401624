package radioconfig

import (
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/radio/cohda"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/forward"
	"github.com/v2vauth/obud/radio/pc5"
	"github.com/v2vauth/obud/wsmp"
)

// Least bodies; lines are separated by "; " in this file.
const (
	leastDSRC    = `interface = "w"; channel = 180`
	leastPC5     = `interface = "w"`
	leastForward = `address = "127.0.0.1:1516"; listen = "127.0.0.1:5398"; channel = 183`
)

func hardwareBlock(kind, body string) string {
	return radioBlock(kind, strings.ReplaceAll(body, "; ", "\n"))
}

func (c configured[C]) plain() any { return c.config }

func TestHardwareSettings(t *testing.T) {
	at := netip.MustParseAddrPort
	usual := dsrc.Config{Interface: "w", Channel: 180, PowerDBm: 20, RateKbps: 6000}
	preset := usual
	preset.Preset, preset.RandomSource = true, true
	for _, c := range []struct {
		kind, body string
		want       any
	}{
		{"ocb", leastDSRC, usual},
		{"ocb", `interface = "w"; channel = 172; power_dbm = 0; rate_mbps = 4.5; framing = "SNAP"; source = "02:00:00:00:00:01"`,
			dsrc.Config{Interface: "w", Channel: 172, RateKbps: 4500, SNAP: true, Source: net.HardwareAddr{2, 0, 0, 0, 0, 1}}},
		{"monitor", `interface = "w"; setup = false; source = "Random"`, preset},
		{"cohda", leastDSRC, cohda.Config{Config: usual}},
		{"cohda", leastDSRC + `; api = "3.0"; antenna = "both"`, cohda.Config{Config: usual, API: "3.0"}},
		{"cohda", leastDSRC + `; api = 6.0; radio = "B"; slot = 1; antenna = 2`,
			cohda.Config{Config: usual, API: "6.0", RadioB: true, Slot: 1, Antenna: 2}},
		{"pc5", leastPC5, pc5.Config{Interface: "w", SourcePort: 2550, ReceivePort: 9000, CommandTimeout: 10 * time.Second}},
		{"pc5", leastPC5 + `; source_port = 1; receive_port = 2; destination = "[ff02::2]:3"; start_command = ["/a b/c", "d e"]; rotate_command = ["f"]; command_timeout = "1m"; load_file = "/run/load"`,
			pc5.Config{
				Interface: "w", SourcePort: 1, ReceivePort: 2, Destination: at("[ff02::2]:3"),
				StartCommand: []string{"/a b/c", "d e"}, RotateCommand: []string{"f"}, CommandTimeout: time.Minute, LoadFile: "/run/load",
			}},
		{"forward", leastForward + `; receive = "wsmp"`, forward.Config{
			Address: at("127.0.0.1:1516"), Send: forward.Payload, Channel: "183", MaxWSM: 1400, Listen: []forward.Port{{Addr: at("127.0.0.1:5398")}},
		}},
		{"forward", `address = "[::1]:1"; listen = "[::1]:2"; channel = "cch"; mode = "alternating"; max_wsm = 2302; send = "envelope"; ` +
			`receive = "payload"; psid = "0p8002"; psid_ports = { "0x405A" = 3, 32 = 4 }`,
			forward.Config{
				Address: at("[::1]:1"), Send: forward.Envelope, Channel: "CCH", Alternate: true, MaxWSM: 2302, Receive: forward.Payload,
				Listen:     []forward.Port{{Addr: at("[::1]:2"), PSID: 0x82}, {Addr: at("[::1]:3"), PSID: 0x405A}, {Addr: at("[::1]:4"), PSID: 0x20}},
				OtherPSIDs: []wsmp.PSID{0x20, 0x27, 0x82, 0x83, 0x90, daemon.ControlPSID, 0x406E, 0x204097},
			}},
		{"forward", leastForward + `; receive = "envelope"; psid = 32; other_psids = ["0p8003", 39, "0x27"]`, forward.Config{
			Address: at("127.0.0.1:1516"), Send: forward.Payload, Channel: "183", MaxWSM: 1400, Receive: forward.Envelope,
			Listen: []forward.Port{{Addr: at("127.0.0.1:5398"), PSID: 0x20}}, OtherPSIDs: []wsmp.PSID{0x27, 0x83, daemon.ControlPSID},
		}},
	} {
		if got := validSpec(t, "obud.hcl", hardwareBlock(c.kind, c.body)).settings.(interface{ plain() any }).plain(); !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s %s:\ngot  %+v\nwant %+v", c.kind, c.body, got, c.want)
		}
	}
}

func TestDataRate(t *testing.T) {
	for block, mbps := range map[string]float64{
		hardwareBlock("monitor", leastDSRC+"; rate_mbps = 4.5"): 4.5,
		hardwareBlock("cohda", leastDSRC+"; rate_mbps = 27"):    27,
		hardwareBlock("ocb", leastDSRC):                         6,
		hardwareBlock("ocb", `interface = "w"; setup = false`):  3,
		hardwareBlock("udp", ""):                                6,
	} {
		if got := validSpec(t, "obud.hcl", block).DataRate(); float64(got)/2 != mbps {
			t.Errorf("%s: %d units of 500 kb/s, want %g Mb/s", block, got, mbps)
		}
	}
}

func TestHardwareMistakes(t *testing.T) {
	const bare = leastForward + `; receive = "payload"; psid = "0x20"`
	for _, c := range []struct {
		kind, body string
		line       int
		want       string
	}{
		{"ocb", `channel = 180`, 1, `interface = "wlan1"`},
		{"ocb", `interface = "w"`, 1, `channel = 180`},
		{"ocb", `interface = "w"; channel = 5900`, 3, "from 172 to 184"},
		{"ocb", leastDSRC + `; power_dbm = 200`, 4, "from 0 to 33"},
		{"ocb", leastDSRC + `; power = 20`, 4, "power_dbm"},
		{"ocb", leastDSRC + `; rate_mbps = 54`, 4, "no rate of 54 Mb/s"},
		{"ocb", leastDSRC + `; rate_mbps = 1e300`, 4, "no rate of"},
		{"ocb", leastDSRC + `; source = "random"`, 4, `use radio "monitor"`},
		{"ocb", `interface = "w"; setup = false; rate_mbps = 6`, 4, "remove one of the two lines"},
		{"monitor", leastDSRC + `; setup = false`, 3, "remove one of the two lines"},
		{"monitor", leastDSRC + `; source = "00:00:00:00:00:00"`, 4, "not all zero"},
		{"monitor", leastDSRC + `; framing = "snp"`, 4, `Did you mean "snap"?`},
		{"cohda", leastDSRC + `; api = "5.0"`, 4, `LLC API "5.0" is not known`},
		{"cohda", leastDSRC + `; radio = "c"`, 4, "a, b"},
		{"pc5", ``, 1, "rmnet_data1"},
		{"pc5", leastPC5 + `; start_command = "flows start"`, 3, "no shell reads it"},
		{"pc5", leastPC5 + `; start_command = ["flows start"]`, 3, "no shell reads it"},
		{"pc5", leastPC5 + `; command_timeout = 10`, 3, "with its unit"},
		{"pc5", leastPC5 + `; destination = "127.0.0.1:9000"`, 3, "must be an IPv6 address"},
		{"forward", leastForward, 1, `receive = "payload"`},
		{"forward", leastForward + `; receive = "payload"`, 1, `psid = "0x20"`},
		{"forward", leastForward + `; receive = "bare"; psid = 32`, 5, "wsmp, envelope, payload"},
		{"forward", leastForward + `; receive = "wsmp"; psid = 32`, 6, "names its own PSID"},
		{"forward", strings.Replace(bare, "127.0.0.1:1516", "0.0.0.0:1516", 1), 2, "not one unit's address"},
		{"forward", strings.Replace(bare, "183", "5900", 1), 4, "CCH or SCH"},
		{"forward", bare + `; psid_ports = { "0x405A" = 5398 }`, 7, "given twice"},
		{"forward", bare + `; other_psids = ["0082"]`, 7, "0p8002"},
		{"forward", bare + `; other_psids = "0x82"`, 7, "a list of PSIDs"},
		{"forward", leastForward + `; receive = "wsmp"; other_psids = []`, 6, "names its own PSID"},
		{"forward", bare + `; psid_ports = { "0082" = 5399 }`, 7, "0p8002"},
		{"forward", bare + `; psid_ports = { "0x82" = 70000 }`, 7, "a port for each PSID"},
	} {
		_, diags := decodeFile("obud.hcl", hardwareBlock(c.kind, c.body))
		if len(diags) != 1 || !strings.HasPrefix(diags.Error(), fmt.Sprintf("obud.hcl:%d,", c.line)) || !strings.Contains(diags.Error(), c.want) {
			t.Errorf("%s %s: got %v; want line %d and %q", c.kind, c.body, diags.Errs(), c.line, c.want)
		}
	}
}
