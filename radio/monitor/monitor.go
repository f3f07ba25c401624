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

// Check says what would keep the radio from working now, and opens nothing.
func Check(c dsrc.Config) error { return air.Check(nl80211.Monitor, c) }

// Open starts the radio, which is a radio.LoadMeter.
// An interface that is missing or unfit is no error: the
// radio waits for it, and its Status says why.
func Open(c dsrc.Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	card, rate := air.NewCard(nl80211.Monitor, c), air.TableRate(c.RateKbps)
	return sock.OpenFramed(sock.PacketConfig{
		Interface: c.Interface, Protocol: unix.ETH_P_ALL, Log: c.Log, Setup: card.Prepare,
	}, sock.Framing{
		Kind: "monitor", Unframe: receive, Warnings: card.Warnings, Advise: air.Advise, Survey: new(nl80211.Surveyor).Read,
		MaxWSM: func(mtu int) int { return card.MaxWSM(mtu, dot11.InjectionLen) },
		Header: func(_ int, priority uint8) []byte {
			headers := make([]byte, 0, dot11.InjectionLen+dot11.HeaderLen+len(dot11.SNAP))
			return card.AppendHeaders(dot11.AppendInjection(headers, rate), priority)
		},
	})
}

// receive copies to buf the WSM that another radio sent, if packet holds one. Our
// own frames come back as reports, which the socket does not mark as outgoing.
// They confirm nothing: for a broadcast they are the same whether or not it was sent.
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
