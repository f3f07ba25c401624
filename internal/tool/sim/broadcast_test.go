package sim

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

func TestAMessageReachesAnotherVehiclesApplication(t *testing.T) {
	simulateProfiles(t, func(r rig) {
		a, b := r.add(), r.add()
		own, in := r.listen(a, client.Filter{}), r.listen(b, client.Filter{})
		first, second := r.send(a, "brake"), r.send(a, "brake")
		got := in.take(client.MessageEvent)
		if len(got) != 2 || !first.Time.Equal(second.Time) || first.ID == second.ID {
			r.t.Fatalf("the same payload twice in one tick gave %+v", got)
		}
		if e := got[0]; string(e.Payload) != "brake" || e.PSID != bsm || !e.Verified || e.ID != first.ID || !e.Time.Equal(first.Time) || e.Frame != nil {
			r.t.Errorf("got %+v for %+v", e, first)
		}
		if heard := own.payloads(); heard != nil {
			r.t.Errorf("the sender's own application heard %q", heard)
		}
	})
}

func TestEveryFlippedBitOfAFrameIsDropped(t *testing.T) {
	simulateProfiles(t, func(r rig) {
		a, b := r.add(), r.add()
		wsm := r.frameOf(a, "a short payload")
		const psidAt = 2 // after the version and the TPID
		for bit := 8 * psidAt; bit < 8*len(wsm); bit++ {
			altered := slices.Clone(wsm)
			altered[bit/8] ^= 1 << (bit % 8)
			r.inject(altered)
			if n := b.Daemon.Status().Delivered; n > 0 {
				r.t.Fatalf("delivered with bit %d flipped", bit)
			}
		}
		r.expectFrame("delivered", wsm, b)
		r.expectFrame("replay", wsm, b)
		r.pass(3 * time.Second)
		r.expectFrame("stale", wsm, b)
	})
}

func TestNoHonestFrameIsLostAtMidnightWithClocksASecondApart(t *testing.T) {
	simulateProfiles(t, func(r rig) {
		r.pass(time.Until(start.Truncate(24 * time.Hour).Add(24*time.Hour - 13*time.Second)))
		a, b := r.add(), r.add()
		b.SetCoverage(false)
		b.Drift(time.Second)
		if apart := b.Clock.Now().Time.Sub(a.Clock.Now().Time); apart != time.Second {
			r.t.Fatalf("the clocks are %v apart", apart)
		}
		in := r.listen(a, client.Filter{})
		for range 260 { // across two step boundaries, and midnight between them
			r.expect("delivered", a, b)
			r.expect("delivered", b, a)
			r.pass(pseudonym.TickLength)
		}
		if got := in.take(client.PeriodEvent); len(got) != 1 || got[0].Time.Format(time.TimeOnly) != "00:00:00" {
			r.t.Errorf("the period events are %+v, want one at midnight", got)
		}
	})
}

// The radio's identifiers change when applications are told.
func TestNewKeysAreAnnouncedOnceAndBeforeTheirFirstFrame(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		in := r.listen(v, client.Filter{})
		expect := func(after string, want int) {
			r.t.Helper()
			if got := in.take(client.PeriodEvent); len(got) != want {
				r.t.Errorf("after %s the period events are %+v, want %d", after, got, want)
			}
		}
		r.pass(r.Params.Period)
		expect("a silent period", 1)

		r.revoke(v)
		ticket, err := r.Authority.Rejoin(r.t.Context(), v.Name)
		r.ok(err)
		for _, want := range []int{1, 0} { // repeating an enrolment changes no key
			r.ok(v.Enroll(r.t.Context(), ticket))
			r.send(v, "rejoined")
			expect("an enrolment", want)
		}

		v.SetCoverage(false)
		v.Drift(r.Params.Period) // a clock step, which fires no timer
		r.send(v, "first")
		expect("a period's first frame", 1)
		r.pass(2 * time.Second)
		r.send(v, "second")
		expect("its second", 0)
	})
}

func TestPayloadsOfEverySizeArriveWhole(t *testing.T) {
	simulate(t, Config{Medium: loopback.Config{MaxWSM: 2000}}, func(r rig) {
		a, b := r.add(), r.add()
		in := r.listen(b, client.Filter{})
		const limit = 2000 - 5 - 5 - 339 // less the WSMP header, the envelope and the trailer
		for _, size := range []int{0, 1, 127, 128, 255, 256, 257, 511, 1400, limit} {
			payload := strings.Repeat("\x00\x14\x00\x20\x03\x80\x88\xDC", size/8+1)[:size]
			r.send(a, payload)
			if got := in.payloads(); !slices.Equal(got, []string{payload}) {
				r.t.Errorf("%d bytes arrived as %q", size, got)
			}
		}
		_, err := a.App.Send(r.t.Context(), client.Outgoing{PSID: bsm, Payload: make([]byte, limit+1)})
		r.refused(err, client.TooLarge, fmt.Sprint("the limit is ", limit))
		_, err = a.App.Send(r.t.Context(), client.Outgoing{PSID: uint32(wsmp.MaxPSID), Payload: make([]byte, r.status(a).MaxPayload)})
		r.ok(err)
	})
}

