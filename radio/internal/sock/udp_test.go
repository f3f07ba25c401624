package sock

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
)

func TestAddressComesLateGoesAndReturns(t *testing.T) {
	for name, c := range map[string]struct{ listen, here, there string }{
		"IPv4":       {"192.0.2.1:5398", "192.0.2.1/24", "192.0.2.2/24"},
		"broadcast":  {"192.0.2.255:5398", "192.0.2.1/24", "192.0.2.2/24"},
		"IPv6":       {"[2001:db8::1]:5398", "2001:db8::1/64", "2001:db8::2/64"},
		"link-local": {"[fe80::1%lan]:5398", "fe80::1/64", "fe80::2/64"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			here, there, addr := radiotest.NewNamespace(t), radiotest.NewNamespace(t), netip.MustParseAddrPort(c.listen)
			var u, peer *UDP
			here.Do(func() { u = testutil.Must(ListenUDP(addr, false, nil)) })
			defer u.Close()
			there.Do(func() { peer = testutil.Must(ListenUDP(netip.MustParseAddrPort("[::]:0"), false, nil)) })
			defer peer.Close()
			for range 2 {
				testutil.Await(t, "the address is missed", func() bool {
					s := u.Status()
					return !s.Up && strings.Contains(s.Problem, c.listen+": this machine has no such address")
				})
				testutil.WantErr(t, u.Write([]byte("early"), nil, addr), radio.ErrDown)
				here.Do(func() { testutil.WantErr(t, CheckAddress(addr), errNoAddress) })

				here.Veth("lan", there, "lan")
				here.AddAddress("lan", c.here)
				there.AddAddress("lan", c.there)
				testutil.Await(t, "it is up", func() bool { return u.Status().Up })
				here.Do(func() { testutil.OK(t, CheckAddress(addr)) })
				to := netip.AddrPortFrom(addr.Addr().WithZone(""), addr.Port())
				testutil.OK(t, peer.Write([]byte("hello"), nil, to))
				buf := make([]byte, 10)
				if n, _, err := u.Read(buf); string(buf[:n]) != "hello" {
					t.Fatalf("read %q, %v", buf[:n], err)
				}
				here.Delete("lan")
			}
		})
	}
}

func TestEveryDatagramIsReadOrCounted(t *testing.T) {
	modern := socketDrops
	defer func() { socketDrops = modern }()
	for kernel, drops := range map[string]func(int) (uint32, error){
		"4.12 and later": modern, "older": func(int) (uint32, error) { return 0, unix.ENOPROTOOPT },
	} {
		socketDrops = drops
		u := testutil.Must(ListenUDP(netip.MustParseAddrPort("127.0.0.1:0"), false, nil))
		defer u.Close()
		testutil.OK(t, u.Control(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 64<<10) }))
		peer := testutil.Must(net.DialUDP("udp4", nil, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(u.Port())}))
		defer peer.Close()
		for range 200 {
			testutil.Must(peer.Write(make([]byte, 500)))
		}
		// A short datagram marks the end, once reading has made room for it.
		read := uint64(0)
		for buf := make([]byte, 600); ; read++ {
			if read == 50 {
				testutil.Must(peer.Write([]byte("end")))
			}
			n, from, err := u.Read(buf)
			if err != nil || from.String() != peer.LocalAddr().String() {
				t.Fatal(from, err)
			}
			if n == len("end") {
				break
			}
		}
		if lost := u.Status().Overruns; lost == 0 || read+lost != 200 {
			t.Errorf("Linux %s: %d read and %d counted as lost, of 200", kernel, read, lost)
		}
	}
}
