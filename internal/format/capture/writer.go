package capture

import (
	"encoding/binary"
	"io"
	"time"

	"github.com/v2vauth/obud/wsmp"
)

// A Direction is written as the last byte of a frame's made-up source address.
type Direction byte

const (
	Sent     Direction = 1 // from 02:00:00:00:00:01
	Received Direction = 2 // from 02:00:00:00:00:02
)

const ethernetHeaderLen = 14

// A Writer writes a pcap file in which each WSM is an Ethernet broadcast.
type Writer struct {
	w   io.Writer
	buf []byte
}

// NewWriter writes the file header.
func NewWriter(w io.Writer) (*Writer, error) {
	_, err := w.Write(appendFileHeader(nil))
	return &Writer{w: w}, err
}

// Write adds one WSM, in one call to the underlying writer.
func (w *Writer) Write(at time.Time, d Direction, wsm []byte) error {
	w.buf = appendRecord(w.buf[:0], at, d, wsm)
	_, err := w.w.Write(w.buf)
	return err
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint32(b, word)
	}
	return b
}

func appendFileHeader(b []byte) []byte {
	const version, snapLen = 2 | 4<<16, 65535
	return appendWords(b, magicMicroseconds, version, 0, 0, snapLen, uint32(linkEthernet))
}

func appendRecord(b []byte, at time.Time, d Direction, wsm []byte) []byte {
	size := uint32(ethernetHeaderLen + len(wsm))
	b = appendWords(b, uint32(at.Unix()), uint32(at.Nanosecond()/1000), size, size)
	b = append(b, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x02, 0, 0, 0, 0, byte(d))
	return append(binary.BigEndian.AppendUint16(b, wsmp.EtherType), wsm...)
}

// recordLen returns the size of the record that appendRecord put at the start of b.
func recordLen(b []byte) int { return recordHeaderLen + int(binary.LittleEndian.Uint32(b[8:])) }
