// Package dot11 reads and writes the 802.11 and radiotap headers around a WSM.
// Nothing here allocates.
package dot11

import (
	"bytes"
	"encoding/binary"
)

const (
	// HeaderLen is the size of the header that AppendHeader writes.
	HeaderLen = 26

	// MaxBody is the size of the largest frame body, LLC header included.
	MaxBody = 2304
)

// The two LLC headers that mark a frame's body as WSMP.
const (
	EPD  = "\x88\xDC"
	SNAP = "\xAA\xAA\x03\x00\x00\x00\x88\xDC"
)

// Broadcast is the destination of every frame that is sent, and its BSSID.
const Broadcast = "\xFF\xFF\xFF\xFF\xFF\xFF"

// Frame control, first byte and then second.
const (
	data    = 0x08
	qosData = 0x88

	toDS, fromDS  = 0x01, 0x02
	moreFragments = 0x04
	protected     = 0x40
	htControl     = 0x80
)

// AppendHeader appends the header of a QoS Data broadcast outside any BSS. It
// uses the low 12 bits of sequence and the low 3 of priority.
func AppendHeader(dst []byte, source [6]byte, sequence uint16, priority uint8) []byte {
	const noAck = 0x20
	dst = append(dst, qosData, 0, 0, 0)
	dst = append(dst, Broadcast...)
	dst = append(dst, source[:]...)
	dst = append(dst, Broadcast...)
	dst = binary.LittleEndian.AppendUint16(dst, sequence<<4)
	return append(dst, noAck|priority&7, 0)
}

// A Data is an unencrypted data frame, or the first fragment of one.
type Data struct {
	To, From []byte
	Body     []byte // from the LLC header on
	InBSS    bool   // to or from an access point
	Fragment bool   // more of the body follows in other frames
}

// ParseData returns false for any other frame, and for an A-MSDU. padded says
// that the body starts on a multiple of four bytes.
func ParseData(frame []byte, padded bool) (Data, bool) {
	const fragmentNumber, aggregate = 0x0F, 0x80
	start := 24
	if len(frame) < start || frame[0] != data && frame[0] != qosData || frame[1]&protected != 0 || frame[22]&fragmentNumber != 0 {
		return Data{}, false
	}
	flags := frame[1]
	if flags&(toDS|fromDS) == toDS|fromDS {
		start += 6 // a fourth address
	}
	if frame[0] == qosData {
		if len(frame) <= start || frame[start]&aggregate != 0 {
			return Data{}, false
		}
		start += 2
		if flags&htControl != 0 {
			start += 4
		}
	}
	if padded {
		start = (start + 3) &^ 3
	}
	return Data{
		To: frame[4:10], From: frame[10:16], Body: frame[min(start, len(frame)):],
		InBSS: flags&(toDS|fromDS) != 0, Fragment: flags&moreFragments != 0,
	}, true
}

// WSM returns what follows the LLC header of a whole WSMP broadcast, or false for
// any other frame. It ignores the source address: other units share ours, and some
// send zeros.
func WSM(frame []byte, padded bool) ([]byte, bool) {
	d, ok := ParseData(frame, padded)
	// IEEE 1609 devices have also broadcast to the zero address.
	if !ok || d.InBSS || d.Fragment || d.To[0]&1 == 0 && [6]byte(d.To) != [6]byte{} {
		return nil, false
	}
	if wsm, ok := bytes.CutPrefix(d.Body, []byte(EPD)); ok {
		return wsm, true
	}
	return bytes.CutPrefix(d.Body, []byte(SNAP))
}
