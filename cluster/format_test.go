package cluster

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

// sampleMember holds two deals and a notice of dissolution.
func sampleMember() *Member {
	c := testCharter(2, 3, time.Second)
	m := testutil.Must(NewMember(testConfig(1), testutil.Must(testutil.Must(testDealer().Deal(c, 0, c.First)).Grant(1, tickAt(epoch)))))
	if m.Install(testutil.Must(testutil.Must(testDealer().Deal(c, 1, c.First+1)).Grant(1, tickAt(epoch)))) != nil ||
		!testutil.Must(m.Notify(testDealer().Dissolve(c.ID, c.First+2))) {
		panic("the sample is refused")
	}
	return m
}

func TestStoredFormats(t *testing.T) {
	m := sampleMember()
	for name, tc := range map[string]struct {
		data  []byte
		parse func([]byte) error
	}{
		"grant":      {testutil.Must(m.deals[0].MarshalBinary()), new(Grant).UnmarshalBinary},
		"notice":     {testutil.Must(m.ending.MarshalBinary()), new(Notice).UnmarshalBinary},
		"membership": {testutil.Must(m.MarshalBinary()), func(b []byte) error { _, err := ParseMember(testConfig(1), b); return err }},
	} {
		if err := tc.parse(tc.data); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		for n := 0; n < len(tc.data); n += 7 {
			if err := tc.parse(tc.data[:n]); err == nil || !strings.Contains(err.Error(), name+" is cut short") {
				t.Fatalf("%s cut at %d: %v", name, n, err)
			}
		}
		if tc.parse(append(tc.data, 0)) == nil {
			t.Errorf("%s with a byte too many is accepted", name)
		}
		tc.data[0]++
		if err := tc.parse(tc.data); err == nil || !strings.Contains(err.Error(), "format version 2") {
			t.Errorf("%s of a newer version: %v", name, err)
		}
	}
	restored := testutil.Must(ParseMember(testConfig(1), testutil.Must(m.MarshalBinary())))
	if !bytes.Equal(testutil.Must(restored.MarshalBinary()), testutil.Must(m.MarshalBinary())) || restored.Status(epoch) != m.Status(epoch) {
		t.Error("a restored member differs")
	}
}

func TestBadChartersAreRefused(t *testing.T) {
	for want, c := range map[string]Charter{
		"threshold 1":    testCharter(1, 5, time.Second),
		"threshold 9":    testCharter(9, 5, time.Second),
		"0 steps":        testCharter(3, 0, time.Second),
		"1081 steps":     testCharter(3, MaxSteps+1, time.Second),
		"step 500ms":     testCharter(3, 5, 500*time.Millisecond),
		"out of range":   {Threshold: 3, Steps: 5, Step: time.Second, First: 1 << 39},
		"cluster's life": {Threshold: 3, Steps: 5, Step: time.Second, First: 1},
	} {
		if _, err := testDealer().Deal(c, 0, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzGrant(f *testing.F) {
	f.Add(testutil.Must(sampleMember().deals[1].MarshalBinary()))
	f.Fuzz(func(t *testing.T, data []byte) {
		var g Grant
		if g.UnmarshalBinary(data) == nil && !bytes.Equal(testutil.Must(g.MarshalBinary()), data) {
			t.Error("two encodings of one grant")
		}
	})
}

func FuzzMember(f *testing.F) {
	f.Add(testutil.Must(sampleMember().MarshalBinary()))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := ParseMember(testConfig(1), data)
		if err != nil {
			return
		}
		for now := epoch; now.Before(epoch.Add(4 * time.Second)); now = now.Add(time.Second / 2) {
			m.Poll(now, [8]byte{})
			m.Next()
			m.Status(now)
		}
		if _, err := ParseMember(testConfig(1), testutil.Must(m.MarshalBinary())); err != nil {
			t.Error(err)
		}
	})
}

// FuzzReceive gives the fuzzer a member's keys, so that it reaches past the encryption.
func FuzzReceive(f *testing.F) {
	c := testCharter(2, 3, defaultStep)
	deal := testutil.Must(testDealer().Deal(c, 0, c.First))
	own, other := testutil.Must(deal.Grant(1, tickAt(epoch))), testutil.Must(deal.Grant(2, tickAt(epoch)))
	offer := control{step: c.First, point: pointOf(other, c.First), xuth: other.steps[0].xuth}.bytes()
	for k := range kinds {
		f.Add(byte(k), k%2 == 0, offer)
	}
	f.Add(byte(kindNotice), true, testDealer().Dissolve(c.ID, c.First+1).padded())
	f.Fuzz(func(t *testing.T, k byte, holds bool, plaintext []byte) {
		m, stamp, token := testutil.Must(NewMember(testConfig(1), own)), Stamp{Tick: tickAt(epoch)}, key{}
		if holds {
			m.Receive(epoch, stamp, sealBody(kindOffer, own.tickKey, key{}, stamp, offer))
		}
		if kind(k) <= kindUpdate {
			token = deal.trueToken(c.First)
		}
		m.Receive(epoch, stamp, plaintext)
		m.Receive(epoch, stamp, sealBody(kind(k), own.tickKey, token, stamp, plaintext))
		m.Poll(m.Next(), stamp.Nonce)
		for step, r := range m.deals[0].rounds {
			if r.held && r.token != deal.trueToken(step) {
				t.Error("a wrong token")
			}
		}
	})
}
