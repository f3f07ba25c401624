package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// The bytes that IEEE 1609.2 adds to a payload in real signed BSMs.
const (
	signedWithDigest      = 93
	signedWithCertificate = 200
)

// A format is one way to send a payload.
type format struct {
	name  string
	ours  bool
	added int // by the envelope and all that secures the payload
}

func formats(payload int) []format {
	longLength := 0 // the length of a signed payload grows as an unsecured one's does
	if payload >= 128 {
		longLength = 1
	}
	var all []format
	for _, profile := range pseudonym.Profiles() {
		p := pseudonym.DefaultParams()
		p.Profile = profile
		sealed, _ := wsmp.AppendUnsecured(nil, 0x20, make([]byte, payload+p.Overhead()))
		m, _ := wsmp.Decode(sealed)
		all = append(all, format{profile.String(), true, len(m.Data) - payload})
	}
	return append(all,
		format{"1609.2 with a digest", false, signedWithDigest + longLength},
		format{"1609.2 with a certificate", false, signedWithCertificate + longLength})
}

// onAir returns the size of the 802.11 frame, its airtime, and how many senders
// at 10 Hz fill the channel.
func (f format) onAir(payload int) (bytes, microseconds, senders int) {
	m := wsmp.Message{PSID: 0x20, Data: make([]byte, payload+f.added)}
	wsm, _ := m.AppendBinary(nil)
	t := airtime.Of(len(wsm), airtime.DefaultRate)
	return airtime.LinkBytes + len(wsm), int(t.Microseconds()), int(100 * time.Millisecond / (t + airtime.ShortestGap))
}

func air() error { return replace("air", airTable()) }

func airTable() string {
	const small = 56
	var b strings.Builder
	fmt.Fprintf(&b, "| %d-byte payload | Bytes added | Frame, bytes | Airtime, µs | Neighbours | Neighbours, %d-byte payload |\n|---|--:|--:|--:|--:|--:|\n", bench.PayloadSize, small)
	for i, f := range formats(bench.PayloadSize) {
		bytes, microseconds, senders := f.onAir(bench.PayloadSize)
		_, _, smallSenders := formats(small)[i].onAir(small)
		if f.ours {
			f.name = "`" + f.name + "`"
		}
		fmt.Fprintf(&b, "| %s | %d | %d | %d | %d | %d |\n", f.name, f.added, bytes, microseconds, senders, smallSenders)
	}
	return b.String()
}
