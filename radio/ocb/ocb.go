// Package ocb is a radio on a Linux 802.11p interface in OCB mode ("outside the
// context of a BSS"). The kernel writes the 802.11 header, with a sequence number
// that links frames; package monitor avoids that.
//
// It needs CAP_NET_RAW, and CAP_NET_ADMIN to set the interface up.
package ocb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/air"
	"github.com/v2vauth/obud/radio/internal/nl80211"
	"github.com/v2vauth/obud/radio/internal/sock"
	"github.com/v2vauth/obud/wsmp"
)

// The interface shows us Ethernet frames. On the air, one with an EtherType has
// a SNAP header; one with a length in that field has only its body, which we
// start with the EtherType.
const (
	typeAt    = 12
	headerLen = 14
	maxLength = 0x5FF // any more is read as an EtherType
)

var onlyWSMP = []bpf.Instruction{
	bpf.LoadAbsolute{Off: typeAt, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: wsmp.EtherType, SkipTrue: 2},
	bpf.LoadAbsolute{Off: headerLen, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: wsmp.EtherType, SkipFalse: 1},
	bpf.RetConstant{Val: 1 << 16},
	bpf.RetConstant{Val: 0},
}

type ocb struct {
	config dsrc.Config
	card   *air.Card
	hasIP  atomic.Bool
}

// Check says what would keep the radio from working now, and opens nothing.
func Check(c dsrc.Config) error { return air.Check(nl80211.OCB, c) }

// Open starts the radio, which is a radio.LoadMeter.
// An interface that is missing or unfit is no error: the
// radio waits for it, and its Status says why. c.RandomSource is refused, and
// with c.Preset the rate is the interface's own.
func Open(c dsrc.Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	if c.RandomSource {
		return nil, errors.New("in OCB mode the sequence number would link random source addresses; use the monitor radio")
	}
	o := &ocb{config: c, card: air.NewCard(nl80211.OCB, c)}
	return sock.OpenFramed(
		sock.PacketConfig{Interface: c.Interface, Protocol: unix.ETH_P_ALL, Filter: onlyWSMP, Log: c.Log, Setup: o.setUp},
		sock.Framing{Kind: "ocb", MaxWSM: o.maxWSM, Header: o.header, Unframe: receive, Warnings: o.warnings, Advise: o.advise, Survey: new(nl80211.Surveyor).Read})
}

func (o *ocb) setUp(link sock.Link) error {
	if err := o.card.Prepare(link); err != nil {
		return err
	}
	iface, err := net.InterfaceByIndex(link.Index)
	if err != nil {
		return fmt.Errorf("interface %s: %w", link.Name, err)
	}
	if string(iface.HardwareAddr) == string(o.card.Source[:]) {
		return fmt.Errorf("interface %s has the address that units send from, %v, so the kernel drops their frames; give it another", link.Name, iface.HardwareAddr)
	}
	addresses, _ := iface.Addrs() // only for a warning
	o.hasIP.Store(len(addresses) > 0)
	return nil
}

func (o *ocb) maxWSM(mtu int) int {
	if o.config.SNAP {
		return min(mtu, dot11.MaxBody-len(dot11.SNAP))
	}
	return min(mtu, maxLength) - len(dot11.EPD)
}

func (o *ocb) header(wsmLen int, _ uint8) []byte {
	header := append(make([]byte, 0, headerLen+len(dot11.EPD)), dot11.Broadcast...)
	header = append(header, o.card.Source[:]...)
	if !o.config.SNAP {
		header = binary.BigEndian.AppendUint16(header, uint16(len(dot11.EPD)+wsmLen))
	}
	return binary.BigEndian.AppendUint16(header, wsmp.EtherType)
}

func receive(buf, frame []byte) (radio.Reception, bool) {
	wsm, ok := unframe(frame)
	return radio.Reception{Len: copy(buf[:radio.MaxWSM], wsm)}, ok
}

// unframe returns the WSM in a frame of either form. The kernel writes the
// length even of a body above maxLength.
func unframe(frame []byte) ([]byte, bool) {
	if len(frame) < headerLen {
		return nil, false
	}
	field, body := int(binary.BigEndian.Uint16(frame[typeAt:])), frame[headerLen:]
	if field == wsmp.EtherType {
		return body, true
	}
	if field == len(body) && len(body) >= 2 && binary.BigEndian.Uint16(body) == wsmp.EtherType {
		return body[2:], true
	}
	return nil, false
}

func (o *ocb) warnings() []string {
	all := append([]string{
		"the kernel counts 802.11 sequence numbers, which links this unit's frames; the monitor radio draws them at random",
		"the kernel sends every broadcast at best effort, whatever its priority",
	}, o.card.Warnings()...)
	if o.hasIP.Load() {
		all = append(all, fmt.Sprintf(
			"interface %s has an IP address, and the kernel's own traffic from it identifies this unit; run `ip address flush dev %[1]s`", o.config.Interface))
	}
	return all
}

func (o *ocb) advise(reason string) string {
	if reason == sock.TooLarge && !o.config.SNAP {
		return `set framing = "snap", which lets the kernel send longer frames`
	}
	return air.Advise(reason)
}
