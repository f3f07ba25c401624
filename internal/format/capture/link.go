package capture

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/wsmp"
)

// linkType is a number from tcpdump.org's registry.
type linkType uint16

const (
	linkNull     linkType = 0
	linkEthernet linkType = 1
	linkRaw      linkType = 101
	link80211    linkType = 105
	linkSLL      linkType = 113
	linkRadiotap linkType = 127
	linkIPv4     linkType = 228
	linkIPv6     linkType = 229
	linkSLL2     linkType = 276
)

func (l linkType) refusal() error {
	return fmt.Errorf("link type %d is not supported; capture as Ethernet, radiotap, 802.11, Linux SLL or SLL2, or raw IP", l)
}

// A finder looks for WSMP in a packet, and fills in what it learns of the frame.
type finder func(f *Frame, b []byte) bool

var finders = map[linkType]finder{
	linkNull:     func(f *Frame, b []byte) bool { return len(b) > 4 && inIP(f, b[4:]) },
	linkEthernet: inEthernet,
	linkRaw:      inIP,
	link80211:    func(f *Frame, b []byte) bool { return in80211(f, b, false) },
	linkSLL:      inSLL,
	linkRadiotap: inRadiotap,
	linkIPv4:     inIP,
	linkIPv6:     inIP,
	linkSLL2:     inSLL2,
}

func be16(b []byte) int { return int(binary.BigEndian.Uint16(b)) }

func inEthernet(f *Frame, b []byte) bool {
	if len(b) < 14 {
		return false
	}
	f.Source = b[6:12]
	return byEtherType(f, be16(b[12:]), b[14:])
}

func byEtherType(f *Frame, etherType int, b []byte) bool {
	const maxLength = 0x5FF // a smaller type is an 802.3 length, or Linux's mark for one
	for {
		switch {
		case etherType == wsmp.EtherType:
			f.WSM = b
			return true
		case etherType == 0x0800, etherType == 0x86DD:
			return inIP(f, b)
		case (etherType == 0x8100 || etherType == 0x88A8 || etherType == 0x9100) && len(b) >= 4:
			etherType, b = be16(b[2:]), b[4:]
		case etherType <= maxLength:
			// SNAP, or the bare EtherType that 802.11p radios send.
			b = bytes.TrimPrefix(b, []byte{0xAA, 0xAA, 0x03, 0, 0, 0})
			if len(b) < 2 || be16(b) <= maxLength {
				return false
			}
			etherType, b = be16(b), b[2:]
		default:
			return false
		}
	}
}

func inSLL(f *Frame, b []byte) bool {
	return len(b) >= 16 && inCooked(f, be16(b[2:]), be16(b[14:]), b[6:6+min(be16(b[4:]), 8)], b[16:])
}

func inSLL2(f *Frame, b []byte) bool {
	return len(b) >= 20 && inCooked(f, be16(b[8:]), be16(b), b[12:12+min(b[11], 8)], b[20:])
}

func inCooked(f *Frame, hardware, protocol int, source, b []byte) bool {
	const hardwareRadiotap, hardwareNetlink = 803, 824
	if len(source) == 6 {
		f.Source = source
	}
	switch hardware {
	case hardwareRadiotap:
		return inRadiotap(f, b)
	case hardwareNetlink:
		return false
	}
	return byEtherType(f, protocol, b)
}

func inRadiotap(f *Frame, b []byte) bool {
	r, ok := dot11.ParseRadiotap(b)
	f.RSSI, f.HasRSSI = int(r.Signal), r.HasSignal
	return ok && in80211(f, r.Frame, r.Padded)
}

// in80211 takes frames to any address, unlike dot11.WSM.
func in80211(f *Frame, b []byte, padded bool) bool {
	const llcFollows = 0 // as an 802.3 length
	d, ok := dot11.ParseData(b, padded)
	f.Source, f.Partial = d.From, f.Partial || d.Fragment
	return ok && byEtherType(f, llcFollows, d.Body)
}
