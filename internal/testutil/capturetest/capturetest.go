// Package capturetest gives tests the messages in real captures.
package capturetest

import (
	"bytes"
	"errors"
	"io"
	"os"
	"testing"

	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/wsmp"
)

// Frames returns every frame of a whole capture.
func Frames(tb testing.TB, path string) []capture.Frame {
	tb.Helper()
	file, err := os.Open(path)
	testutil.OK(tb, err)
	defer file.Close()
	r, err := capture.NewReader(file)
	if err != nil {
		tb.Fatalf("%s: %v", path, err)
	}
	var frames []capture.Frame
	for {
		f, err := r.Next()
		if errors.Is(err, io.EOF) {
			return frames
		} else if err != nil {
			tb.Fatalf("%s: %v", path, err)
		}
		f.WSM, f.Source = bytes.Clone(f.WSM), bytes.Clone(f.Source)
		frames = append(frames, f)
	}
}

// Payloads returns what is inside the envelopes of a capture's WSMs.
func Payloads(tb testing.TB, path string) [][]byte {
	tb.Helper()
	var payloads [][]byte
	for _, f := range Frames(tb, path) {
		m, err := wsmp.Decode(f.WSM)
		if err != nil {
			tb.Fatalf("%s, packet %d: %v", path, f.Number, err)
		}
		_, payload, err := wsmp.Unwrap(m.Data)
		if err != nil {
			tb.Fatalf("%s, packet %d: %v", path, f.Number, err)
		}
		payloads = append(payloads, payload)
	}
	return payloads
}

// BSMs returns 600 real J2735 Basic Safety Messages: 300 heard by a Cohda unit,
// and 300 logged by a Commsignia one. Without the shared data the test skips.
func BSMs(tb testing.TB) [][]byte {
	tb.Helper()
	return append(
		Payloads(tb, testutil.SharedData(tb, "captures", "cohda-rsu-rx-radiotap-fcs-bsm.pcap")),
		Payloads(tb, testutil.SharedData(tb, "captures", "rebuilt-commsignia-signed-bsm.pcap"))...)
}
