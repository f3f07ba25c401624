// Package airtime computes how long a WSM occupies a 10 MHz 802.11p channel.
package airtime

import "time"

// A Rate is a data rate in units of 500 kb/s, as WSMP headers and radiotap give it.
type Rate uint8

// DefaultRate is 6 Mb/s, at which safety messages are sent.
const DefaultRate Rate = 12

// Valid reports whether 802.11p has the rate: 3, 4.5, 6, 9, 12, 18, 24 or 27 Mb/s.
func (r Rate) Valid() bool {
	switch r {
	case 6, 9, 12, 18, 24, 36, 48, 54:
		return true
	}
	return false
}

const (
	// LinkBytes is what 802.11 adds to a WSM: the QoS header, the EtherType and the FCS.
	LinkBytes = 26 + 2 + 4
	// ShortestGap is the least idle time before a frame, SIFS and two slots. It is not airtime.
	ShortestGap = (32 + 2*13) * time.Microsecond

	preamble    = 40 * time.Microsecond // with the SIGNAL field
	symbol      = 8 * time.Microsecond
	serviceBits = 16 + 6 // SERVICE and tail
)

// Of returns the airtime of a WSM of so many bytes, headers included. A rate that is
// not Valid, such as zero, counts as DefaultRate.
func Of(wsmBytes int, rate Rate) time.Duration {
	if !rate.Valid() {
		rate = DefaultRate
	}
	bits, bitsPerSymbol := serviceBits+8*(LinkBytes+wsmBytes), 4*int(rate)
	return preamble + symbol*time.Duration((bits+bitsPerSymbol-1)/bitsPerSymbol)
}
