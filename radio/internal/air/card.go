package air

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/nl80211"
	"github.com/v2vauth/obud/radio/internal/sock"
)

// TableRate converts a rate to what Linux calls it, in units of 500 kb/s. Linux
// names a modulation by its rate at 20 MHz, which is twice that at 10 MHz.
func TableRate(kbps int) uint8 { return uint8(2 * kbps / 500) }

// A Card is a Linux wireless interface in one mode. It is safe for concurrent use.
type Card struct {
	Framer
	mode   nl80211.Mode
	config dsrc.Config
	excess atomic.Int64 // dB by which the power in effect is above the configured one
}

// NewCard takes a valid configuration, and does not touch the interface.
func NewCard(mode nl80211.Mode, c dsrc.Config) *Card {
	return &Card{Framer: NewFramer(c), mode: mode, config: c}
}

// Prepare readies the interface or, if it is preset, makes sure that it is ready.
func (card *Card) Prepare(link sock.Link) error {
	c := card.config
	if c.Preset {
		return about(link, nl80211.Check(link.Index, card.mode))
	}
	// A random address keeps the card's own out of any other program's traffic. It
	// must not be the shared source address: the kernel drops frames from its own.
	address := RandomAddress()
	dBm, err := nl80211.SetUp(link.Index, nl80211.Settings{
		Mode: card.mode, MHz: MHz(c.Channel), PowerDBm: c.PowerDBm, MTU: dot11.MaxBody,
		Rate: int(TableRate(c.RateKbps)), Address: address[:],
	})
	if err == nil {
		card.excess.Store(int64(dBm - c.PowerDBm))
	}
	return about(link, err)
}

// Warnings adds to the Framer's that the power is not the configured one.
func (card *Card) Warnings() []string {
	all, wanted := card.Framer.Warnings(), card.config.PowerDBm
	if excess := int(card.excess.Load()); excess != 0 {
		all = append(all, fmt.Sprintf("the card sends at %d dBm, and power_dbm is %d; the limits are the card's own and those in `iw reg get`", wanted+excess, wanted))
	}
	return all
}

// Check says what would keep Prepare, or the socket, from working. It changes nothing.
func Check(mode nl80211.Mode, c dsrc.Config) error {
	link, err := sock.Lookup(c.Interface)
	switch {
	case err != nil:
	case c.Preset:
		err = errors.Join(NewCard(mode, c).Prepare(link), link.Unusable())
	default:
		err = about(link, nl80211.CanSetUp(link.Index, mode, MHz(c.Channel)))
	}
	return errors.Join(err, sock.CanOpenPacket())
}

func about(link sock.Link, err error) error {
	if err != nil {
		return fmt.Errorf("interface %s: %w", link.Name, err)
	}
	return nil
}
