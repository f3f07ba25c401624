package dot11

import "encoding/binary"

// InjectionLen is the size of the header that AppendInjection writes.
const InjectionLen = 12

// Radiotap fields, by their bit in the word that says which are present.
const (
	fieldFlags   = 1
	fieldRate    = 2
	fieldSignal  = 5
	fieldTxFlags = 15
	fieldMore    = 31
)

// AppendInjection appends the radiotap header that has Linux send a frame once,
// with the sequence number that it holds. rate is in units of 500 kb/s.
func AppendInjection(dst []byte, rate uint8) []byte {
	const noAck, keepSequence = 0x08, 0x10
	dst = append(dst, 0, 0, InjectionLen, 0)
	dst = binary.LittleEndian.AppendUint32(dst, 1<<fieldRate|1<<fieldTxFlags)
	return append(dst, rate, 0, noAck|keepSequence, 0)
}

// Radiotap is a frame with what its radiotap header says of it.
type Radiotap struct {
	Frame     []byte // without its FCS, if the header says that it has one
	Padded    bool   // see ParseData
	Damaged   bool   // the FCS was wrong
	Sent      bool   // by this radio: the report of a transmission, not a reception
	Signal    int8   // dBm, if HasSignal
	HasSignal bool
}

// ParseRadiotap returns false if packet does not start with a radiotap header.
func ParseRadiotap(packet []byte) (Radiotap, bool) {
	const hasFCS, padded, badFCS = 0x10, 0x20, 0x40
	le := binary.LittleEndian
	if len(packet) < 8 || packet[0] != 0 {
		return Radiotap{}, false
	}
	size := int(le.Uint16(packet[2:]))
	if size < 8 || size > len(packet) {
		return Radiotap{}, false
	}
	present, at := le.Uint32(packet[4:]), 8
	for word := present; word&(1<<fieldMore) != 0; at += 4 {
		if at+4 > size {
			return Radiotap{}, false
		}
		word = le.Uint32(packet[at:])
	}
	r := Radiotap{Frame: packet[size:], Sent: present&(1<<fieldTxFlags) != 0}
	// Timestamp, flags, rate, channel, hopping, signal.
	for bit, field := range [...]struct{ align, size int }{{8, 8}, {1, 1}, {1, 1}, {2, 4}, {2, 2}, {1, 1}} {
		if present&(1<<bit) == 0 {
			continue
		}
		at = (at + field.align - 1) &^ (field.align - 1)
		if at+field.size > size {
			return Radiotap{}, false
		}
		switch value := packet[at]; bit {
		case fieldFlags:
			r.Padded, r.Damaged = value&padded != 0, value&badFCS != 0
			if value&hasFCS != 0 {
				r.Frame = r.Frame[:max(0, len(r.Frame)-4)]
			}
		case fieldSignal:
			r.Signal, r.HasSignal = int8(value), true
		}
		at += field.size
	}
	return r, true
}
