package main

import (
	"fmt"
	"strings"

	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// The 802.11p channel at 6 Mb/s. Times are in microseconds.
const (
	preamble      = 40
	symbol        = 8
	bitsPerSymbol = 48
	serviceBits   = 16 + 6
	shortestGap   = 32 + 2*13  // SIFS and two slots
	linkBytes     = 26 + 2 + 4 // QoS header, EtherType and FCS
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
	bytes = linkBytes + len(wsm)
	microseconds = preamble + symbol*((serviceBits+8*bytes+bitsPerSymbol-1)/bitsPerSymbol)
	return bytes, microseconds, 100_000 / (microseconds + shortestGap)
}

func air() error { return replace("air", airTable()) }

func airTable() string {
	const small = 56
	var b strings.Builder
	fmt.Fprintf(&b, "| %d-byte payload | Bytes added | Frame, bytes | Airtime, µs | Neighbours | Neighbours, %d-byte payload |\n|---|--:|--:|--:|--:|--:|\n", bench.PayloadSize, small)
	for i, f := range formats(bench.PayloadSize) {
		bytes, airtime, senders := f.onAir(bench.PayloadSize)
		_, _, smallSenders := formats(small)[i].onAir(small)
		if f.ours {
			f.name = "`" + f.name + "`"
		}
		fmt.Fprintf(&b, "| %s | %d | %d | %d | %d | %d |\n", f.name, f.added, bytes, airtime, senders, smallSenders)
	}
	return b.String()
}
