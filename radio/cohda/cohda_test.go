package cohda_test

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
)

const shared = "\x02\x00\x00\x00\x88\xDC"

func waitProblem(t *testing.T, r radio.Radio, want string) {
	t.Helper()
	testutil.Await(t, "the problem is: "+want, func() bool { s := r.Status(); return !s.Up && strings.Contains(s.Problem, want) })
}

func TestConformance(t *testing.T) {
	eachVersion(t, func(t *testing.T, v version) {
		radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) {
			x, y := newFake(t, v), newFake(t, v)
			x.change(func() { x.peer = y })
			y.change(func() { y.peer = x })
			c := usual()
			if v == v3 {
				c.API = v.name // or each pair would wait for the second form of probe
			}
			return x.open(c), y.open(c)
		})
	})
}

func TestProbesAndConfigures(t *testing.T) {
	t.Parallel()
	eachVersion(t, func(t *testing.T, v version) {
		f, c := newFake(t, v), usual()
		c.RadioB, c.Slot, c.Antenna, c.Channel, c.RateKbps = true, 1, 2, 184, 12000
		f.openUp(c)

		slot := make([]byte, v.slot)
		put16(slot, 0, 5920)
		copy(slot[2:], []byte{10, 2, 2, 0x9, 46, 0, 1, 256 - 65})
		if v == v6 {
			slot[10] = 256 - 85
		}
		for i, us := range []int{13, 58, 32, 120} {
			put16(slot, v.slotTime+2*i, us)
		}
		put16(slot, v.rts, 32767)
		put16(slot, v.retries, 7)
		put16(slot, v.retries+2, 4)
		for i, edca := range [][3]int{{2, 15, 1023}, {2, 3, 7}, {3, 7, 15}, {6, 15, 1023}, {9, 15, 1023}} {
			queue := slot[v.queues+i*v.queueSize:][:v.queueSize]
			queue[0], queue[v.queueSize/2-2] = byte(edca[0]), byte(edca[1])
			put16(queue, v.queueSize-4, edca[2])
		}
		copy(slot[v.filters:], "\xFF\xFF\xFF\xFF\xFF\xFF\x00\x00\xFF\xFF\xFF\xFF\xFF\xFF\x18\x00")
		le.PutUint32(slot[v.interval:], 50000)
		want := append(append([]byte{2, 0, 0, 0}, slot...), slot...)
		f.change(func() {
			if f.configured[0] != nil || !bytes.Equal(f.configured[1], want) {
				t.Errorf("radio A has %X\nradio B has %X\nwant only B %X", f.configured[0], f.configured[1], want)
			}
		})
	})
}

func TestWhatGoesOnTheAir(t *testing.T) {
	eachVersion(t, func(t *testing.T, v version) {
		for _, random := range []bool{false, true} {
			f, c := newFake(t, v), usual()
			c.API, c.RandomSource, c.SNAP = v.name, random, random
			r, wsm := f.openUp(c), radiotest.WSM(t, []byte("hello"))
			llc := map[bool]string{false: "\x88\xDC", true: "\xAA\xAA\x03\x00\x00\x00\x88\xDC"}[c.SNAP]
			const frames = 200
			sources, steps, last := map[string]bool{}, map[uint16]bool{}, uint16(0)
			for i := range frames {
				if err := r.Send(wsm, uint8(i%8)); err != nil {
					t.Fatal(err)
				}
				body := <-f.sent
				// Radio A, slot 0, default antenna, QPSK 1/2, 23 dBm, our sequence number, no expiry.
				if want := []byte{0, 0, 4, 0xA, 46, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0}; !bytes.HasPrefix(body, want) {
					t.Fatalf("TxPacket starts %X, want %X", body[:16], want)
				}
				var h layers.Dot11
				if err := h.DecodeFromBytes(withFCS(body[20:]), gopacket.NilDecodeFeedback); err != nil {
					t.Fatal(err)
				}
				if h.Type != layers.Dot11TypeDataQOSData || h.Flags != 0 || int(h.QOS.TID) != i%8 || h.QOS.AckPolicy != layers.Dot11AckPolicyNone ||
					h.Address1.String() != "ff:ff:ff:ff:ff:ff" || h.Address3.String() != "ff:ff:ff:ff:ff:ff" || h.Address2[0]&3 != 2 ||
					h.FragmentNumber != 0 || string(h.Payload) != llc+string(wsm) {
					t.Fatalf("frame %d is %+v", i, h)
				}
				sources[string(h.Address2)], steps[(h.SequenceNumber-last)%4096], last = true, true, h.SequenceNumber
			}
			if len(steps) < frames*3/4 {
				t.Errorf("sequence numbers move by only %d different steps in %d frames", len(steps), frames)
			}
			if random && len(sources) != frames || !random && (len(sources) != 1 || !sources[shared]) || radiotest.Warns(r, "random source") != random {
				t.Errorf("with RandomSource %v: %d addresses, warnings %q", random, len(sources), r.Status().Warnings)
			}
			testutil.Await(t, "all are confirmed", func() bool { return r.Status().Confirmed == frames })
		}
	})
}

