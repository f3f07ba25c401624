// Package ethernet is a radio that broadcasts WSMs as Ethernet frames on a Linux
// interface: a cable, a veth, or a radio that another program has set up. It
// needs CAP_NET_RAW.
package ethernet

import (
	"fmt"
	"net"
	"slices"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/air"
	"github.com/v2vauth/obud/radio/internal/sock"
	"github.com/v2vauth/obud/wsmp"
)

const headerLen = 14

// Config describes the radio.
type Config struct {
	Interface string

	// Source is the address that frames come from. If it is nil, they come from
	// 02:00:00:00:88:dc, as do every other unit's, so that it identifies nobody.
	Source net.HardwareAddr

	Log hclog.Logger // told when the link comes and goes; may be nil
}

// Validate checks c without looking at the machine.
func (c Config) Validate() error {
	if c.Source != nil && (len(c.Source) != 6 || c.Source[0]&1 != 0) {
		return fmt.Errorf("%v cannot be a source address; use six bytes of which the first is even, such as %v", c.Source, sock.SharedAddress())
	}
	return sock.ValidName(c.Interface)
}

// Check says what would keep the radio from working now, and opens nothing.
func (c Config) Check() error { return sock.Check(c.Interface, isEthernet) }

func isEthernet(link sock.Link) error {
	if link.Type != unix.ARPHRD_ETHER && link.Type != unix.ARPHRD_LOOPBACK {
		return fmt.Errorf("interface %s does not carry Ethernet frames (its link type is %d); choose another interface or kind of radio", link.Name, link.Type)
	}
	return nil
}

// Open starts the radio. An interface that is missing or down is no error: the
// radio waits for it, and its Status says so.
func Open(c Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	framer := air.NewFramer(dsrc.Config{Source: c.Source})
	header := slices.Concat([]byte(dot11.Broadcast), framer.Source[:], []byte(dot11.EPD))
	return sock.OpenFramed(sock.PacketConfig{Interface: c.Interface, Protocol: wsmp.EtherType, Log: c.Log, Setup: isEthernet}, sock.Framing{
		Kind: "ethernet", Unframe: receive, Warnings: framer.Warnings, Advise: advise,
		MaxWSM: func(mtu int) int { return min(mtu, radio.MaxWSM) },
		Header: func(int, uint8) []byte { return header },
	})
}

// receive does not look at the source address, since other units share ours.
func receive(buf, frame []byte) (radio.Reception, bool) {
	if len(frame) < headerLen {
		return radio.Reception{}, false
	}
	return radio.Reception{Len: copy(buf[:radio.MaxWSM], frame[headerLen:])}, true
}

func advise(reason string) string {
	if reason == sock.TooLarge {
		return "raise the interface's MTU"
	}
	return "check that `interface` is on this fleet's network"
}
