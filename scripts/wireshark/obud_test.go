// Package wireshark holds the dissector obud.lua, and its tests.
package wireshark

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/tool/demo"
	"github.com/v2vauth/obud/internal/tool/inspect"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

var start = time.Date(2040, 6, 1, 12, 0, 0, 0, time.UTC)

// A row is what tshark shows of a packet. Fields that it lacks are left out.
type row map[string]string

// dissect returns a row for each packet. An error in the script fails the test.
func dissect(t *testing.T, file []byte, preferences ...string) (rows []row) {
	t.Helper()
	names := strings.Fields("version profile psid length payload control.kind control.body tick time period nonce residue mark masked tags vno suffix bad_size bad_time")
	args := []string{"-n", "-X", "lua_script:obud.lua", "-r", "-", "-T", "fields", "-e", "_ws.lua.error"}
	for _, name := range names {
		args = append(args, "-e", "obud."+name)
	}
	for _, p := range preferences {
		args = append(args, "-o", "obud."+p)
	}
	var stderr bytes.Buffer
	cmd := exec.Command(testutil.NeedTool(t, "tshark"), args...)
	cmd.Stdin, cmd.Stderr, cmd.Env = bytes.NewReader(file), &stderr, append(os.Environ(), "HOME="+t.TempDir(), "TZ=UTC")
	out, err := cmd.Output()
	if err != nil || strings.Contains(stderr.String(), "Lua") {
		t.Fatalf("tshark: %v\n%s", err, &stderr)
	}
	for line := range strings.Lines(string(out)) {
		values, r := strings.Split(strings.TrimSuffix(line, "\n"), "\t"), row{}
		if values[0] != "" {
			t.Fatalf("the script failed on packet %d", len(rows)+1)
		}
		for i, name := range names {
			if values[i+1] != "" {
				r[name] = values[i+1]
			}
		}
		rows = append(rows, r)
	}
	return rows
}

// expected cuts a frame that inspect found with the protocol's own code.
func expected(l inspect.Line, p pseudonym.Params) row {
	if l.Protocol == 0 {
		return row{}
	}
	p.Profile = testutil.Must(pseudonym.ParseProfile(l.Profile))
	p = testutil.Must(p.WithVersion(l.Protocol, p.Threshold))
	s, _ := p.Split(testutil.Unhex(l.Content))
	r := row{"version": fmt.Sprint(l.Protocol), "profile": fmt.Sprint(uint8(p.Profile)), "psid": fmt.Sprintf("0x%08x", uint32(l.PSID)),
		"length": fmt.Sprint(len(s.Payload)), "tick": fmt.Sprint(int64(s.Tick)), "period": fmt.Sprint(int64(p.PeriodOf(s.Tick))),
		"suffix": l.Content[len(l.Content)-4:]}
	parts := map[string][]byte{"payload": s.Payload, "nonce": s.Nonce[:], "residue": s.Residue, "mark": s.Mark, "masked": s.Handle, "tags": s.Tags, "vno": s.Vno}
	if l.PSID == 0x405A && len(s.Payload) > 2 && bytes.HasPrefix(s.Payload, []byte("ob")) {
		r["control.kind"], parts["control.body"] = fmt.Sprint(s.Payload[2]), s.Payload[3:]
	}
	for name, b := range parts {
		if len(b) > 0 {
			r[name] = hex.EncodeToString(b)
		}
	}
	if l.Protocol == 1 {
		r["time"] = s.Tick.Time().UTC().Format("Jan _2, 2006 15:04:05.000000000 UTC")
	}
	return r
}

func inspected(t *testing.T, file []byte) map[int]inspect.Line {
	lines := map[int]inspect.Line{}
	_, err := inspect.Inspector{Show: func(l inspect.Line) error { lines[l.Frame] = l; return nil }, Warn: func(string) {}}.Run(bytes.NewReader(file))
	testutil.OK(t, err)
	return lines
}