func TestReceives(t *testing.T) {
	eachVersion(t, func(t *testing.T, v version) {
		f, c := newFake(t, v), usual()
		c.API = v.name
		in := radiotest.Listen(t, f.openUp(c))
		wsm, unwanted := radiotest.WSM(t, []byte("wanted")), airFrame(shared, "\x88\xDC", radiotest.WSM(t, []byte("unwanted")))

		badFCS, cut := v.rxPacket(0, 0, unwanted), v.rxPacket(0, 0, unwanted)
		badFCS[v.header+3] = 0
		for _, m := range [][]byte{
			badFCS, cut[:len(cut)-1], v.rxPacket(1, 0, unwanted), v.rxPacket(0, 1, unwanted),
			v.rxPacket(0, 0, airFrame(shared, "\x89\x47", wsm)), // GeoNetworking
			v.message(7, 0, 0, make([]byte, 324)),               // statistics
		} {
			f.deliver(m)
		}
		// Neither our own address nor zeros may be filtered, and the FCS must go.
		for _, frame := range [][]byte{
			airFrame(shared, "\x88\xDC", wsm),
			airFrame("\x00\x00\x00\x00\x00\x00", "\xAA\xAA\x03\x00\x00\x00\x88\xDC", wsm),
		} {
			f.deliver(append(v.rxPacket(0, 0, frame), 0, 0, 0)) // padded by the bus
			if got := in.Next(); !bytes.Equal(got.Bytes, wsm) || !got.HasRSSI || got.RSSI != -61 {
				t.Errorf("got %+v, want %X at -61 dBm", got, wsm)
			}
		}
		unmeasured := v.rxPacket(0, 0, airFrame(shared, "\x88\xDC", wsm))
		put16(unmeasured, v.header+4, -32768)
		put16(unmeasured, v.header+6, -32768)
		f.deliver(unmeasured)
		if got := in.Expect(wsm); got.HasRSSI {
			t.Errorf("both antennas are off, but got %+v", got)
		}
	})
}

