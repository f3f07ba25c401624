package ethernet_test

import (
	"bytes"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/ethernet"
	"github.com/v2vauth/obud/radio/internal/sock"
)

func waitUp(t *testing.T, radios ...interface{ Status() radio.Status }) {
	t.Helper()
	for _, r := range radios {
		testutil.Await(t, "the link is up", func() bool { return r.Status().Up })
	}
}

func waitProblem(t *testing.T, r radio.Radio, problem string) {
	t.Helper()
	testutil.Await(t, "status says "+problem, func() bool { s := r.Status(); return !s.Up && strings.Contains(s.Problem, problem) })
	if err := r.Send(radiotest.WSM(t, nil), 0); !errors.Is(err, radio.ErrDown) || !strings.Contains(err.Error(), problem) {
		t.Errorf("Send: %v", err)
	}
}

// wired returns a radio on v0, and a raw socket on v1 at the other end.
func wired(t *testing.T, source net.HardwareAddr) (ns *radiotest.Namespace, r radio.Radio, wire *sock.Packet) {
	t.Parallel()
	ns = radiotest.NewNamespace(t)
	ns.Veth("v0", ns, "v1")
	var err error
	ns.Do(func() { wire, err = sock.OpenPacket(sock.PacketConfig{Interface: "v1", Protocol: 0x88DC}) })
	testutil.OK(t, err)
	t.Cleanup(func() { wire.Close() })
	r = open(t, ns, ethernet.Config{Interface: "v0", Source: source})
	waitUp(t, r, wire)
	return ns, r, wire
}

func header(source []byte, etherType ...byte) []byte {
	return slices.Concat(bytes.Repeat([]byte{0xFF}, 6), source, etherType)
}

func TestSentFrameNamesNoUnit(t *testing.T) {
	_, r, wire := wired(t, nil)
	wsm, buf := radiotest.WSM(t, []byte("hi")), make([]byte, 100)
	radiotest.Send(t, r, wsm)
	n, err := wire.Read(buf)
	if want := append(header([]byte{2, 0, 0, 0, 0x88, 0xDC}, 0x88, 0xDC), wsm...); err != nil || !bytes.Equal(buf[:n], want) {
		t.Errorf("sent %X, %v; want %X", buf[:n], err, want)
	}
}

func TestZeroAndOwnSourceAddressesAreHeardAcrossAnAddressChange(t *testing.T) {
	zero, changed := make(net.HardwareAddr, 6), net.HardwareAddr{2, 1, 2, 3, 4, 5}
	ns, r, wire := wired(t, zero)
	in := radiotest.Listen(t, r)
	for range 2 {
		for _, source := range []net.HardwareAddr{zero, changed, sock.SharedAddress()} {
			testutil.OK(t, wire.Write(header(source, 0x89, 0x47), radiotest.WSM(t, []byte("another EtherType"))))
			wsm := radiotest.WSM(t, source)
			testutil.OK(t, wire.Write(header(source, 0x88, 0xDC), wsm))
			in.Expect(wsm)
		}
		testutil.OK(t, ns.LinkSetHardwareAddr(ns.Link("v0"), changed))
	}
	if w := strings.Join(r.Status().Warnings, "\n"); !strings.Contains(w, "links this unit's frames") {
		t.Errorf("warnings: %s", w)
	}
}

func TestPaddingAndFCSLeaveThePayloadAlone(t *testing.T) {
	_, r, wire := wired(t, nil)
	in, head, short := radiotest.Listen(t, r), header(sock.SharedAddress(), 0x88, 0xDC), radiotest.WSM(t, []byte("hi"))
	for _, tail := range [][]byte{{0xDE, 0xAD, 0xBE, 0xEF}, make([]byte, 60-14-len(short))} {
		testutil.OK(t, wire.Write(head, short, tail))
		in.Expect(short)
	}
	for _, f := range capturetest.Frames(t, testutil.SharedData(t, "captures", "cohda-rsu-rx-radiotap-fcs-bsm.pcap")) {
		testutil.OK(t, wire.Write(head, f.WSM))
		in.Expect(f.WSM)
	}
}

func TestInterfaceThatIsLateGoesDownVanishesAndReturns(t *testing.T) {
	t.Parallel()
	ns := radiotest.NewNamespace(t)
	a, b := open(t, ns, ethernet.Config{Interface: "v0"}), open(t, ns, ethernet.Config{Interface: "v1"})
	in := radiotest.Listen(t, b)
	works := func(when string) {
		waitUp(t, a, b)
		wsm := radiotest.WSM(t, []byte(when))
		radiotest.Send(t, a, wsm)
		in.Expect(wsm)
	}
	waitProblem(t, b, "there is no interface v1")
	ns.Veth("v0", ns, "v1")
	works("after a late start")

	ns.SetUp("v1", false)
	waitProblem(t, b, "ip link set v1 up")
	waitProblem(t, a, "no carrier")
	ns.SetUp("v1", true)
	works("after being down")

	ns.Delete("v1")
	waitProblem(t, a, "there is no interface v0")
	waitProblem(t, b, "there is no interface v1")
	ns.Veth("v0", ns, "v1")
	works("with a new index")

	testutil.OK(t, ns.LinkSetMTU(ns.Link("v0"), 700))
	testutil.Await(t, "the limit follows the MTU", func() bool { return a.Status().MaxWSM == 700 })
}

func TestLinkThatIsNotEthernetIsRefused(t *testing.T) {
	t.Parallel()
	ns := radiotest.NewNamespace(t)
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		testutil.Missing(t, "/dev/net/tun")
	}
	c := ethernet.Config{Interface: "tun0"}
	ns.Do(func() {
		testutil.OK(t, netlink.LinkAdd(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tun0"}, Mode: unix.IFF_TUN}))
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), "does not carry Ethernet") {
			t.Errorf("Check: %v", err)
		}
		testutil.OK(t, ethernet.Config{Interface: "lo"}.Check())
	})
	waitProblem(t, open(t, ns, c), "does not carry Ethernet")
}
