package forward

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

// A fakeUnit takes Immediate Forward datagrams. It shares no code with the driver.
type fakeUnit struct {
	*net.UDPConn
	t *testing.T
}

func newUnit(t *testing.T, at netip.AddrPort) fakeUnit {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	if err := conn.SetReadBuffer(1 << 20); err != nil {
		t.Fatal(err)
	}
	return fakeUnit{conn, t}
}

func (u fakeUnit) config() Config {
	return Config{Address: u.LocalAddr().(*net.UDPAddr).AddrPort(), Send: Payload, Channel: "183", MaxWSM: 1400, Listen: []Port{{Addr: loopback}}}
}

// next returns "" once the unit is closed.
func (u fakeUnit) next() string {
	buf := make([]byte, 8192)
	n, _ := u.Read(buf)
	return string(buf[:n])
}

func (u fakeUnit) forward(to radio.Radio, port int, datagram []byte) {
	at := netip.AddrPortFrom(loopback.Addr(), to.(*forward).listeners[port].socket.Port())
	if _, err := u.WriteToUDPAddrPort(datagram, at); err != nil && !errors.Is(err, net.ErrClosed) && at.Port() != 0 {
		u.t.Error(err)
	}
}

var twelveLines = regexp.MustCompile(`^Version=0\.7\nType=\w+\nPSID=0x([0-9A-F]+)\nPriority=[0-7]\nTxMode=CONT\nTxChannel=183\nTxInterval=0\n` +
	`DeliveryStart=\nDeliveryStop=\nSignature=False\nEncryption=False\nPayload=([0-9A-F]*)\n$`)

// onWire is the p-encoding of each PSID that the conformance test uses.
var onWire = map[wsmp.PSID]string{
	0x20: "20", 0x7F: "7F", 0x80: "8000", 0x405A: "BFDA", 0x4080: "C00000", 0x20407F: "DFFFFF", 0x204097: "E0000017", 0x1020407F: "EFFFFFFF",
}

func envelop(payload []byte) []byte {
	length := []byte{byte(len(payload))}
	if n := len(payload); n > 255 {
		length = []byte{0x82, byte(n >> 8), byte(n)}
	} else if n > 127 {
		length = []byte{0x81, byte(n)}
	}
	return slices.Concat([]byte{3, 0x80}, length, payload)
}

// relay plays this unit, the air and the receiving unit.
func (u fakeUnit) relay(c Config, to radio.Radio) {
	for text := u.next(); text != ""; text = u.next() {
		fields := twelveLines.FindStringSubmatch(text)
		if fields == nil {
			u.t.Errorf("not an Immediate Forward datagram: %q", text)
			continue
		}
		psid, _ := hex.DecodeString(fields[1])
		given, _ := hex.DecodeString(fields[2])
		data := given
		if c.Send == Payload {
			data = envelop(given)
		}
		port := slices.IndexFunc(c.Listen, func(p Port) bool { return onWire[p.PSID] == fields[1] })
		switch c.Receive {
		case WSM: // with the three usual elements, and an FCS
			length := []byte{byte(len(data))}
			if len(data) > 127 {
				length = []byte{0x80 | byte(len(data)>>8), byte(len(data))}
			}
			u.forward(to, 0, slices.Concat([]byte("\x0B\x03\x0F\x01\xB7\x10\x01\x0C\x04\x01\x97\x00"), psid, length, data, []byte("FCS.")))
		case Envelope:
			u.forward(to, port, data)
		case Payload:
			u.forward(to, port, given)
		}
	}
}