func TestReceivesWhatARealCohdaHeard(t *testing.T) {
	file, err := os.Open(testutil.SharedData(t, "captures", "cohda-rsu-rx-radiotap-fcs-bsm.pcap"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	capture, err := pcapgo.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	f := newFake(t, v6)
	in := radiotest.Listen(t, f.openUp(usual()))
	for range 300 {
		packet, _, err := capture.ReadPacketData()
		if err != nil {
			t.Fatal(err)
		}
		f.deliver(v6.rxPacket(0, 0, packet[68:]))
		if got, want := in.Next().Bytes, packet[96:len(packet)-4]; !bytes.Equal(got, want) {
			t.Fatalf("got %X, want %X", got, want)
		}
	}
}

func TestLoadIsThatOfItsOwnRadioAndSlot(t *testing.T) {
	eachVersion(t, func(t *testing.T, v version) {
		f, c := newFake(t, v), usual()
		c.API, c.RadioB, c.Slot = v.name, true, 1
		meter := f.openUp(c).(radio.LoadMeter)
		if _, _, ok := meter.ChannelTime(); ok {
			t.Error("a load before any statistics")
		}
		f.deliver(v.statistics(0, [2]byte{255, 255}))
		f.deliver(v.statistics(1, [2]byte{0, 153}))
		f.deliver(v.statistics(0, [2]byte{255, 255}))
		testutil.Await(t, "a load of 0.6", func() bool {
			busy, total, ok := meter.ChannelTime()
			return ok && total > 20*time.Millisecond && (busy-total*6/10).Abs() < time.Microsecond
		})
	})
}

func TestUnknownAPIIsRefusedByName(t *testing.T) {
	for want, change := range map[string][2]uint16{"API 5.0": {5, 0}, "API 7.2": {7, 2}, "API 3.0 with a header of 12": {3, 0}} {
		v := v6
		v.major, v.minor = change[0], change[1]
		f := newFake(t, v)
		r := f.open(usual())
		waitProblem(t, r, want)
		if err := r.Send(radiotest.WSM(t, nil), 0); !errors.Is(err, radio.ErrDown) || !strings.Contains(err.Error(), want) {
			t.Errorf("Send: %v", err)
		}
		f.change(func() {
			if f.configs != 0 || len(f.sent) != 0 {
				t.Errorf("%s was sent more than a probe", want)
			}
		})
	}
}

func TestAnotherMinorVersionWorksWithAWarning(t *testing.T) {
	for minor, warned := range []bool{false, true} {
		v := v6
		v.minor = uint16(minor)
		r := newFake(t, v).openUp(usual())
		radiotest.Send(t, r, radiotest.WSM(t, nil)) // short enough to need padding
		testutil.Await(t, "the frame is confirmed", func() bool { return r.Status().Confirmed == 1 })
		if radiotest.Warns(r, "LLC API 6.1, and obud was written for 6.0") != warned {
			t.Errorf("API 6.%d: status %+v", minor, r.Status())
		}
	}
}

func TestSilentFirmwareIsNotUp(t *testing.T) {
	t.Parallel()
	for api, want := range map[string]string{"": "does not answer the version probe", "6.0": "does not confirm its channel"} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			f, c := newFake(t, v6), usual()
			f.change(func() { f.deaf = true })
			c.API = api
			r := f.open(c)
			waitProblem(t, r, want)
			f.change(func() { f.deaf = false })
			testutil.Await(t, "the radio is up", func() bool { return r.Status().Up })
		})
	}
}

func TestRefusedChannelIsNotUp(t *testing.T) {
	f := newFake(t, v6)
	f.change(func() { f.refusal = -766 })
	waitProblem(t, f.open(usual()), "refused to put radio A on 5900 MHz (status -766)")
}

func TestAnotherProgramRetunes(t *testing.T) {
	f := newFake(t, v6)
	r := f.openUp(usual())
	other := make([]byte, v6.config-v6.header)
	put16(other, 0, 1)
	put16(other, 4, 5860)
	f.deliver(v6.message(5, 1, 0, other))
	waitProblem(t, r, "another program is configuring it")
}

func TestCountsOnlyItsOwnTransmitEvents(t *testing.T) {
	eachVersion(t, func(t *testing.T, v version) {
		f, c := newFake(t, v), usual()
		c.API = v.name
		r, wsm := f.openUp(c), radiotest.WSM(t, nil)
		f.deliver(v.txEvent(1, 0, 0))
		f.change(func() { f.txStatus = -771 })
		radiotest.Send(t, r, wsm)
		testutil.Await(t, "the frame has failed", func() bool { return r.Status().Failed == 1 })
		if s := r.Status(); !s.Confirms || s.Confirmed != 0 || !radiotest.Warns(r, "queue was full") {
			t.Errorf("status %+v", s)
		}
		f.change(func() { f.txStatus = 0 })
		radiotest.Send(t, r, wsm)
		testutil.Await(t, "the next is confirmed", func() bool { return r.Status().Confirmed == 1 && !radiotest.Warns(r, "queue was full") })
	})
}

