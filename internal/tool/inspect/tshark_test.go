package inspect

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/wsmp"
)

func command(t *testing.T, tool string, args ...string) string {
	t.Helper()
	cmd := exec.Command(testutil.NeedTool(t, tool), args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, &stderr)
	}
	return string(out)
}

// agreeWithTshark returns how many envelopes it could compare: tshark reads one
// only on some PSIDs.
func agreeWithTshark(t *testing.T, path string) (envelopes int) {
	t.Helper()
	file, err := os.ReadFile(path)
	testutil.OK(t, err)
	got := run(t, nil, file)
	args := []string{"-n", "-r", path, "-Y", "wsmp", "-T", "fields"}
	for _, field := range []string{"frame.number", "frame.time_epoch", "wsmp.psid", "wsmp.wave_ie_len",
		"ieee1609dot2.content", "ieee1609dot2.unsecuredData", "_ws.malformed", "radiotap.dbm_antsignal", "wlan.ta", "eth.src"} {
		args = append(args, "-e", field)
	}
	rows := strings.Split(strings.TrimSuffix(command(t, "tshark", args...), "\n"), "\n")
	if len(rows) != len(got.lines) || len(got.warnings) != 0 {
		t.Fatalf("%d lines and warnings %q; tshark has %d", len(got.lines), got.warnings, len(rows))
	}
	for i, l := range got.lines {
		f := strings.Split(rows[i], "\t")
		psid, err := strconv.ParseUint(f[2], 0, 32)
		testutil.OK(t, err)
		rssi := ""
		if l.RSSI != nil {
			rssi = strconv.Itoa(*l.RSSI)
		}
		// The WSM's length is the last of those that tshark lists.
		theirs := fmt.Sprintln(f[0], f[1], psid, f[3][strings.LastIndex(f[3], ",")+1:], f[7], f[8]+f[9])
		ours := fmt.Sprintln(l.Frame, fmt.Sprintf("%d.%09d", l.Time.Unix(), l.Time.Nanosecond()), uint32(l.PSID), l.Length, rssi, l.Source)
		if ours != theirs {
			t.Fatalf("we have %stshark has %s", ours, theirs)
		}
		if f[4] == "" && f[6] == "" {
			continue
		}
		envelopes++
		want, content := map[string]string{"0": "unsecured", "1,0": "signed"}[f[4]], f[5]
		if f[6] != "" {
			want, content = "none", l.Content
		}
		if l.Envelope != want || l.Content != content {
			t.Fatalf("frame %d is %s, holding %s; tshark has %q", l.Frame, l.Envelope, l.Content, rows[i])
		}
	}
	return envelopes
}

func TestRealCapturesAgreeWithTshark(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testutil.SharedData(t, "captures"), "*.pcap"))
	testutil.OK(t, err)
	merged := filepath.Join(t.TempDir(), "all.pcapng")
	command(t, "mergecap", append([]string{"-a", "-F", "pcapng", "-w", merged}, paths...)...)
	envelopes := 0
	for _, path := range paths {
		envelopes += agreeWithTshark(t, path)
	}
	if again := agreeWithTshark(t, merged); envelopes < 602 || again != envelopes {
		t.Errorf("compared %d envelopes in pcap and %d in pcapng", envelopes, again)
	}
}

func TestTsharkReadsWhatWeWrite(t *testing.T) {
	var frames []timed
	for _, n := range []int{1, 124, 125, 127, 128, 255, 256, 1400} {
		for _, psid := range []wsmp.PSID{0x20, 0x82, 0x4080, wsmp.MaxPSID} {
			wsm, err := wsmp.AppendUnsecured(nil, psid, bytes.Repeat([]byte{0xAB}, n))
			testutil.OK(t, err)
			frames = append(frames, timed{start, wsm})
		}
	}
	file, path := pcapOf(t, frames...), filepath.Join(t.TempDir(), "ours.pcap")
	testutil.OK(t, os.WriteFile(path, file, 0o600))
	if n := agreeWithTshark(t, path); n < len(frames)/2 {
		t.Errorf("tshark read %d envelopes", n)
	}
}

func TestRealCapturesHoldWholeJ2735Messages(t *testing.T) {
	for name, want := range map[string]string{
		"cohda-rsu-rx-radiotap-fcs-bsm.pcap":     "map[0x20 unsecured 0014:300]",
		"cohda-rsu-tx-radiotap-spat.pcap":        "map[0x4060 unsecured 0013:300]",
		"rebuilt-commsignia-signed-bsm.pcap":     "map[0x20 signed 0014:300]",
		"rebuilt-commsignia-signed-map-tim.pcap": "map[0x204097 signed 0012:75 0x83 signed 001f:75]",
		"rebuilt-spat-bare-and-signed.pcap":      "map[0x82 none 0013:1 0x82 signed 0013:1]",
	} {
		path := testutil.SharedData(t, "captures", name)
		file, err := os.ReadFile(path)
		testutil.OK(t, err)
		kinds := map[string]int{}
		for _, l := range run(t, nil, file).lines {
			kinds[fmt.Sprint(l.PSID, " ", l.Envelope, " ", l.Content[:4])]++
		}
		if got := fmt.Sprint(kinds); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
		// A message states its own length, so a lost byte or a kept FCS would show.
		for i, p := range capturetest.Payloads(t, path) {
			stated := 3 + int(p[2])
			if p[2] >= 0x80 {
				stated = 4 + int(p[2]&0x3F)<<8 + int(p[3])
			}
			if len(p) != stated {
				t.Fatalf("%s: payload %d has %d bytes, and states %d", name, i+1, len(p), stated)
			}
		}
	}
	if n := len(capturetest.BSMs(t)); n != 600 {
		t.Errorf("%d BSMs", n)
	}
}
