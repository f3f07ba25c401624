package forwarddoor_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon/config"
	j2735 "github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

// otherSystem returns a radio with no daemon, on a unit's channel.
func otherSystem(t *testing.T, u *servicetest.Unit) radio.Radio {
	r, err := testutil.Must(config.Load(u.Path)).Radio.Open(hclog.NewNullLogger())
	testutil.OK(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

func TestRealRoadsideTrafficReachesAnApplicationByteForByte(t *testing.T) {
	captures := testutil.SharedData(t, "captures")
	app := newApplication(t, servicetest.Address(t))
	port, address := servicetest.Address(t), app.LocalAddr().String()
	const psids = `psids = ["0x82", "0x4060", "0x204097", "0x83"]`
	u := servicetest.NewFleet(t).Enrolled("car", block(port, "unverified {\n"+psids+"\n}", address))
	u.Start(client.Ready)
	roadside, kinds, delivered := otherSystem(t, u), map[byte]int{}, uint64(0)
	for _, keepEnvelope := range []bool{false, true} {
		for _, path := range testutil.Must(filepath.Glob(filepath.Join(captures, "*.pcap"))) {
			frames, payloads := capturetest.Frames(t, path), capturetest.Payloads(t, path)
			if strings.Contains(path, "bsm") { // not listed, so the next expect must not get it
				testutil.OK(t, roadside.Send(frames[0].WSM, 0))
				continue
			}
			for i, f := range frames {
				testutil.OK(t, roadside.Send(f.WSM, 0))
				want := payloads[i]
				if keepEnvelope {
					want = testutil.Must(wsmp.Decode(f.WSM)).Data
				}
				app.expect(want)
				kinds[payloads[i][1]]++
				delivered++
			}
		}
		if !keepEnvelope {
			u.Reconfigure(block(port, "unverified {\n"+psids+"\nkeep_envelope = true\n}", address))
			testutil.Await(t, "the reload", func() bool { return strings.Contains(u.Log(), "configuration reloaded") })
		}
	}
	if got := fmt.Sprint(kinds); got != "map[18:150 19:604 31:150]" { // MAP, SPaT and TIM, twice
		t.Errorf("messages by J2735 id: %s", got)
	}
	testutil.Await(t, "the counts", func() bool {
		return *u.Status().ImmediateForward == client.ImmediateForwardStatus{UnverifiedDelivered: delivered}
	})
}

func TestVerifiedAndUnverifiedTrafficStayApartAndFailedFramesGoNowhere(t *testing.T) {
	fleet, port := servicetest.NewFleet(t), servicetest.Address(t)
	trusting, wary := newApplication(t, servicetest.Address(t)), newApplication(t, servicetest.Address(t))
	u := fleet.Enrolled("car", block(port, fmt.Sprintf("unverified {\npsids = 130\ndeliver = %q\n}", wary.LocalAddr()), trusting.LocalAddr().String()))
	peer := fleet.Enrolled("peer", "")
	u.Start(client.Ready)
	peer.Start(client.Ready)
	stream := testutil.Must(u.App.Listen(t.Context(), client.Filter{Frames: true}))
	defer stream.Close()
	outsider := otherSystem(t, u)
	air := func(data ...[]byte) {
		testutil.OK(t, outsider.Send(testutil.Must((&wsmp.Message{PSID: 0x82, Data: slices.Concat(data...)}).AppendBinary(nil)), 0))
	}
	seal := func(payload []byte) {
		testutil.OK(t, testutil.Err(peer.App.Send(t.Context(), client.Outgoing{PSID: 0x82, Payload: payload})))
		trusting.expect(payload)
	}

	seal([]byte("\x00\x13\x05green"))
	var e client.Event
	for e.Type != client.MessageEvent {
		e = testutil.Must(stream.Next())
	}
	_, sealed, err := wsmp.Unwrap(testutil.Must(wsmp.Decode(e.Frame)).Data)
	testutil.OK(t, err)
	air(sealed)                                                     // a replay
	air(bytes.Replace(sealed, []byte("green"), []byte("amber"), 1)) // altered
	air(sealed[:len(sealed)-1])
	air(sealed, []byte{0})
	air([]byte{3, 0x81, 0, 0x40, 3, 0x80, byte(len(sealed))}, sealed, make([]byte, 86))
	air([]byte{3, 0x82}, make([]byte, 50)) // encrypted
	air([]byte("from another system"))
	wary.expect([]byte("from another system"))
	seal([]byte("next"))
	testutil.Await(t, "the counts", func() bool {
		return *u.Status().ImmediateForward == client.ImmediateForwardStatus{Delivered: 2, UnverifiedDelivered: 1}
	})

	u.Reconfigure(block(port, "", trusting.LocalAddr().String()))
	testutil.Await(t, "the end of its listener", func() bool { return u.Status().Listeners == 2 })
}

func TestAnUnverifiedBlockIsChecked(t *testing.T) {
	for body, words := range map[string]string{
		"unverified {}":                                              "list what the application needs",
		"unverified { psids = [] }":                                  "list what the application needs",
		`unverified { psids = ["0082"] }`:                            "0082",
		"deliver = []\nunverified { psids = 130 }":                   "Name the application's address",
		"unverified {\npsids = 130\ndeliver = []\n}":                 "Name the application's address",
		"unverified {\npsids = 130\nkeep_envelope = 7\n}":            "true or false",
		"unverified {\npsids = 130\ndeliver = \"localhost:1516\"\n}": "deliver to itself",
		"unverified { psids = 130 }\nunverified { psids = 131 }":     "Keep only one",
	} {
		path := filepath.Join(t.TempDir(), "obud.hcl")
		testutil.OK(t, os.WriteFile(path, []byte("radio \"udp\" {}\nimmediate_forward {\n"+body+"\n}\n"), 0o600))
		testutil.WantText(t, testutil.Err(config.Load(path)), words)
	}
}

func TestADatagramsBSMIsRotatedAfterAReload(t *testing.T) {
	fleet, port, app := servicetest.NewFleet(t), servicetest.Address(t), newApplication(t, servicetest.Address(t))
	u, peer := fleet.Enrolled("car", block(port, "")), fleet.Enrolled("peer", "")
	u.Start(client.Ready)
	peer.Start(client.Ready)
	stream := testutil.Must(peer.App.Listen(t.Context(), client.Filter{}))
	defer stream.Close()
	pass := func() *j2735.Core {
		app.send(port, carma, "0020", append([]byte{0, 20, 37}, make([]byte, 37)...))
		for {
			if e := testutil.Must(stream.Next()); e.Type == client.MessageEvent {
				return j2735.Parse(e.Payload)
			}
		}
	}
	kept := pass()
	u.Reconfigure("bsm_ids = \"rotate\"\n" + block(port, ""))
	testutil.Await(t, "the reload", func() bool { return strings.Contains(u.Log(), "configuration reloaded") })
	if rotated := pass(); kept.ID != 0 || rotated.ID == 0 {
		t.Errorf("got %v, and then %v", kept, rotated)
	}
}
