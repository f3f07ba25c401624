// Package modem reads the datagrams of a C-V2X modem's non-IP data path.
package modem

// FamilyWAVE is the first byte of a non-IP packet that holds a WSM (3GPP TS 24.386).
const FamilyWAVE = 1

// If metadata is switched on, the modem puts reports before a packet, or sends
// them alone. A report is a start byte, type-length-value items, and an end byte.
const (
	metaPad   = 0x00
	metaEnd   = 0x01
	metaRSSI  = 0x05 // dBm at each of two antennas
	metaStart = 0xFF
)

// A Datagram is a WSM, with what the modem reported of it.
type Datagram struct {
	WSM     []byte
	RSSI    int8 // dBm
	HasRSSI bool
}

// Parse returns false unless b holds an IEEE 1609 packet. Only the last report
// is taken to be about that packet.
func Parse(b []byte) (Datagram, bool) {
	var d Datagram
	for len(b) > 0 && b[0] == metaStart {
		d, b = Datagram{}, b[1:]
		for len(b) > 0 && b[0] != metaEnd {
			if b[0] == metaPad {
				b = b[1:]
				continue
			}
			if len(b) < 2 || len(b) < 2+int(b[1]) {
				return Datagram{}, false
			}
			if b[0] == metaRSSI && b[1] == 2 {
				d.RSSI, d.HasRSSI = max(int8(b[2]), int8(b[3])), true
			}
			b = b[2+int(b[1]):]
		}
		b = b[min(1, len(b)):]
	}
	if len(b) == 0 || b[0] != FamilyWAVE {
		return Datagram{}, false
	}
	d.WSM = b[1:]
	return d, true
}
