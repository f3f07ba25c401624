package air

import (
	"errors"
	"fmt"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/nl80211"
	"github.com/v2vauth/obud/radio/internal/sock"
)

// TableRate converts a rate to what Linux calls it, in units of 500 kb/s. Linux
// names a modulation by its rate at 20 MHz, which is twice that at 10 MHz.
func TableRate(kbps int) uint8 { return uint8(2 * kbps / 500) }

// Prepare readies a Linux wireless interface, or if c.Preset makes sure that it is ready.
func Prepare(link sock.Link, mode nl80211.Mode, c dsrc.Config) error {
	if c.Preset {
		return about(link, nl80211.Check(link.Index, mode))
	}
	// A random address keeps the card's own out of any other program's traffic. It
	// must not be the shared source address: the kernel drops frames from its own.
	address := RandomAddress()
	return about(link, nl80211.SetUp(link.Index, nl80211.Settings{
		Mode: mode, MHz: MHz(c.Channel), PowerDBm: c.PowerDBm, MTU: dot11.MaxBody,
		Rate: int(TableRate(c.RateKbps)), Address: address[:],
	}))
}

// Check says what would keep Prepare, or the socket, from working. It changes nothing.
func Check(mode nl80211.Mode, c dsrc.Config) error {
	link, err := sock.Lookup(c.Interface)
	switch {
	case err != nil:
	case c.Preset:
		err = errors.Join(Prepare(link, mode, c), link.Unusable())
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