func TestBadMessagesAreRefused(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a := r.add()
		for words, m := range map[string]client.Outgoing{
			"obud's own": {PSID: uint32(daemon.ControlPSID)}, "0p": {PSID: 0xE0000017}, "0 to 7": {PSID: bsm, Priority: 8},
		} {
			_, err := a.App.Send(r.t.Context(), m)
			r.refused(err, client.BadRequest, words)
		}
		a.Radio.SetProblem("unplugged")
		_, err := a.App.Send(r.t.Context(), client.Outgoing{PSID: bsm})
		r.refused(err, client.NotReady, "unplugged")
		if s := r.status(a); s.State != client.RadioDown || s.Sent != 0 || s.SendErrors != 1 {
			r.t.Errorf("got %+v", s)
		}
	})
}

func TestAnEchoIsDroppedQuietly(t *testing.T) {
	simulate(t, Config{Medium: loopback.Config{Echo: true}}, func(r rig) {
		a := r.add()
		r.expect("echo", a, a)
		if s := r.status(a).Reports; s != (client.ReportsStatus{}) {
			r.t.Errorf("the echo was reported: %+v", s)
		}
	})
}

func TestOtherSystemsTrafficGoesOnlyToThoseWhoAsk(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		b := r.add()
		strict, curious := r.listen(b, client.Filter{}), r.listen(b, client.Filter{Unverified: true})
		const spat = "\x00\x13\x01\xFF"
		for _, c := range []struct{ data, reason, envelope string }{
			{spat, "unsealed", "none"},
			{"\x03\x80\x04" + spat, "unsealed", "unsecured"},
			{"\x03\x81\x00\x40\x03\x80\x04" + spat + strings.Repeat("s", 86), "signed", "signed"},
			{"\x03\x82\x01\x01 ciphertext", "encrypted", ""},
		} {
			wsm, err := (&wsmp.Message{PSID: 0x82, Data: []byte(c.data)}).AppendBinary(nil)
			r.ok(err)
			r.expectFrame(c.reason, wsm, b)
			got := curious.take(client.MessageEvent)
			if c.envelope == "" && len(got) == 0 {
				continue
			}
			if len(got) != 1 || got[0].Verified || got[0].Envelope != c.envelope || string(got[0].Payload) != spat || got[0].ID != "" {
				r.t.Errorf("%s: got %+v", c.reason, got)
			}
		}
		r.expectFrame("malformed", []byte{3}, b)

		forged := r.frameOf(r.add(), "x")
		forged[len(forged)-3] ^= 1
		r.expectFrame("vno", forged, b)
		if got := append(strict.payloads(), curious.payloads()...); got != nil {
			r.t.Errorf("delivered %q", got)
		}
	})
}

func TestListenersGetWhatTheyAskFor(t *testing.T) {
	simulate(t, Config{Medium: loopback.Config{Range: 300}}, func(r rig) {
		a, b := r.add(), r.add()
		a.Radio.Move(100, 0)
		other, frames, plain := r.listen(b, client.Filter{PSIDs: []uint32{0x82}}), r.listen(b, client.Filter{PSIDs: []uint32{1, bsm}, Frames: true}), r.listen(b, client.Filter{})
		aired := r.record(func() { r.send(a, "x") })
		if got := frames.take(client.MessageEvent); len(got) != 1 || !bytes.Equal(got[0].Frame, aired[0].WSM) || got[0].RSSI == nil || *got[0].RSSI >= 0 {
			r.t.Errorf("with frames: %+v", got)
		}
		if got := plain.take(client.MessageEvent); len(got) != 1 || got[0].Frame != nil {
			r.t.Errorf("without frames: %+v", got)
		}
		if got := other.payloads(); got != nil {
			r.t.Errorf("on another PSID: %q", got)
		}
	})
}

func TestASlowApplicationLosesOnlyItsOwnMessages(t *testing.T) {
	simulate(t, Config{Params: shortWindow(pseudonym.Compact)}, func(r rig) {
		a, b := r.add(), r.add()
		quick := r.listen(b, client.Filter{})
		slow, err := b.App.Listen(r.t.Context(), client.Filter{})
		r.ok(err)
		defer slow.Close()
		const total = 12_000
		for i := range total {
			_, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: fmt.Append(nil, i)})
			r.ok(err)
			if i%500 == 0 {
				r.pass(0)
			}
		}
		if got := len(quick.payloads()); got != total {
			r.t.Errorf("the quick application got %d of %d", got, total)
		}
		var got, lost uint64
		for got+lost < total {
			e, err := slow.Next()
			r.ok(err)
			lost += e.Lost
			if e.Type == client.MessageEvent {
				got++
			}
		}
		if counted := r.status(b).Lost; lost == 0 || got+lost != total || counted != lost {
			r.t.Errorf("the slow application got %d and was told of %d lost; the daemon counted %d", got, lost, counted)
		}
	})
}