func TestFirmwareThatSwallowsFrames(t *testing.T) {
	t.Parallel()
	f := newFake(t, v6)
	r := f.openUp(usual())
	f.change(func() { f.noEvents = true })
	radiotest.Send(t, r, radiotest.WSM(t, nil))
	testutil.Await(t, "status warns", func() bool { return radiotest.Warns(r, "may not reach the air") })
	if s := r.Status(); s.Confirmed != 0 {
		t.Errorf("status %+v", s)
	}
}

func TestRadioThatNobodyConfigured(t *testing.T) {
	eachVersion(t, func(t *testing.T, v version) {
		f, c := newFake(t, v), usual()
		c.API, c.Preset = v.name, true
		r := f.openUp(c)
		radiotest.Send(t, r, radiotest.WSM(t, nil))
		waitProblem(t, r, "has no channel")
		if power := int16(get16(<-f.sent, 4)); power != -32767 {
			t.Errorf("sent at power %d, not at the radio's default", power)
		}
		f.change(func() {
			if s := r.Status(); s.Confirmed != 0 || s.Failed != 1 || f.probes+f.configs != 0 {
				t.Errorf("status %+v after %d probes and %d configurations", s, f.probes, f.configs)
			}
		})
	})
}

func TestRecovers(t *testing.T) {
	t.Parallel()
	f := newFake(t, v6)
	r, wsm := f.openUp(usual()), radiotest.WSM(t, []byte("again"))
	in := radiotest.Listen(t, r)
	for _, c := range []struct {
		fault string
		cause func()
	}{
		{"down", func() {
			f.ns.SetUp("cw-llc0", false)
			waitProblem(t, r, "is down")
			f.ns.SetUp("cw-llc0", true)
		}},
		{"gone", func() {
			f.device.Remove()
			waitProblem(t, r, "there is no interface cw-llc0")
			if err := r.Send(wsm, 0); !errors.Is(err, radio.ErrDown) {
				t.Errorf("Send: %v", err)
			}
			f.plug()
		}},
		{"firmware reset", func() {
			f.change(func() { f.configured[0] = nil })
			radiotest.Send(t, r, wsm)
		}},
		{"firmware fault", func() {
			f.change(func() { f.configured[0] = nil })
			f.deliver(v6.message(17, 0, -13089, nil))
		}},
	} {
		c.cause()
		testutil.Await(t, "it is configured and up after: "+c.fault, func() (ready bool) {
			f.change(func() { ready = f.configured[0] != nil })
			return ready && r.Status().Up
		})
		confirmed := r.Status().Confirmed
		radiotest.Send(t, r, wsm)
		f.deliver(v6.rxPacket(0, 0, airFrame(shared, "\x88\xDC", wsm)))
		in.Expect(wsm)
		testutil.Await(t, "the frame is confirmed", func() bool { return r.Status().Confirmed == confirmed+1 })
	}
}

func TestRefusesOtherLinks(t *testing.T) {
	t.Parallel()
	f, c := newFake(t, v6), usual()
	c.Interface = "lo"
	waitProblem(t, f.open(c), "does not carry LLC messages (its link type is 772); choose cw-llc0, cw-llc1 or cw-llc")
	f.ns.Do(func() {
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), "does not carry LLC messages") {
			t.Errorf("Check: %v", err)
		}
		if err := usual().Check(); err != nil {
			t.Errorf("Check: %v", err)
		}
	})

	// Ethernet takes the probe, and nothing answers.
	f.ns.Veth("v0", f.ns, "v1")
	c.Interface = "v0"
	waitProblem(t, f.open(c), "does not answer the version probe; check that this is the LLC interface")
}
