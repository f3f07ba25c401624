package main

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// zeroBSM has id 00000001, and every other bit clear.
var zeroBSM = append([]byte{0, 20, 37, 0, 0, 0, 0, 0, 0x40}, make([]byte, 31)...)

func inspectOutput(t *testing.T, file []byte, args string) (string, error) {
	var out strings.Builder
	cmd := inspectCommand()
	cmd.SilenceErrors, cmd.SilenceUsage = true, true
	cmd.SetIn(bytes.NewReader(file))
	cmd.SetOut(&out)
	cmd.SetErr(&out)
	cmd.SetArgs(strings.Fields("- " + args))
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

// road is two seconds in which a sealed BSM takes 824 µs ten times a second, and a SPaT 312 µs once.
func road(t *testing.T) []byte {
	var file bytes.Buffer
	w, start := testutil.Must(capture.NewWriter(&file)), time.Date(2040, 6, 1, 12, 0, 0, 0, time.UTC)
	sealed := append(bytes.Clone(zeroBSM), make([]byte, 160+pseudonym.DefaultParams().Overhead())...)
	copy(sealed[len(sealed)-2:], "\xA3\xB2")
	for i := range 20 {
		testutil.OK(t, w.Write(start.Add(time.Duration(i)*100*time.Millisecond), capture.Received, testutil.Must(wsmp.AppendUnsecured(nil, 0x20, sealed))))
	}
	spat := testutil.Must(wsmp.AppendUnsecured(nil, 0x82, make([]byte, 158)))
	testutil.OK(t, w.Write(start.Add(2*time.Second), capture.Received, append(spat, "an FCS"...)))
	return file.Bytes()
}

func TestInspectSummarises(t *testing.T) {
	const table = `PSID  FRAMES  SEALED  BYTES  AIRTIME  LOAD
0x20  20      20      10980  16.5 ms  0.82%
0x82  1       0       168    0.3 ms   0.02%
all   21      20      11148  16.8 ms  0.84%

1 s FROM (UTC)       FRAMES  SEALED  BYTES  AIRTIME  LOAD
2040-06-01 12:00:00  10      10      5490   8.2 ms   0.82%
2040-06-01 12:00:01  10      10      5490   8.2 ms   0.82%
2040-06-01 12:00:02  1       0       168    0.3 ms   0.03%
packets: 21, WSMs: 21
`
	for args, want := range map[string]string{
		"--summary":                  table,
		"--summary --interval 500ms": "2040-06-01 12:00:01.500  5 ",
		"--summary --rate 3":         "0x20  20      20      10980  32.0 ms  1.60%",
		"--summary --json --interval 1m": `"interval_seconds":60,"intervals":[{"start":"2040-06-01T12:00:00Z","frames":21,"sealed":20,"bytes":11148,` +
			`"airtime_us":16792,"load":0.008396}],"packets":21,"undecodable":0}` + "\n",
		"--bsm":        "sealed: guarded, protocol 2; BSM id 00000001 count 0, second 0.000",
		"--bsm --json": `"bsm":{"type":"BSM","id":"00000001","count":0,`,
	} {
		if got, err := inspectOutput(t, road(t), args); err != nil || !strings.Contains(got, want) {
			t.Errorf("%s: got %v and\n%s\nwant\n%s", args, err, got, want)
		}
	}
	if got, _ := inspectOutput(t, road(t), "--json"); strings.Contains(got, "BSM") {
		t.Error("core fields that nobody asked for")
	}
	for args, words := range map[string]string{
		"--interval 1s": "add --summary", "--summary --bsm": "only one", "--summary --interval 0": "at least 1ms",
		"--summary --rate 6.1": "no rate", "--summary --rate -6": "no rate", "--summary --rate 134": "no rate", "--summary --rate NaN": "no rate",
	} {
		testutil.WantText(t, testutil.Err(inspectOutput(t, road(t), args)), words)
	}
}
