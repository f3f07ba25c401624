package udp_test

import (
	"net/netip"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/udp"
)

func TestNetworkThatComesLate(t *testing.T) {
	at := netip.MustParseAddrPort
	peers := []netip.AddrPort{at("192.0.2.1:4500"), at("192.0.2.2:4500")}
	for name, configs := range map[string][2]udp.Config{
		"broadcast": {{Group: at("192.0.2.255:4500")}, {Group: at("192.0.2.255:4500")}},
		"multicast": {{Group: at("239.255.88.220:4500"), Interface: "lan"}, {Group: at("239.255.88.220:4500"), Interface: "lan"}},
		"peers":     {{Listen: peers[0], Peers: peers}, {Listen: peers[1], Peers: peers}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := &host{Namespace: radiotest.NewNamespace(t)}, &host{Namespace: radiotest.NewNamespace(t)}
			ping, pong := radiotest.WSM(t, []byte("ping")), radiotest.WSM(t, []byte("pong"))
			for i, h := range []*host{a, b} {
				h.Do(func() {
					h.Radio = testutil.Must(udp.Open(configs[i]))
					if s := h.Status(); s.Up || s.Problem == "" || configs[i].Check() == nil {
						t.Errorf("with no network: %+v; Check says %v", s, configs[i].Check())
					}
				})
				testutil.WantErr(t, h.Send(ping, 0), radio.ErrDown)
			}
			inA, inB := radiotest.Listen(t, a), radiotest.Listen(t, b)
			plug(t, a, b)
			testutil.Await(t, "both are up", func() bool { return a.Status().Up && b.Status().Up })
			radiotest.Send(t, a, ping)
			inB.Expect(ping)
			radiotest.Send(t, b, pong)
			inA.Expect(pong)

			if name != "peers" {
				a.DropOutgoing("lan")
				testutil.WantText(t, a.Send(ping, 0), "queue is full")
			}
		})
	}
}
