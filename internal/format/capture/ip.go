package capture

import (
	"bytes"
	"errors"

	"github.com/google/gopacket"

	"github.com/v2vauth/obud/internal/format/modem"
	"github.com/v2vauth/obud/wsmp"
)

const protocolUDP = 17

// inIP does not reassemble: it takes a first fragment for a partial packet.
func inIP(f *Frame, b []byte) bool {
	switch {
	case len(b) >= 20 && b[0]>>4 == 4:
		size, fragmentOffset := int(b[0]&0x0F)*4, be16(b[6:])&0x1FFF
		return b[9] == protocolUDP && fragmentOffset == 0 && size >= 20 && size <= len(b) && inUDP(f, b[size:])
	case len(b) >= 40 && b[0]>>4 == 6:
		return inIPv6Payload(f, b[6], b[40:])
	}
	return false
}

func inIPv6Payload(f *Frame, next byte, b []byte) bool {
	const hopByHop, routing, fragment, destination = 0, 43, 44, 60
	for len(b) >= 8 {
		size := 8
		switch next {
		case protocolUDP:
			return inUDP(f, b)
		case hopByHop, routing, destination:
			size += 8 * int(b[1])
		case fragment:
			if be16(b[2:])>>3 != 0 {
				return false
			}
		default:
			return false
		}
		next, b = b[0], b[min(size, len(b)):]
	}
	return false
}

// inUDP looks on any port, since modems have no fixed one. Two bytes are weak
// evidence, so the rest of the datagram must fit too.
func inUDP(f *Frame, b []byte) bool {
	const portDNS, portMDNS = 53, 5353
	if len(b) < 8 || be16(b[4:]) < 8 {
		return false
	}
	for _, port := range []int{be16(b), be16(b[2:])} {
		if port == portDNS || port == portMDNS { // their random ids imitate short WSMs
			return false
		}
	}
	size := be16(b[4:])
	f.Partial = size > len(b)
	datagram, ok := modem.Parse(b[8:min(size, len(b))])
	if !ok {
		return false
	}
	f.WSM = datagram.WSM
	var m wsmp.Layer
	if err := m.DecodeFromBytes(f.WSM, gopacket.NilDecodeFeedback); err != nil {
		return f.Partial && errors.Is(err, wsmp.ErrMalformed)
	}
	if envelope, _, err := wsmp.Unwrap(m.Data); envelope != wsmp.None && err == nil {
		return true
	}
	const fcsLen = 4
	after := f.WSM[len(m.LayerContents())+len(m.Data):]
	return len(after) <= fcsLen || len(m.Data) > 0 && len(bytes.Trim(after, "\x00")) == 0
}
