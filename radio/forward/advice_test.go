package forward

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
)

func TestAdviceNamesTheLikelySetting(t *testing.T) {
	bare := []byte("\x00\x14\x25 a bare BSM")
	for _, c := range []struct {
		receive      Form
		datagram     []byte
		reason, want string
	}{
		{Payload, envelop(bare), "vno", "`receive` is \"payload\", but the unit seems to forward \"envelope\""},
		{Payload, radiotest.WSM(t, bare), "vno", `seems to forward "wsmp"`},
		{WSM, bare, "malformed", `seems to forward "payload"`},
		{Payload, bare, "vno", "`psid_ports`"},
		{Envelope, envelop(bare), "vno", "`other_psids`"},
		{WSM, radiotest.WSM(t, envelop(bare)), "vno", "`send` on the sending units"},
		{WSM, radiotest.WSM(t, bare), "signed", "turn off signing"},
		{Payload, bare, "too_large", "`max_wsm`"},
	} {
		u := newUnit(t, loopback)
		config := u.config()
		config.Receive = c.receive
		r := open(t, config)
		u.forward(r, 0, c.datagram)
		radiotest.Listen(t, r).Next()
		if got := r.(*forward).Advise(c.reason); !strings.Contains(got, c.want) {
			t.Errorf("receive %s, %X dropped as %s: got %q, want %q", formNames[c.receive], c.datagram, c.reason, got, c.want)
		}
	}
}

func TestListenAddressThatComesLate(t *testing.T) {
	t.Parallel()
	ns, wsm := radiotest.NewNamespace(t), radiotest.WSM(t, []byte("late"))
	var u fakeUnit
	var r radio.Radio
	listen := netip.MustParseAddrPort("192.0.2.1:5398")
	ns.Do(func() {
		u = newUnit(t, loopback)
		c := u.config()
		c.Listen = []Port{{Addr: listen}}
		r = open(t, c)
		testutil.WantText(t, c.Check(), "192.0.2.1:5398", "no such address")
	})
	if s := r.Status(); s.Up || !strings.Contains(s.Problem, "no such address") {
		t.Errorf("status %+v", s)
	}
	ns.AddAddress("lo", "192.0.2.1/32")
	testutil.Await(t, "the radio is up", func() bool { return r.Status().Up })
	testutil.Must(u.WriteToUDPAddrPort(wsm, listen))
	radiotest.Listen(t, r).Expect(wsm)
}
