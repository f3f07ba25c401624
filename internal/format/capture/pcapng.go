package capture

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"time"
)

const (
	blockSection   = 0x0A0D0D0A
	blockInterface = 1
	blockObsolete  = 2
	blockSimple    = 3
	blockEnhanced  = 6

	byteOrderMagic = 0x1A2B3C4D

	optionResolution = 9
	optionOffset     = 14

	maxInterfaces = 4096
	lastSecond    = 253402300799 // of the year 9999
)

type pcapng struct {
	*source
	order      binary.ByteOrder
	interfaces []ngInterface
}

type ngInterface struct {
	link      linkType
	snapLen   uint32
	perSecond uint64 // timestamp units
	offset    int64  // seconds
}

func (p *pcapng) next() (packet, error) {
	for {
		kind, body, err := p.block()
		if err != nil {
			return packet{}, err
		}
		switch kind {
		case blockSection:
			err = p.startSection(body)
		case blockInterface:
			err = p.addInterface(body)
		case blockEnhanced, blockObsolete:
			return p.timedPacket(kind, body)
		case blockSimple:
			return p.simplePacket(body)
		}
		if err != nil {
			return packet{}, err
		}
	}
}

// block reads a block, and returns its body if it is of a kind that we use.
func (p *pcapng) block() (kind uint32, body []byte, err error) {
	if err := p.atEnd(); err != nil {
		return 0, nil, err
	}
	const framing = 12 // the kind, and the length before and after the body
	head, err := p.in.Peek(framing)
	if err != nil {
		return 0, nil, unexpected(err)
	}
	kind = p.order.Uint32(head)
	if kind == blockSection {
		p.order = binary.LittleEndian
		if p.order.Uint32(head[8:]) != byteOrderMagic {
			p.order = binary.BigEndian
		}
		if p.order.Uint32(head[8:]) != byteOrderMagic {
			return 0, nil, damaged("a section has no byte-order mark")
		}
	}
	size := p.order.Uint32(head[4:])
	if size < framing || size%4 != 0 {
		return 0, nil, damaged("a block claims %d bytes", size)
	}
	switch kind {
	case blockSection, blockInterface, blockObsolete, blockSimple, blockEnhanced:
	default:
		return kind, nil, p.skip(size)
	}
	whole, err := p.read(size)
	if err != nil {
		return 0, nil, err
	}
	if p.order.Uint32(whole[size-4:]) != size {
		return 0, nil, damaged("a block's two lengths differ")
	}
	return kind, whole[8 : size-4], nil
}

var errShortBlock = damaged("a block is too short for what it holds")

func (p *pcapng) startSection(body []byte) error {
	if len(body) < 8 {
		return errShortBlock
	}
	if major := p.order.Uint16(body[4:]); major != 1 {
		return fmt.Errorf("pcapng version %d is not supported, only 1; convert it with `editcap -F pcap`", major)
	}
	p.interfaces = p.interfaces[:0]
	return nil
}

func (p *pcapng) addInterface(body []byte) error {
	if len(body) < 8 {
		return errShortBlock
	}
	if len(p.interfaces) == maxInterfaces {
		return damaged("it describes more than %d interfaces", maxInterfaces)
	}
	in := ngInterface{link: linkType(p.order.Uint16(body)), snapLen: p.order.Uint32(body[4:]), perSecond: 1e6}
	for options := body[8:]; len(options) >= 4; {
		code, size := p.order.Uint16(options), int(p.order.Uint16(options[2:]))
		options = options[4:]
		if size > len(options) {
			return errShortBlock
		}
		switch {
		case code == optionResolution && size == 1:
			in.perSecond = unitsPerSecond(options[0])
			if in.perSecond == 0 {
				return damaged("an interface has an impossible timestamp resolution")
			}
		case code == optionOffset && size == 8:
			in.offset = int64(p.order.Uint64(options))
		}
		options = options[(size+3)&^3:] // the body is a whole number of words
	}
	p.interfaces = append(p.interfaces, in)
	return nil
}

// unitsPerSecond reads a power of ten, or of two if the top bit is set. It
// returns 0 if that overflows.
func unitsPerSecond(resolution byte) uint64 {
	if resolution&0x80 != 0 {
		return 1 << (resolution & 0x7F)
	}
	if resolution > 19 {
		return 0
	}
	units := uint64(1)
	for range resolution {
		units *= 10
	}
	return units
}

// time returns zero for a moment that cannot be written as a date.
func (in ngInterface) time(stamp uint64) time.Time {
	whole := stamp / in.perSecond
	seconds := int64(whole) + in.offset
	if whole > lastSecond || seconds < 0 || seconds > lastSecond {
		return time.Time{}
	}
	hi, lo := bits.Mul64(stamp%in.perSecond, 1e9)
	nanoseconds, _ := bits.Div64(hi, lo, in.perSecond)
	return time.Unix(seconds, int64(nanoseconds)).UTC()
}

var errNoInterface = damaged("a packet is from an interface that it does not describe")

func (p *pcapng) timedPacket(kind uint32, body []byte) (packet, error) {
	if len(body) < 20 {
		return packet{}, errShortBlock
	}
	word := func(i int) uint32 { return p.order.Uint32(body[4*i:]) }
	id, size, data := word(0), word(3), body[20:]
	if kind == blockObsolete {
		id = uint32(p.order.Uint16(body))
	}
	if id >= uint32(len(p.interfaces)) {
		return packet{}, errNoInterface
	}
	if size > uint32(len(data)) {
		return packet{}, errShortBlock
	}
	in := p.interfaces[id]
	return packet{link: in.link, time: in.time(uint64(word(1))<<32 | uint64(word(2))), data: data[:size], partial: size < word(4)}, nil
}

func (p *pcapng) simplePacket(body []byte) (packet, error) {
	if len(body) < 4 {
		return packet{}, errShortBlock
	}
	if len(p.interfaces) == 0 {
		return packet{}, errNoInterface
	}
	in, original, data := p.interfaces[0], p.order.Uint32(body), body[4:]
	size := min(original, uint32(len(data)))
	if in.snapLen != 0 {
		size = min(size, in.snapLen)
	}
	return packet{link: in.link, data: data[:size], partial: size < original}, nil
}
