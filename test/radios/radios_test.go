package radios

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/monitor"
	"github.com/v2vauth/obud/radio/ocb"
)

const (
	everyone = "\xFF\xFF\xFF\xFF\xFF\xFF"
	shared   = "\x02\x00\x00\x00\x88\xDC"
	epd      = "\x88\xDC"
	snap     = "\xAA\xAA\x03\x00\x00\x00\x88\xDC"
)

type mode struct {
	name  string
	start func(dsrc.Config) (radio.Radio, error)
	check func(dsrc.Config) error
}

var (
	ocbMode     = mode{"ocb", ocb.Open, ocb.Check}
	monitorMode = mode{"monitor", monitor.Open, monitor.Check}
)

// eachMode gives each mode new radios.
func eachMode(t *testing.T, domain string, test func(*testing.T, mode)) {
	for _, m := range []mode{ocbMode, monitorMode} {
		t.Run(m.name, func(t *testing.T) {
			plugIn(t, domain)
			test(t, m)
		})
	}
}

func on(name string) dsrc.Config {
	return dsrc.Config{Interface: name, Channel: 180, PowerDBm: 20, RateKbps: 6000}
}

func (m mode) open(t *testing.T, c dsrc.Config) radio.Radio {
	t.Helper()
	r, err := m.start(c)
	testutil.OK(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

func (m mode) openUp(t *testing.T, c dsrc.Config) radio.Radio {
	t.Helper()
	r := m.open(t, c)
	waitUp(t, r)
	return r
}

func waitUp(t *testing.T, r radio.Radio) {
	t.Helper()
	defer func() {
		if s := r.Status(); !s.Up {
			t.Log(s.Problem)
		}
	}()
	testutil.Await(t, "the radio is up", func() bool { return r.Status().Up })
}

func wantProblem(t *testing.T, r radio.Radio, want string) {
	t.Helper()
	if s := r.Status(); s.Up || !strings.Contains(s.Problem, want) {
		t.Errorf("got status %+v, want the problem %q", s, want)
	}
}

// introduce makes the shared address known to an OCB interface, which drops the
// first frame from any address. It uses frames that are not WSMP.
func introduce(t *testing.T, from mode, fromName, to string) {
	t.Helper()
	const other = "\x89\x47 is another protocol"
	frame := everyone + shared + other
	if from.name == "monitor" {
		frame = "\x00\x00\x08\x00\x00\x00\x00\x00" + "\x08\x00\x00\x00" + everyone + shared + everyone + "\x00\x00" + snap[:6] + other
	}
	out, in := openTap(t, fromName), openTap(t, to)
	testutil.Await(t, to+" hears "+fromName, func() bool {
		_, err := unix.Write(out.fd, []byte(frame))
		testutil.OK(t, err)
		return len(in.drain()) > 0
	})
}

func (m mode) pair(t *testing.T, withSNAP bool) (a, b radio.Radio) {
	x, y := on("wlan0"), on("wlan1")
	x.SNAP, y.SNAP = withSNAP, withSNAP
	a, b = m.openUp(t, x), m.openUp(t, y)
	m.introduceBoth(t)
	return a, b
}

func (m mode) introduceBoth(t *testing.T) {
	if m.name == "ocb" {
		introduce(t, m, "wlan0", "wlan1")
		introduce(t, m, "wlan1", "wlan0")
	}
}

func TestGuestConformance(t *testing.T) {
	eachMode(t, openDomain, func(t *testing.T, m mode) {
		for name, withSNAP := range map[string]bool{"EPD": false, "SNAP": true} {
			t.Run(name, func(t *testing.T) {
				radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) { return m.pair(t, withSNAP) })
			})
		}
	})
}

func TestGuestWhatGoesOnTheAir(t *testing.T) {
	eachMode(t, openDomain, func(t *testing.T, m mode) {
		air, wsm := tapAir(t), radiotest.WSM(t, []byte("hello"))
		for llc, kbps := range map[string]int{epd: 6000, snap: 4500} {
			c := on("wlan0")
			c.Channel, c.SNAP, c.RateKbps = 184, llc == snap, kbps
			r := m.openUp(t, c)
			for priority := range uint8(8) {
				testutil.OK(t, r.Send(wsm, priority))
				var frames []packet
				testutil.Await(t, "it is on the air", func() bool { frames = air.drain(); return len(frames) > 0 })
				radiotap, h := decode(t, frames[0])
				// The simulator names a rate as the kernel's 20 MHz table does: twice ours.
				if len(frames) != 1 || radiotap.ChannelFrequency != 5920 || int(radiotap.Rate)*500 != 2*kbps ||
					string(h.Address1) != everyone || string(h.Address2) != shared || string(h.Address3) != everyone || string(h.Payload) != llc+string(wsm) {
					t.Errorf("%d frames; at %v and %v, %+v", len(frames), radiotap.ChannelFrequency, radiotap.Rate, h)
				}
				hasPriority := h.Type == layers.Dot11TypeDataQOSData && h.QOS.TID == priority
				if hasPriority == radiotest.Warns(r, "whatever its priority") {
					t.Errorf("priority %d went out as %+v, with warnings %q", priority, h.QOS, r.Status().Warnings)
				}
			}
			if busy, total, ok := r.(radio.LoadMeter).ChannelTime(); ok {
				t.Errorf("the simulator measures no load, but got %v of %v", busy, total)
			}
			if s := r.Status(); s.Confirms || radiotest.Warns(r, "sequence numbers") != (m.name == "ocb") || radiotest.Warns(r, "IP address") {
				t.Errorf("status %+v", s)
			}
			r.Close()
		}
	})
}

