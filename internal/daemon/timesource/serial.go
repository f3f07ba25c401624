package timesource

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/format/nmea"
	"github.com/v2vauth/obud/internal/text"
)

func (*GNSS) name() clock.Source { return clock.GNSS }

func (g *GNSS) check(context.Context) error { return checkDevice(g.Device) }

func (g *GNSS) watch(ctx context.Context, r *reporter) error {
	delay, err := parseDelay(g.MaxDelay)
	if err != nil {
		return err
	}
	rx := receiver{path: g.Device, baud: g.Baud, silence: r.silence, stamp: r.clock.Boot, trouble: r.fault}
	return rx.read(ctx, func(reading nmea.Reading) error {
		// Leave week rollovers to the clock. If the decoder judged them, one wrong
		// date in the future would make every right one look rolled over.
		rx.decoder.Latest = time.Time{}
		if reading.Trusted {
			r.named(reading.Time, reading.Arrived, delay)
		} else {
			r.fault(errors.New(reading.Reason))
		}
		return nil
	})
}

// A receiver reads NMEA from a serial port.
type receiver struct {
	path    string
	baud    int // 0 finds the speed
	silence time.Duration
	stamp   func() time.Duration
	trouble func(error) // told after each silence that passes with no time

	decoder nmea.Decoder
}

// errWrongSpeed ends one opening of the port, so that another speed is tried.
var errWrongSpeed = errors.New("no NMEA at this speed")

// read runs until the device goes away, each fails or ctx ends.
func (rx *receiver) read(ctx context.Context, each func(nmea.Reading) error) error {
	for baud, tried := rx.baud, 0; ; baud, tried = likelySpeeds[tried%len(likelySpeeds)], tried+1 {
		opened, _ := os.Stat(rx.path) // openPort explains a failure
		p, err := openPort(rx.path, baud)
		if err != nil {
			return err
		}
		for err == nil {
			err = rx.readFor(ctx, p, opened, each)
		}
		p.Close()
		if !errors.Is(err, errWrongSpeed) {
			return err
		}
	}
}

// readFor reads for the length of one silence, and acts if that gave no time.
func (rx *receiver) readFor(ctx context.Context, p io.Reader, opened os.FileInfo, each func(nmea.Reading) error) error {
	path := text.Safe(rx.path)
	gone := fmt.Errorf("%s has gone away; check the receiver's cable", path)
	var buf [1024]byte
	var heard, timed bool
	sentences := rx.decoder.Counts().Sentences
	for start := time.Now(); time.Since(start) < rx.silence; {
		asked := time.Now()
		n, err := p.Read(buf[:])
		if ctx.Err() != nil {
			return ctx.Err()
		}
		// A silent port gives EOF after readTimeout, and an unplugged one at once.
		if err != nil && (!errors.Is(err, io.EOF) || time.Since(asked) < readTimeout/2) {
			return gone
		}
		readings := rx.decoder.Feed(buf[:n], rx.stamp())
		heard, timed = heard || n > 0, timed || len(readings) > 0
		if err := deliver(readings, each); err != nil {
			return err
		}
	}
	switch named, err := os.Stat(rx.path); {
	case timed:
	case err != nil || !os.SameFile(opened, named):
		return gone
	case !heard:
		rx.trouble(fmt.Errorf("%s is silent; check the receiver's power and wiring, and that no other program reads the port", path))
	case rx.decoder.Counts().Sentences > sentences:
		rx.trouble(fmt.Errorf("%s sends NMEA but no date and time; give the antenna a view of the sky, and enable RMC or ZDA", path))
	case rx.baud != 0:
		rx.trouble(fmt.Errorf("%s sends no NMEA at %d baud; leave the speed out to have it found, or switch the receiver to NMEA", path, rx.baud))
	default:
		rx.trouble(fmt.Errorf("%s sends no NMEA at this speed, so others are being tried; if none works, switch the receiver to NMEA or use gpsd", path))
		return errWrongSpeed
	}
	return nil
}
