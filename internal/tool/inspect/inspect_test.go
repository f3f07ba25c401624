package inspect

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/testutil"
)

var start = time.Date(2040, 6, 1, 12, 0, 0, 0, time.UTC)

type timed struct {
	at  time.Time
	wsm []byte
}

func pcapOf(t *testing.T, frames ...timed) []byte {
	var file bytes.Buffer
	w, err := capture.NewWriter(&file)
	testutil.OK(t, err)
	for _, f := range frames {
		testutil.OK(t, w.Write(f.at, capture.Received, f.wsm))
	}
	return file.Bytes()
}

type result struct {
	Summary
	lines    []Line
	warnings []string
}

func run(t *testing.T, unit *Unit, file []byte) (r result) {
	t.Helper()
	var err error
	r.Summary, err = Inspector{
		Unit: unit,
		Show: func(l Line) error { r.lines = append(r.lines, l); return nil },
		Warn: func(w string) { r.warnings = append(r.warnings, w) },
	}.Run(bytes.NewReader(file))
	testutil.OK(t, err)
	return r
}

func TestOneMessageInEachEnvelopeThenDamageThenACut(t *testing.T) {
	var frames []timed
	for _, wsm := range []string{
		"\x03\x00\x80\x02\x02\x00\x13",
		"\x03\x00\x80\x02\x05\x03\x80\x02\x00\x13",
		"\x0B\x01\x04\x01\x80\x00\x80\x02\x09\x03\x81\x00\x40\x03\x80\x02\x00\x13",
		"\x02\x80\x02\x80\x00\x03\x03\x82\x01",
		"\x03\x00\x80\x02\x7F",
		"\x03\x00\x80\x02\x00",
		"\x03\x00\x80\x02\x00",
	} {
		frames = append(frames, timed{start, []byte(wsm)})
	}
	file := pcapOf(t, frames...)
	got := run(t, nil, file[:len(file)-1])
	want := []string{
		`"version":3,"psid":130,"length":2,"envelope":"none","content_hex":"0013"}`,
		`"version":3,"psid":130,"length":5,"envelope":"unsecured","content_hex":"0013"}`,
		`"version":3,"psid":130,"length":9,"envelope":"signed","power":0,"content_hex":"0013"}`,
		`"version":2,"psid":130,"length":3,"envelope":"encrypted"}`,
		`{"frame":6,"time":"2040-06-01T12:00:00Z","source":"02:00:00:00:00:02","version":3,"psid":130,"length":0,"envelope":"none"}`,
	}
	if len(got.lines) != len(want) || got.Packets != 6 || got.Undecodable != 1 {
		t.Fatalf("%+v", got)
	}
	for i, l := range got.lines {
		if line, err := json.Marshal(l); err != nil || !strings.HasSuffix(string(line), want[i]) {
			t.Errorf("got %s, %v; want %s", line, err, want[i])
		}
	}
	if w := got.warnings; len(w) != 2 || !strings.HasPrefix(w[0], "frame 5: malformed") || !strings.Contains(w[1], "cut off after 6 whole packets") {
		t.Errorf("warnings: %q", w)
	}
}