func TestGuestModesHearEachOther(t *testing.T) {
	plugIn(t, openDomain)
	plain, injector := ocbMode.openUp(t, on("wlan0")), monitorMode.openUp(t, on("wlan1"))
	elsewhere := on("wlan2")
	elsewhere.Channel = 178
	stranger := monitorMode.openUp(t, elsewhere)
	introduce(t, monitorMode, "wlan1", "wlan0")
	plainIn, injectorIn := radiotest.Listen(t, plain), radiotest.Listen(t, injector)

	radiotest.Send(t, stranger, radiotest.WSM(t, []byte("on another channel")))
	for _, size := range []int{10, 1400, 2200} { // the last is too long for an 802.3 length
		wsm := radiotest.WSM(t, make([]byte, size))
		radiotest.Send(t, injector, wsm)
		if got := plainIn.Expect(wsm); got.HasRSSI {
			t.Errorf("OCB mode gives no signal strength, but got %d", got.RSSI)
		}
	}
	wsm := radiotest.WSM(t, []byte("back"))
	radiotest.Send(t, plain, wsm)
	// The simulator takes 50 dB from the sender's power.
	if got := injectorIn.Expect(wsm); !got.HasRSSI || got.RSSI != 20-50 {
		t.Errorf("got %+v, want -30 dBm", got.Reception)
	}
	quiet := on("wlan0")
	quiet.PowerDBm = 7
	plain.Close()
	radiotest.Send(t, ocbMode.openUp(t, quiet), wsm)
	if got := injectorIn.Expect(wsm); got.RSSI != 7-50 {
		t.Errorf("got %+v, want -43 dBm", got.Reception)
	}
}

func TestGuestPowerIsReadBack(t *testing.T) {
	eachMode(t, openDomain, func(t *testing.T, m mode) {
		in, wsm := radiotest.Listen(t, monitorMode.openUp(t, on("wlan1"))), radiotest.WSM(t, []byte("how loud"))
		for asked, want := range map[int]int{7: 7, 33: 30} { // 30 dBm is the limit in this domain
			c := on("wlan0")
			c.PowerDBm = asked
			r := m.openUp(t, c)
			if radiotest.Warns(r, fmt.Sprintf("sends at %d dBm, and power_dbm is %d", want, asked)) != (asked != want) || asked == want && radiotest.Warns(r, "power_dbm") {
				t.Errorf("asked for %d dBm; status %+v", asked, r.Status())
			}
			// The simulator takes its signal strength from a figure that Linux 6.1 holds
			// at 0 dBm for a monitor, so there only the kernel's report shows the power.
			radiotest.Send(t, r, wsm)
			if sent := in.Expect(wsm).RSSI + 50; m.name == "ocb" && sent != want {
				t.Errorf("asked for %d dBm, and sent at %d", asked, sent)
			}
			r.Close()
		}
	})
}

func TestGuestRandomSource(t *testing.T) {
	plugIn(t, openDomain)
	air, c := tapAir(t), on("wlan0")
	c.RandomSource = true
	r, in := monitorMode.openUp(t, c), radiotest.Listen(t, monitorMode.openUp(t, on("wlan1")))
	const frames = 200 // more than an OCB receiver has room for
	for i := range frames {
		wsm := radiotest.WSM(t, fmt.Append(nil, i))
		radiotest.Send(t, r, wsm)
		in.Expect(wsm)
	}
	sources := map[string]bool{}
	for _, p := range air.drain() {
		if _, h := decode(t, p); h.Address2[0]&3 == 2 {
			sources[h.Address2.String()] = true
		}
	}
	if len(sources) != frames || !radiotest.Warns(r, "random source address") {
		t.Errorf("%d local addresses in %d frames; status %+v", len(sources), frames, r.Status())
	}
}

