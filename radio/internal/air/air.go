// Package air decides what the 802.11p radios put on the air around a WSM, and
// says what that gives away.
package air

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/sock"
)

// MHz returns the centre of a channel.
func MHz(channel int) int { return 5000 + 5*channel }

// A Framer writes link headers. It is safe for concurrent use.
type Framer struct {
	Source [6]byte // unless it is random
	LLC    string
	random bool
}

// NewFramer takes a valid configuration.
func NewFramer(c dsrc.Config) Framer {
	f := Framer{Source: [6]byte(sock.SharedAddress()), LLC: dot11.EPD, random: c.RandomSource}
	if c.Source != nil {
		f.Source = [6]byte(c.Source)
	}
	if c.SNAP {
		f.LLC = dot11.SNAP
	}
	return f
}

// RandomAddress returns a locally administered unicast address.
func RandomAddress() (address [6]byte) {
	rand.Read(address[:])
	address[0] = address[0]&^1 | 2
	return address
}

// AppendHeaders appends an 802.11 header with a random sequence number, and the
// LLC header.
func (f Framer) AppendHeaders(dst []byte, priority uint8) []byte {
	source := f.Source
	if f.random {
		source = RandomAddress()
	}
	var sequence [2]byte
	rand.Read(sequence[:])
	return append(dot11.AppendHeader(dst, source, binary.LittleEndian.Uint16(sequence[:]), priority), f.LLC...)
}

// MaxWSM returns the largest WSM that fits an interface on which prefix bytes
// come before the output of AppendHeaders.
func (f Framer) MaxWSM(mtu, prefix int) int {
	return min(mtu-prefix-dot11.HeaderLen, dot11.MaxBody) - len(f.LLC)
}

// Warnings says what is wrong with the choice of source address.
func (f Framer) Warnings() []string {
	switch {
	case f.random:
		return []string{"each frame has a random source address: Linux receivers in OCB mode hear none of them, and then no new sender for minutes"}
	case f.Source != [6]byte(sock.SharedAddress()):
		return []string{fmt.Sprintf("the source address %v links this unit's frames, unless every unit uses it", net.HardwareAddr(f.Source[:]))}
	}
	return nil
}

// Advise is the Advise method of an 802.11p radio. None of its settings alters a
// received frame, so frames that fail are most likely another system's.
func Advise(reason string) string {
	if reason == sock.TooLarge {
		return ""
	}
	return "check that `channel` is the one that this fleet uses"
}