func open(t *testing.T, c Config) radio.Radio {
	t.Helper()
	r, err := Open(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	return r
}

func TestConformance(t *testing.T) {
	for name, forms := range map[string][2]Form{
		"payload out, WSM in": {Payload, WSM}, "envelope out, WSM in": {Envelope, WSM},
		"envelopes": {Envelope, Envelope}, "payloads": {Payload, Payload},
	} {
		t.Run(name, func(t *testing.T) {
			radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) {
				x, y := newUnit(t, loopback), newUnit(t, loopback)
				c := x.config()
				c.Send, c.Receive = forms[0], forms[1]
				if c.Receive != WSM {
					c.Listen = nil
					for psid := range onWire {
						c.Listen = append(c.Listen, Port{loopback, psid})
					}
				}
				other := c
				other.Address = y.config().Address
				a, b = open(t, c), open(t, other)
				go x.relay(c, b)
				go y.relay(c, a)
				return a, b
			})
		})
	}
}

func TestWhatTheUnitIsGiven(t *testing.T) {
	u := newUnit(t, loopback)
	c := u.config()
	c.Alternate, c.Channel = true, "CCH"
	r := open(t, c)
	if err := r.Send([]byte("\x03\x00\x80\x02\x05\x03\x80\x02\x00\x13"), 3); err != nil {
		t.Fatal(err)
	}
	const want = "Version=0.7\nType=SPAT\nPSID=0x8002\nPriority=3\nTxMode=ALT\nTxChannel=CCH\nTxInterval=0\n" +
		"DeliveryStart=\nDeliveryStop=\nSignature=False\nEncryption=False\nPayload=0013\n"
	if got := u.next(); got != want {
		t.Errorf("got  %q\nwant %q", got, want)
	}
	// The unit took it and may have discarded it.
	if s := r.Status(); s.Confirms || s.Confirmed != 0 || !radiotest.Warns(r, "cannot tell whether frames reach the air") || !radiotest.Warns(r, "link this unit's frames") {
		t.Errorf("status %+v", s)
	}
	if err := r.Send([]byte("\x03\x00\x20\x02\x00\x14"), 0); err == nil || !strings.Contains(err.Error(), `send = "envelope"`) {
		t.Errorf("a WSM with no envelope: %v", err)
	}
}

func TestNeverGuessesTheForm(t *testing.T) {
	u := newUnit(t, loopback)
	c := u.config()
	c.Receive, c.Listen[0].PSID = Payload, 0x20
	r := open(t, c)
	in := radiotest.Listen(t, r)
	for _, payload := range [][]byte{radiotest.WSM(t, []byte("inner")), envelop([]byte("inner")), []byte("\x00\x14\x00\x20\x88\xDC"), {}} {
		u.forward(r, 0, payload)
		in.Expect(radiotest.WSM(t, payload))
	}
	u.forward(r, 0, make([]byte, 4000))
	if got := in.Next(); got.Len != 0 {
		t.Errorf("a payload too long for a WSM came as %d bytes", got.Len)
	}
	if !radiotest.Warns(r, "only PSID 0x20 can be received") {
		t.Errorf("status %+v", r.Status())
	}
}

func TestWarnsOfTheWrongForm(t *testing.T) {
	for form, right := range map[Form][]byte{WSM: radiotest.WSM(t, nil), Envelope: envelop(nil)} {
		u := newUnit(t, loopback)
		c := u.config()
		c.Receive = form
		r := open(t, c)
		in := radiotest.Listen(t, r)
		for i := range maxMisfits + 2 {
			if warned := radiotest.Warns(r, "not of the configured form"); warned != (i == maxMisfits) {
				t.Errorf("form %d, after %d datagrams: warned is %v", form, i, warned)
			}
			datagram := []byte("\x00\x14\x25 a bare BSM")
			if i >= maxMisfits {
				datagram = right
			}
			u.forward(r, 0, datagram)
			in.Next()
		}
	}
}

