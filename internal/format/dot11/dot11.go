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

// WSM returns what follows the LLC header of a whole WSMP broadcast, or false for
// any other frame. padded says that the body starts on a multiple of four bytes.
//
// The source address plays no part: other units share ours, and some send zeros.
func WSM(frame []byte, padded bool) ([]byte, bool) {
	const plainLen, aggregate = 24, 0x80
	if len(frame) < HeaderLen || frame[0] != data && frame[0] != qosData ||
		frame[1]&(toDS|fromDS|moreFragments|protected) != 0 || frame[22]&0x0F != 0 {
		return nil, false
	}
	// IEEE 1609 devices have also broadcast to the zero address.
	if to := [6]byte(frame[4:]); to[0]&1 == 0 && to != [6]byte{} {
		return nil, false
	}
	start := plainLen
	if frame[0] == qosData {
		if frame[plainLen]&aggregate != 0 {
			return nil, false
		}
		start = HeaderLen
		if frame[1]&htControl != 0 {
			start += 4
		}
	}
	if padded {
		start = (start + 3) &^ 3
	}
	body := frame[min(start, len(frame)):]
	if wsm, ok := bytes.CutPrefix(body, []byte(EPD)); ok {
		return wsm, true
	}
	return bytes.CutPrefix(body, []byte(SNAP))
}
