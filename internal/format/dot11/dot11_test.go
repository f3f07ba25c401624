package dot11

import (
	"bytes"
	"strings"
	"testing"
)

const (
	source    = "\x02\x00\x00\x00\x88\xDC"
	addresses = "\x00\x00" + Broadcast + source + Broadcast
	qosHeader = "\x88\x00" + addresses + "\xC0\xAB\x25\x00"
	wsm       = "\x03\x00\x20\x01\x07"
)

func TestHeaders(t *testing.T) {
	if got := AppendHeader(nil, [6]byte([]byte(source)), 0xFABC, 5); string(got) != qosHeader {
		t.Errorf("got %X, want %X", got, qosHeader)
	}
	if got, want := AppendInjection(nil, 24), "\x00\x00\x0C\x00\x04\x80\x00\x00\x18\x00\x18\x00"; string(got) != want {
		t.Errorf("got %X, want %X", got, want)
	}
}

func TestWSM(t *testing.T) {
	change := func(at int, to string) string { return qosHeader[:at] + to + qosHeader[at+len(to):] + EPD }
	zeros := strings.Repeat("\x00", 6)
	for name, c := range map[string]struct {
		headers    string
		padded, ok bool
	}{
		"EPD":                 {qosHeader + EPD, false, true},
		"SNAP":                {qosHeader + SNAP, false, true},
		"no QoS":              {"\x08\x00" + addresses + "\x10\x00" + SNAP, true, true},
		"padded":              {qosHeader + "\x00\x00" + EPD, true, true},
		"HT control":          {"\x88\x80" + qosHeader[2:] + "HTHT" + EPD, false, true},
		"zero source":         {change(10, zeros), false, true},
		"zero destination":    {change(4, zeros), false, true},
		"unicast":             {change(4, source), false, false},
		"beacon":              {change(0, "\x80"), false, false},
		"from a BSS":          {change(1, "\x02"), false, false},
		"encrypted":           {change(1, "\x40"), false, false},
		"first fragment":      {change(1, "\x04"), false, false},
		"later fragment":      {change(22, "\xC1"), false, false},
		"aggregate":           {change(24, "\xA0"), false, false},
		"GeoNetworking":       {qosHeader + "\xAA\xAA\x03\x00\x00\x00\x89\x47", false, false},
		"another's SNAP code": {qosHeader + "\xAA\xAA\x03\x00\x00\x0C\x88\xDC", false, false},
	} {
		if got, ok := WSM([]byte(c.headers+wsm), c.padded); ok != c.ok || ok && string(got) != wsm {
			t.Errorf("%s: got %X, %v", name, got, ok)
		}
	}
}

// As ath9k writes it: two more bitmaps for the antennas, so that the timestamp
// is aligned, then flags, rate, channel, a signal of -67 dBm, and the rest.
const ath9k = "\x00\x00\x26\x00" + "\x2F\x40\x00\xA0\x20\x08\x00\xA0\x20\x08\x00\x00" + "TSFTTSFT" +
	"\x10\x0C\x0C\x17\x40\x41\xBD\x00\x00\x00\xBA\x00\xB8\x01"

func TestParseRadiotap(t *testing.T) {
	// One more bitmap leaves four bytes of padding before the timestamp.
	const padded = "\x00\x00\x1A\x00" + "\x23\x00\x00\x80\x00\x00\x00\x00" + "PAD.TSFTTSFT" + "\x60\xC4"
	for packet, want := range map[string]Radiotap{
		ath9k + "frameFCS.":                       {Signal: -67, HasSignal: true},
		padded + "frame":                          {Signal: -60, HasSignal: true, Padded: true, Damaged: true},
		"\x00\x00\x08\x00\x00\x00\x00\x00frame":   {},
		string(AppendInjection(nil, 1)) + "frame": {Sent: true},
	} {
		got, ok := ParseRadiotap([]byte(packet))
		if !ok || string(got.Frame) != "frame" || got.Signal != want.Signal || got.HasSignal != want.HasSignal ||
			got.Padded != want.Padded || got.Damaged != want.Damaged || got.Sent != want.Sent {
			t.Errorf("%X: got %+v, %v; want %+v", packet, got, ok, want)
		}
	}
	for _, bad := range []string{"", ath9k[:20], "\x01" + ath9k[1:], qosHeader, "\x00\x00\x08\x00\x00\x00\x00\x80", "\x00\x00\x08\x00\x20\x00\x00\x00x"} {
		if got, ok := ParseRadiotap([]byte(bad)); ok {
			t.Errorf("%X: got %+v", bad, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(ath9k + qosHeader + EPD + wsm + "FCS."))
	f.Add([]byte(qosHeader + SNAP + wsm))
	f.Fuzz(func(t *testing.T, packet []byte) {
		tap, ok := ParseRadiotap(packet)
		if !ok {
			tap.Frame = packet
		}
		if got, ok := WSM(tap.Frame, tap.Padded); ok && (!bytes.HasSuffix(tap.Frame, append([]byte(EPD), got...)) || len(got) > len(tap.Frame)-26) {
			t.Fatalf("%X is not the body of %X", got, tap.Frame)
		}
	})
}