func TestUnitThatIsNotListening(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"127.0.0.1:1516", "[::1]:1516"} {
		t.Run(address, func(t *testing.T) {
			t.Parallel()
			ns, wsm := radiotest.NewNamespace(t), radiotest.WSM(t, []byte{1})
			c := Config{Address: netip.MustParseAddrPort(address), Send: Payload, Channel: "183", MaxWSM: 1400, Listen: []Port{{Addr: loopback}}}
			var r radio.Radio
			ns.Do(func() { r = open(t, c) })
			testutil.Await(t, "status says so", func() bool {
				radiotest.Send(t, r, wsm)
				s := r.Status()
				return !s.Up && strings.Contains(s.Problem, "nothing listens on "+address)
			})
			// The error that this one leaves on the socket must not cost the next.
			radiotest.Send(t, r, wsm)
			var u fakeUnit
			ns.Do(func() { u = newUnit(t, c.Address) })
			radiotest.Send(t, r, radiotest.WSM(t, []byte{2}))
			for got := u.next(); !strings.HasSuffix(got, "Payload=02\n"); got = u.next() {
				t.Logf("still on its way: %q", got)
			}
			testutil.Await(t, "the radio is up", func() bool { return r.Status().Up })
		})
	}
}

func TestCableIsPulledAndReturned(t *testing.T) {
	t.Parallel()
	here, there := radiotest.NewNamespace(t), radiotest.NewNamespace(t)
	plug := func() {
		here.Veth("v0", there, "v0")
		for i, ns := range []*radiotest.Namespace{here, there} {
			if err := ns.AddrAdd(ns.Link("v0"), &netlink.Addr{IPNet: &net.IPNet{IP: net.IPv4(192, 0, 2, byte(1+i)), Mask: net.CIDRMask(24, 32)}}); err != nil {
				t.Fatal(err)
			}
		}
	}
	plug()
	c := Config{
		Address: netip.MustParseAddrPort("192.0.2.2:1516"), Send: Payload, Channel: "183", MaxWSM: 1400,
		Listen: []Port{{Addr: netip.MustParseAddrPort("0.0.0.0:5398")}},
	}
	var r radio.Radio
	var u fakeUnit
	here.Do(func() { r = open(t, c) })
	there.Do(func() { u = newUnit(t, netip.MustParseAddrPort("0.0.0.0:1516")) })
	in, wsm := radiotest.Listen(t, r), radiotest.WSM(t, []byte{1})

	here.Delete("v0")
	if err := r.Send(wsm, 0); !errors.Is(err, radio.ErrDown) || !strings.Contains(r.Status().Problem, "cannot reach the unit at 192.0.2.2:1516") {
		t.Errorf("Send: %v; status %+v", err, r.Status())
	}
	here.Do(func() {
		if err := c.Check(); err == nil {
			t.Error("Check found a route")
		}
	})

	plug()
	testutil.Await(t, "the radio is up", func() bool { return r.Status().Up })
	radiotest.Send(t, r, wsm)
	if got := u.next(); !twelveLines.MatchString(got) {
		t.Errorf("the unit got %q", got)
	}
	if _, err := u.WriteToUDPAddrPort(wsm, netip.MustParseAddrPort("192.0.2.1:5398")); err != nil {
		t.Fatal(err)
	}
	in.Expect(wsm)
}

func TestPortInUse(t *testing.T) {
	c := newUnit(t, loopback).config()
	c.Listen = append(c.Listen, Port{Addr: c.Address})
	if _, err := Open(c); err == nil || !strings.Contains(err.Error(), "choose another port") {
		t.Errorf("got %v", err)
	}
}

// Whatever a datagram holds, it comes out whole in a WSM on the port's PSID.
func FuzzRebuild(f *testing.F) {
	f.Add([]byte("\x00\x14\x25"))
	f.Add(envelop(make([]byte, 2295)))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		for form, want := range map[Form][]byte{Envelope: datagram, Payload: envelop(datagram)} {
			l, buf := listener{form: form, psid: 0x405A, datagram: datagram}, make([]byte, radio.MaxWSM)
			n := l.rebuild(buf)
			if n == 0 && 6+len(want) > radio.MaxWSM {
				continue
			}
			if m, err := wsmp.Decode(buf[:n]); err != nil || m.PSID != 0x405A || !bytes.Equal(m.Data, want) {
				t.Fatalf("form %d: %X became %X (%v)", form, datagram, buf[:n], err)
			}
		}
	})
}