// agree requires that tshark and inspect agree on every packet, and returns the sealed ones.
func agree(t *testing.T, file []byte, p pseudonym.Params, preferences ...string) (sealed []row) {
	t.Helper()
	lines, rows := inspected(t, file), dissect(t, file, preferences...)
	if len(rows) < len(lines) || len(lines) == 0 {
		t.Fatalf("tshark has %d packets, and inspect %d WSMs", len(rows), len(lines))
	}
	for i, got := range rows {
		if want := expected(lines[i+1], p); !maps.Equal(got, want) {
			t.Fatalf("packet %d:\n got %v\nwant %v", i+1, got, want)
		}
		if len(got) > 0 {
			sealed = append(sealed, got)
		}
	}
	return sealed
}

func defaults() pseudonym.Params {
	return testutil.Must(pseudonym.DefaultParams().WithVersion(2, pseudonym.DefaultThreshold))
}

const fileHeaderSize = 24

func TestAgreesWithInspectOnEveryFrameOfTheDemo(t *testing.T) {
	testutil.NeedTool(t, "tshark")
	var all []byte
	for _, profile := range []pseudonym.Profile{pseudonym.Guarded, pseudonym.Compact} {
		var pcap bytes.Buffer
		synctest.Test(t, func(t *testing.T) {
			time.Sleep(time.Until(start))
			testutil.OK(t, demo.Run(t.Context(), demo.Options{Vehicles: 4, Profile: profile, JSON: true, Out: io.Discard, Pcap: &pcap}))
		})
		all = append(all, pcap.Bytes()[min(len(all), fileHeaderSize):]...)
	}
	sealed, kinds := agree(t, all, defaults()), map[string]bool{}
	for _, r := range sealed {
		kinds[r["control.kind"]] = true
	}
	if n := len(inspected(t, all)); len(sealed) != n || n < 200 || len(kinds) != 3 {
		t.Errorf("%d of %d frames are sealed, with control kinds %v", len(sealed), n, kinds)
	}
}

func TestClaimsNothingInRealCaptures(t *testing.T) {
	paths := testutil.Must(filepath.Glob(filepath.Join(testutil.SharedData(t, "captures"), "*.pcap")))
	merged, err := exec.Command(testutil.NeedTool(t, "mergecap"), append([]string{"-a", "-w", "-"}, paths...)...).Output()
	testutil.OK(t, err)
	rows := dissect(t, merged)
	if i := slices.IndexFunc(rows, func(r row) bool { return len(r) > 0 }); i >= 0 || len(rows) < 1052 {
		t.Errorf("of %d packets it claims number %d", len(rows), i+1)
	}
}

// sealedShape returns random bytes that are laid out as a sealed message.
func sealedShape(random *rand.ChaCha8, p pseudonym.Params, payload int) []byte {
	b := make([]byte, payload+p.Overhead())
	testutil.Must(random.Read(b))
	copy(b[payload:], binary.BigEndian.AppendUint64(nil, uint64(pseudonym.TickAt(start))+7)[3:])
	b[len(b)-2], b[len(b)-1] = 0xA0+byte(p.Profile), 0xB0+byte(p.Version())
	return b
}

func pcapOf(wsms ...[]byte) []byte {
	var file bytes.Buffer
	w := testutil.Must(capture.NewWriter(&file))
	for _, wsm := range wsms {
		_ = w.Write(start, capture.Received, wsm) // a Buffer takes all
	}
	return file.Bytes()
}

func everyShape(p pseudonym.Params) (wsms [][]byte) {
	random := rand.NewChaCha8([32]byte{1})
	for _, p.Threshold = range []int{0, p.Threshold} {
		for _, p.Profile = range pseudonym.Profiles() {
			for _, psid := range []wsmp.PSID{0, 0x20, 0x82, 0x405A, 0x4080, 0x204097, wsmp.MaxPSID} {
				for _, payload := range []int{0, 1, 100, pseudonym.MaxSealed - p.Overhead()} {
					wsms = append(wsms, testutil.Must(wsmp.AppendUnsecured(nil, psid, sealedShape(random, p, payload))))
				}
			}
		}
	}
	return wsms
}

func TestEveryVersionProfileAndPSID(t *testing.T) {
	t.Parallel()
	wsms := everyShape(defaults())
	if n := len(agree(t, pcapOf(wsms...), defaults())); n != len(wsms) {
		t.Errorf("%d of %d frames", n, len(wsms))
	}
}

