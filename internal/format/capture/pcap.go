package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	magicMicroseconds = 0xA1B2C3D4
	magicNanoseconds  = 0xA1B23C4D

	fileHeaderLen   = 24
	recordHeaderLen = 16
)

// pcap reads the classic format.
type pcap struct {
	*source
	order binary.ByteOrder
	unit  time.Duration
	link  linkType
}

func openPcap(src *source) (*pcap, error) {
	magic, err := src.read(4)
	if err != nil {
		return nil, err
	}
	p := &pcap{source: src, order: binary.LittleEndian}
	if magic[0] == magicMicroseconds>>24 {
		p.order = binary.BigEndian
	}
	switch p.order.Uint32(magic) {
	case magicMicroseconds:
		p.unit = time.Microsecond
	case magicNanoseconds:
		p.unit = time.Nanosecond
	default:
		return nil, errNotCapture
	}
	header, err := src.read(fileHeaderLen - 4)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, fmt.Errorf("%w inside its file header, before any packet", ErrCutOff)
	} else if err != nil {
		return nil, err
	}
	if major := p.order.Uint16(header); major != 2 {
		return nil, fmt.Errorf("pcap version %d is not supported, only 2; convert it with `editcap -F pcap`", major)
	}
	p.link = linkType(p.order.Uint32(header[16:])) // the top half describes the FCS
	if finders[p.link] == nil {
		return nil, p.link.refusal()
	}
	return p, nil
}

func (p *pcap) next() (packet, error) {
	if err := p.atEnd(); err != nil {
		return packet{}, err
	}
	header, err := p.read(recordHeaderLen)
	if err != nil {
		return packet{}, err
	}
	word := func(i int) uint32 { return p.order.Uint32(header[4*i:]) }
	out := packet{
		link:    p.link,
		time:    time.Unix(int64(word(0)), int64(word(1))*int64(p.unit)).UTC(),
		partial: word(2) < word(3),
	}
	out.data, err = p.read(word(2))
	return out, err
}
