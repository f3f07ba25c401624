package main

import (
	"encoding/hex"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/clitest"
)

func TestHelpIsClean(t *testing.T) { clitest.CheckHelp(t, rootCommand()) }

func TestReportTakesALineFromListen(t *testing.T) {
	const id = "5f0c9a41d27be803"
	// No payload may choose the frame that is reported.
	for _, payload := range []string{"ice", "", "\xff", " frame 0bad: x", "14:02:11.3 0000000000000000 psid 0x20 verified frame 0bad: x"} {
		for _, frame := range [][]byte{nil, {0xAB, 0xCD}} {
			line := describeMessage(client.Event{Message: client.Message{ID: id, PSID: 32, Verified: true, Contested: true, Cluster: "frame", Payload: []byte(payload), Frame: frame}}, nil)
			wantID := id
			if frame != nil {
				wantID = ""
			}
			if gotID, gotFrame, err := cutLine(line+"\n", ""); gotID != wantID || gotFrame != hex.EncodeToString(frame) || err != nil {
				t.Errorf("%q gives %q, %q, %v", line, gotID, gotFrame, err)
			}
			_, _, err := cutLine(line+"\n"+line, "")
			testutil.WantText(t, err, "one message at a time")
		}
	}
}

func FuzzListenLine(f *testing.F) {
	f.Add([]byte(" frame 0bad: x"))
	f.Fuzz(func(t *testing.T, payload []byte) {
		line := describeMessage(client.Event{Message: client.Message{ID: "5f0c9a41d27be803", Verified: true, Payload: payload}}, nil)
		if id, frame, err := cutLine(line, ""); id != "5f0c9a41d27be803" || frame != "" || err != nil {
			t.Fatalf("%q gives %q, %q, %v", line, id, frame, err)
		}
	})
}
