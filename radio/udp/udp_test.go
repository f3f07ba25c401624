package udp_test

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/udp"
)

func open(tb testing.TB, c udp.Config) radio.Radio {
	tb.Helper()
	if err := c.Check(); err != nil {
		tb.Fatal(err)
	}
	r, err := udp.Open(c)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { r.Close() })
	return r
}

// plain opens an ordinary socket on 127.0.0.1. While it is open, its port is
// ours on the other loopback addresses too.
func plain(tb testing.TB) (conn *net.UDPConn, at func(ip string) netip.AddrPort) {
	tb.Helper()
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { conn.Close() })
	port := conn.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	return conn, func(ip string) netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr(ip), port) }
}

func peers(tb testing.TB) (a, b radio.Radio) {
	_, at := plain(tb)
	all := []netip.AddrPort{at("127.0.0.2"), at("127.0.0.3"), at("127.0.0.3")}
	return open(tb, udp.Config{Listen: all[0], Peers: all}), open(tb, udp.Config{Listen: all[1], Peers: all})
}

func TestConformanceOfPeers(t *testing.T) {
	radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) { return peers(t) })
}

func TestConformanceOfLoopbackGroups(t *testing.T) {
	for _, group := range []string{"127.255.255.255", "239.255.88.220"} {
		t.Run(group, func(t *testing.T) {
			radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) {
				_, at := plain(t)
				return open(t, udp.Config{Group: at(group)}), open(t, udp.Config{Group: at(group)})
			})
		})
	}
}

func TestWildcardHearsBothIPVersionsButNotItself(t *testing.T) {
	at := netip.MustParseAddrPort
	both, v4, v6 := []netip.AddrPort{at("127.0.0.1:4500"), at("[::1]:4500")}, at("127.0.0.1:4501"), at("[::1]:4502")
	ns, hosts := radiotest.NewNamespace(t), make([]*host, 3)
	for i, c := range []udp.Config{
		{Listen: at("[::]:4500"), Peers: append([]netip.AddrPort{v4, v6}, both...)},
		{Listen: v4, Peers: both[:1]},
		{Listen: v6, Peers: both[1:]},
	} {
		ns.Do(func() { hosts[i] = &host{ns, open(t, c)} })
	}
	in, hello := radiotest.Listen(t, hosts[0]), radiotest.WSM(t, []byte("hello"))
	radiotest.Send(t, hosts[0], hello)
	for i, h := range hosts[1:] {
		radiotest.Listen(t, h).Expect(hello)
		reply := radiotest.WSM(t, []byte{byte(i)})
		radiotest.Send(t, h, reply)
		in.Expect(reply)
	}
}

func TestDatagramsOnTheWire(t *testing.T) {
	conn, at := plain(t)
	r := open(t, udp.Config{Listen: at("127.0.0.2"), Peers: []netip.AddrPort{at("127.0.0.1")}})
	in, wsm := radiotest.Listen(t, r), radiotest.WSM(t, []byte("hi"))
	radiotest.Send(t, r, wsm)
	buf := make([]byte, 100)
	if n, err := conn.Read(buf); err != nil || string(buf[:n]) != "\x01\x03\x00\x20\x05\x03\x80\x02hi" {
		t.Fatalf("sent %X, %v", buf[:n], err)
	}
	huge := bytes.Repeat([]byte{7}, 9000)
	for _, tc := range [][2][]byte{{append([]byte{1}, wsm...), wsm}, {wsm, wsm}, {nil, nil}, {{1}, nil}, {huge, huge[:radio.MaxWSM]}} {
		if _, err := conn.WriteToUDPAddrPort(tc[0], at("127.0.0.2")); err != nil {
			t.Fatal(err)
		}
		if got := in.Next().Bytes; !bytes.Equal(got, tc[1]) {
			t.Errorf("%X arrived as %X", tc[0], got)
		}
	}
}

func TestPeerThatIsNotRunningHarmsNobody(t *testing.T) {
	_, at := plain(t)
	a := open(t, udp.Config{Listen: at("127.0.0.2"), Peers: []netip.AddrPort{at("127.0.0.3"), at("127.0.0.4")}})
	in, wsm := radiotest.Listen(t, open(t, udp.Config{Listen: at("127.0.0.4")})), radiotest.WSM(t, nil)
	for range 3 {
		radiotest.Send(t, a, wsm)
		in.Expect(wsm)
	}
}

