package processes

import (
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/wsmp"
)

var payloadLine = regexp.MustCompile(`\nPayload=([0-9A-F]*)\n`)

// vendorUnits plays, in a namespace, a vendor's unit that takes Immediate Forward on
// port 1516, and another that forwards what it hears, whatever its PSID, to port 5398.
// That one leaves the IEEE 1609.2 envelope on if enveloped.
func vendorUnits(t *testing.T, ns *radiotest.Namespace, enveloped bool) {
	var conn *net.UDPConn
	ns.Do(func() {
		conn = testutil.Must(net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1516}))
	})
	t.Cleanup(func() { conn.Close() })
	go func() {
		for buf := make([]byte, 8192); ; {
			n, err := conn.Read(buf)
			if err != nil {
				return
			}
			payload := testutil.Must(hex.DecodeString(string(payloadLine.FindSubmatch(buf[:n])[1])))
			if enveloped {
				payload = append([]byte{0x03, 0x80, 0x82, byte(len(payload) >> 8), byte(len(payload))}, payload...)
			}
			_, _ = conn.WriteToUDPAddrPort(payload, netip.MustParseAddrPort("127.0.0.1:5398")) // the receiver may not run yet
		}
	}()
}

// startForward runs a unit with no coverage, which keeps the time that it got at enrolment.
func startForward(ns *radiotest.Namespace, u *Unit, listen string) {
	u.Radio = fmt.Sprintf(`radio "forward" {
		address = "127.0.0.1:1516"
		channel = 183
		listen  = %q
		receive = "payload"
		psid    = "0x20"
		pcap    = %q
	}`, listen, filepath.Join(u.Dir, "air.pcap"))
	ns.Do(u.Start)
}

func TestAUnitThatForwardsEveryPSIDToOnePort(t *testing.T) {
	t.Parallel()
	aa, ns := StartAuthority(t, lenient), radiotest.NewNamespace(t)
	vendorUnits(t, ns, false)
	b := aa.Enrol("b")
	aa.Enrol("revoked")
	aa.Run("vehicle", "revoke", "revoked")
	a := aa.Enrol("a") // only a has the blacklist entry
	b.Settings = "relay_budget = 0"
	startForward(ns, b, "127.0.0.1:5398")
	b.AwaitState(client.Ready)
	startForward(ns, a, "127.0.0.1:5399")
	a.AwaitState(client.Ready)

	inbox := b.Listen(client.Filter{Frames: true})
	testutil.Must(a.App.Send(t.Context(), client.Outgoing{PSID: 0x7F, Payload: []byte("not in the list")}))
	for _, psid := range []uint32{0x20, 0x27, 0x82, 0x83, 0x90, 0x406E, 0x204097} {
		sent := testutil.Must(a.App.Send(t.Context(), client.Outgoing{PSID: psid, Payload: []byte("hello")}))
		e := inbox.Next(client.MessageEvent)
		if m, err := wsmp.Decode(e.Frame); err != nil || e.ID != sent.ID || !e.Verified || e.PSID != psid || uint32(m.PSID) != psid {
			t.Fatalf("PSID %#x arrived as %+v", psid, e)
		}
	}
	s := b.Await("the relayed entry", func(s client.Status) bool { return s.Blacklist.Entries == 1 })
	if s.Dropped["vno"] != 1 {
		t.Errorf("dropped %v, want only the PSID that is not listed", s.Dropped)
	}

	// The size of a real roadside unit's MAP.
	_, err := a.App.Send(t.Context(), client.Outgoing{PSID: 0x204097, Payload: make([]byte, 1152)})
	testutil.WantText(t, err, "1152 bytes", "`max_wsm`", "--profile compact")
	if _, err := a.App.Send(t.Context(), client.Outgoing{PSID: 0x204097, Payload: make([]byte, 1400)}); err == nil || strings.Contains(err.Error(), "compact") {
		t.Errorf("for a payload that no profile fits: %v", err)
	}
}

func TestAUnitThatLeavesTheEnvelopeOn(t *testing.T) {
	t.Parallel()
	aa, ns := StartAuthority(t, lenient), radiotest.NewNamespace(t)
	vendorUnits(t, ns, true)
	a, b := aa.Enrol("a"), aa.Enrol("b")
	startForward(ns, a, "127.0.0.1:5399")
	startForward(ns, b, "127.0.0.1:5398")
	a.AwaitState(client.Ready)
	b.AwaitState(client.Ready)
	for range 20 {
		a.Send([]byte("\x00\x14 a BSM"))
	}
	b.Await("a warning that names receive", func(s client.Status) bool {
		return strings.Contains(strings.Join(s.Warnings, "\n"), `seems to forward "envelope"; change `+"`receive`")
	})
}

func TestARadioWhoseAddressComesLate(t *testing.T) {
	t.Parallel()
	u, ns := StartAuthority(t, lenient).Enrol("late"), radiotest.NewNamespace(t)
	startForward(ns, u, "192.0.2.1:5398")
	const problem = "192.0.2.1:5398: this machine has no such address"
	if s := u.AwaitState(client.RadioDown); !strings.Contains(s.Problem, problem) {
		t.Errorf("the problem is %q", s.Problem)
	}
	u.Daemon.AwaitLog(problem)
	ns.AddAddress("lo", "192.0.2.1/32")
	u.AwaitState(client.Ready)
	ns.Do(func() {
		conn := testutil.Must(net.Dial("udp4", "192.0.2.1:5398"))
		defer conn.Close()
		testutil.Must(conn.Write([]byte("\x00\x14")))
	})
	u.Await("the datagram", func(s client.Status) bool { return s.Received == 1 })
}
