// Package monitor is a radio on a Linux 802.11p card in monitor mode. It injects
// whole 802.11 frames, and so chooses the address, sequence number, priority and
// rate of each.
//
// It needs CAP_NET_RAW, and CAP_NET_ADMIN to set the interface up.
package monitor

import (
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/air"
	"github.com/v2vauth/obud/radio/internal/nl80211"
	"github.com/v2vauth/obud/radio/internal/sock"
)

type monitor struct {
	framer air.Framer
	rate   uint8
	socket *sock.Packet
	packet [4096]byte // belongs to Receive; radiotap headers vary in size
}

// Check says what would keep the radio from working now, and opens nothing.
func Check(c dsrc.Config) error { return air.Check(nl80211.Monitor, c) }

// Open starts the radio. An interface that is missing or unfit is no error: the
// radio waits for it, and its Status says why.
func Open(c dsrc.Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	socket, err := sock.OpenPacket(sock.PacketConfig{
		Interface: c.Interface, Protocol: unix.ETH_P_ALL, Log: c.Log,
		Setup: func(link sock.Link) error { return air.Prepare(link, nl80211.Monitor, c) },
	})
	if err != nil {
		return nil, err
	}
	return &monitor{framer: air.NewFramer(c), rate: air.TableRate(c.RateKbps), socket: socket}, nil
}

func (m *monitor) maxWSM() int {
	link, _ := m.socket.Link()
	return m.framer.MaxWSM(link.MTU, dot11.InjectionLen)
}

func (m *monitor) Send(wsm []byte, priority uint8) error {
	if err := sock.CheckSize(wsm, m.maxWSM()); err != nil {
		return err
	}
	headers := make([]byte, 0, dot11.InjectionLen+dot11.HeaderLen+len(dot11.SNAP))
	headers = dot11.AppendInjection(headers, m.rate)
	return m.socket.Write(m.framer.AppendHeaders(headers, priority), wsm)
}

func (m *monitor) Receive(buf []byte) (radio.Reception, error) {
	for {
		n, err := m.socket.Read(m.packet[:])
		if err != nil {
			return radio.Reception{}, err
		}
		if got, ok := receive(buf, m.packet[:n]); ok {
			return got, nil
		}
	}
}

// receive copies to buf the WSM that another radio sent, if packet holds one. Our
// own frames come back as reports, which the socket does not mark as outgoing.
func receive(buf, packet []byte) (radio.Reception, bool) {
	tap, ok := dot11.ParseRadiotap(packet)
	if !ok || tap.Sent || tap.Damaged {
		return radio.Reception{}, false
	}
	wsm, ok := dot11.WSM(tap.Frame, tap.Padded)
	if !ok {
		return radio.Reception{}, false
	}
	return radio.Reception{Len: copy(buf, wsm), RSSI: int(tap.Signal), HasRSSI: tap.HasSignal}, true
}

// Status does not count the kernel's reports as confirmations: for a broadcast
// they are the same whether or not it was sent.
func (m *monitor) Status() radio.Status {
	s := m.socket.Status()
	s.Kind, s.MaxWSM, s.Warnings = "monitor", m.maxWSM(), append(s.Warnings, m.framer.Warnings()...)
	return s
}

func (m *monitor) Close() error { return m.socket.Close() }