func TestGuestPreset(t *testing.T) {
	eachMode(t, openDomain, func(t *testing.T, m mode) {
		preset := dsrc.Config{Interface: "wlan0", Preset: true, RateKbps: 6000}
		r := m.open(t, preset)
		wantProblem(t, r, "mode; set it up")
		if m.check(preset) == nil {
			t.Error("Check passes an interface that is not set up")
		}
		testutil.OK(t, m.check(on("wlan0")))
		if link, err := net.InterfaceByName("wlan0"); err != nil || link.Flags&net.FlagUp != 0 || link.MTU != 1500 {
			t.Errorf("the interface was changed: %+v, %v", link, err)
		}

		m.openUp(t, on("wlan0")).Close()
		peer, wsm := m.openUp(t, on("wlan1")), radiotest.WSM(t, []byte("preset"))
		waitUp(t, r)
		testutil.OK(t, m.check(preset))
		m.introduceBoth(t)
		radiotest.Send(t, r, wsm)
		radiotest.Listen(t, peer).Expect(wsm)
	})
}

func TestGuestOwnAddresses(t *testing.T) {
	plugIn(t, openDomain)
	command(t, "ip", "link", "set", "wlan0", "address", net.HardwareAddr(shared).String())
	command(t, "ip", "address", "add", "192.0.2.1/24", "dev", "wlan0")
	a, b := ocbMode.pair(t, false)
	wsm := radiotest.WSM(t, []byte("from what was its own address"))
	radiotest.Send(t, b, wsm)
	radiotest.Listen(t, a).Expect(wsm)
	if !radiotest.Warns(a, "has an IP address") {
		t.Errorf("status %+v", a.Status())
	}

	link, err := net.InterfaceByName("wlan1")
	testutil.OK(t, err)
	clash := dsrc.Config{Interface: "wlan1", Preset: true, RateKbps: 6000, Source: link.HardwareAddr}
	wantProblem(t, ocbMode.open(t, clash), "the kernel drops their frames")
}

func TestGuestForbiddenChannel(t *testing.T) {
	eachMode(t, worldDomain, func(t *testing.T, m mode) {
		const want = "the regulatory domain forbids a 10 MHz channel at 5900 MHz"
		wantProblem(t, m.open(t, on("wlan0")), want)
		if err := m.check(on("wlan0")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Check: %v", err)
		}
		wantProblem(t, m.open(t, on("hwsim0")), "not a wireless interface")
	})
}

// Beside another interface, the kernel would take each injected frame and discard it.
func TestGuestMonitorNeedsItsCardToItself(t *testing.T) {
	plugIn(t, openDomain)
	family, err := netlink.GenlFamilyGet("nl80211")
	testutil.OK(t, err)
	link, err := net.InterfaceByName("wlan0")
	testutil.OK(t, err)
	add := nl.NewNetlinkRequest(int(family.ID), unix.NLM_F_ACK)
	add.AddRawData(slices.Concat([]byte{unix.NL80211_CMD_NEW_INTERFACE, 1, 0, 0},
		nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(link.Index))).Serialize(),
		nl.NewRtAttr(unix.NL80211_ATTR_IFTYPE, nl.Uint32Attr(unix.NL80211_IFTYPE_OCB)).Serialize(),
		nl.NewRtAttr(unix.NL80211_ATTR_IFNAME, nl.ZeroTerminated("sibling")).Serialize()))
	_, err = add.Execute(unix.NETLINK_GENERIC, 0)
	testutil.OK(t, err)
	sibling := ocbMode.openUp(t, on("sibling"))
	wantProblem(t, monitorMode.open(t, on("wlan0")), "its card also runs sibling")
	sibling.Close()
	command(t, "ip", "link", "set", "sibling", "down")
	testutil.OK(t, monitorMode.check(on("wlan0")))
}

func TestGuestRecovers(t *testing.T) {
	eachMode(t, openDomain, func(t *testing.T, m mode) {
		a, b := m.pair(t, false)
		inA, inB, wsm := radiotest.Listen(t, a), radiotest.Listen(t, b), radiotest.WSM(t, []byte("again"))
		works := func() {
			t.Helper()
			waitUp(t, a)
			waitUp(t, b)
			m.introduceBoth(t)
			radiotest.Send(t, a, wsm)
			inB.Expect(wsm)
			radiotest.Send(t, b, wsm)
			inA.Expect(wsm)
		}

		command(t, "ip", "link", "set", "wlan0", "down")
		testutil.Await(t, "it is set up again", func() bool {
			c := on("wlan0")
			c.Preset = true
			return m.check(c) == nil
		})
		works()

		unplug(t)
		testutil.Await(t, "both are gone", func() bool {
			return strings.Contains(a.Status().Problem, "no interface wlan0") && strings.Contains(b.Status().Problem, "no interface wlan1")
		})
		if err := a.Send(wsm, 0); !errors.Is(err, radio.ErrDown) {
			t.Errorf("Send: %v", err)
		}
		used, since := testutil.CPUTime(t), time.Now()
		time.Sleep(2 * time.Second)
		if used, passed := testutil.CPUTime(t)-used, time.Since(since); used > passed/2 {
			t.Errorf("waiting for the radios took %v of CPU in %v", used, passed)
		}
		plugIn(t, openDomain)
		works()
	})
}