func TestPreferencesGiveOtherParameters(t *testing.T) {
	t.Parallel()
	p := defaults()
	p.Classes, p.ClassPrimes, p.Threshold, p.Period = 3, 4, 11, time.Minute
	wsms, preferences := everyShape(p), []string{"classes:3", "class_primes:4", "threshold:11", "period:60"}
	if n := len(agree(t, pcapOf(wsms...), p, preferences...)); n != len(wsms) {
		t.Errorf("%d of %d frames", n, len(wsms))
	}
	for i, r := range dissect(t, pcapOf(everyShape(defaults())...), preferences...) {
		unaffected := r["version"] == "1" && r["profile"] == fmt.Sprint(uint8(pseudonym.Compact))
		if warned := r["bad_size"]+r["bad_time"] != ""; warned == unaffected {
			t.Fatalf("packet %d, with the wrong preferences: %v", i+1, r)
		}
	}
}

// carriers returns one sealed message in each form that a receiver takes.
func carriers() [][]byte {
	p := defaults()
	p.Profile = pseudonym.Compact
	sealed := sealedShape(rand.NewChaCha8([32]byte{2}), p, 7)
	data := append([]byte{3, 0x80, byte(len(sealed))}, sealed...)
	join := func(header string, size int, rest ...[]byte) []byte {
		return slices.Concat(append([][]byte{testutil.Unhex(header), {byte(size)}}, rest...)...)
	}
	return [][]byte{
		join("03 00 20", len(data), data, []byte{0xDE, 0xAD, 0xA4, 0xB1}), // an FCS
		join("03 00 20", len(sealed), sealed),
		join("03 00 8003 80", len(data), data),
		join("0B 03 0F01AC 10010C 040197 00 20", len(data), data),
		join("03 01 20 01 63 02 8080", len(data), data),
		join("02 20 0F0180 80 00", len(data), data),
		join("02 8002 81 00", len(data)+2, []byte{0x80, 0}, data),
	}
}

func TestHeadersOfEveryForm(t *testing.T) {
	t.Parallel()
	wsms := carriers()
	file, want := pcapOf(wsms...), len(wsms)
	for _, before := range []string{"01", "FF 05 02 C0 C1 00 01 01"} {
		datagram := append(testutil.Unhex(before), wsms[3]...)
		packet := testutil.Unhex(fmt.Sprintf("ffffffffffff 020000000001 0800 4500 %04x 0000 0000 4011 0000 7f000001 7f000001 2328 2328 %04x 0000 %x",
			28+len(datagram), 8+len(datagram), datagram))
		for _, word := range []int{int(start.Unix()), 0, len(packet), len(packet)} {
			file = binary.LittleEndian.AppendUint32(file, uint32(word))
		}
		file, want = append(file, packet...), want+1
	}
	if n := len(agree(t, file, defaults())); n != want {
		t.Errorf("%d of %d frames", n, want)
	}
}

func TestDamagedFramesNeverBreakTheScript(t *testing.T) {
	t.Parallel()
	var wsms [][]byte
	for _, wsm := range carriers() {
		for i := range wsm {
			wsms = append(wsms, wsm[:i])
		}
		for i := range 20 {
			for _, b := range []byte{0, 1, 2, 3, 0x0B, 0x7F, 0x80, 0x81, 0x82, 0x84, 0x85, 0xC0, 0xE0, 0xF0, 0xFF} {
				wsms = append(wsms, slices.Concat(wsm[:i], []byte{b}, wsm[i+1:]))
			}
		}
	}
	file := pcapOf(wsms...)
	lines, sealed := inspected(t, file), 0
	for i, r := range dissect(t, file) {
		l := lines[i+1]
		if want := expected(l, defaults()); r["vno"] != want["vno"] || r["vno"] != "" && r["psid"] != want["psid"] {
			t.Fatalf("%x:\n got %v\nwant %v", wsms[i], r, want)
		}
		sealed += min(l.Protocol, 1)
	}
	if sealed < 500 || sealed > len(wsms)-500 {
		t.Errorf("%d of %d frames are sealed", sealed, len(wsms))
	}
}