func TestEveryFrameIsReceivedOrCountedAsAnOverrun(t *testing.T) {
	a, b := peers(t)
	const sent = 8000
	wsm, buf := radiotest.WSM(t, make([]byte, 2200)), make([]byte, radio.MaxWSM)
	for range sent {
		radiotest.Send(t, a, wsm)
	}
	testutil.Await(t, "overruns are counted", func() bool { return b.Status().Overruns > 0 })
	for received := uint64(0); received+b.Status().Overruns != sent; received++ {
		if _, err := b.Receive(buf); err != nil {
			t.Fatal(err)
		}
	}
	last := radiotest.WSM(t, []byte("last"))
	radiotest.Send(t, a, last)
	radiotest.Listen(t, b).Expect(last)
}

func TestReceiveDoesNotAllocate(t *testing.T) {
	a, b := peers(t)
	buf := make([]byte, radio.MaxWSM)
	for range 51 {
		radiotest.Send(t, a, []byte("frame"))
	}
	allocs := testing.AllocsPerRun(50, func() {
		if got, err := b.Receive(buf); err != nil || got.Len != 5 {
			t.Fatal(got, err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestOpenSaysWhatToChange(t *testing.T) {
	_, at := plain(t)
	for hint, c := range map[string]udp.Config{
		"choose another port":       {Listen: at("127.0.0.1")},
		"neither multicast nor the": {Group: at("127.0.0.2")},
		"need a listen address":     {Peers: []netip.AddrPort{at("127.0.0.2")}},
	} {
		if _, err := udp.Open(c); err == nil || !strings.Contains(err.Error(), hint) {
			t.Errorf("%+v: got %v, want %q", c, err, hint)
		}
	}
}

// host is a machine on a LAN of two.
type host struct {
	*radiotest.Namespace
	radio.Radio
}

func (h *host) Close() error { return h.Radio.Close() }

func (h *host) Receive(buf []byte) (got radio.Reception, err error) {
	h.Do(func() { got, err = h.Radio.Receive(buf) })
	return got, err
}

func plug(t *testing.T, a, b *host) {
	a.Veth("lan", b.Namespace, "lan")
	for i, h := range []*host{a, b} {
		addr := &netlink.Addr{IPNet: &net.IPNet{IP: net.IPv4(192, 0, 2, byte(i+1)), Mask: net.CIDRMask(24, 32)}}
		if err := h.AddrAdd(h.Link("lan"), addr); err != nil {
			t.Fatal(err)
		}
	}
}

func TestLANThatIsUnpluggedAndReplugged(t *testing.T) {
	at := netip.MustParseAddrPort
	for name, c := range map[string]udp.Config{
		"broadcast": {Group: at("192.0.2.255:4500")},
		"multicast": {Group: at("239.255.88.220:4500"), Interface: "lan"},
		"peers":     {Listen: at("0.0.0.0:4500"), Peers: []netip.AddrPort{at("192.0.2.1:4500"), at("192.0.2.2:4500")}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := &host{Namespace: radiotest.NewNamespace(t)}, &host{Namespace: radiotest.NewNamespace(t)}
			plug(t, a, b)
			for _, h := range []*host{a, b} {
				var err error
				if h.Do(func() { h.Radio, err = udp.Open(c) }); err != nil {
					t.Fatal(err)
				}
			}
			inA, inB := radiotest.Listen(t, a), radiotest.Listen(t, b)
			ping, pong := radiotest.WSM(t, []byte("ping")), radiotest.WSM(t, []byte("pong"))
			exchange := func() {
				testutil.Await(t, "both are up", func() bool {
					running := func(h *host) bool { return h.Link("lan").Attrs().OperState == netlink.OperUp && h.Status().Up }
					return running(a) && running(b)
				})
				for range 2 {
					radiotest.Send(t, a, ping)
					inB.Expect(ping)
					radiotest.Send(t, b, pong)
					inA.Expect(pong)
				}
			}
			exchange()
			if w := strings.Join(a.Status().Warnings, "\n"); !strings.Contains(w, "links this unit's frames") {
				t.Errorf("warnings: %s", w)
			}
			a.Delete("lan")
			if c.Interface != "" {
				testutil.Await(t, "both are down", func() bool { return !a.Status().Up && !b.Status().Up })
			}
			if err := a.Send(ping, 0); !errors.Is(err, radio.ErrDown) {
				t.Errorf("with no network: %v", err)
			}
			plug(t, a, b)
			exchange()
		})
	}
}

func BenchmarkSendAndReceive(b *testing.B) {
	from, to := peers(b)
	wsm, buf := radiotest.WSM(b, make([]byte, 535)), make([]byte, radio.MaxWSM)
	b.ReportAllocs()
	for b.Loop() {
		if err := from.Send(wsm, 0); err != nil {
			b.Fatal(err)
		}
		if got, err := to.Receive(buf); err != nil || got.Len != len(wsm) {
			b.Fatal(got, err)
		}
	}
}
