package timesource

import (
	"context"
	"errors"
	"fmt"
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
		// The clock has better evidence of a rollover than the stream's own
		// past, which would make one wrong date in the future last for ever.
		rx.decoder.Latest = time.Time{}
		if reading.Trusted {
			r.named(reading.Time, reading.Arrived, delay)
		} else {
			r.fault(errors.New(reading.Reason))
		}
		return nil
	})
}

// A receiver reads NMEA from one opening of a serial port.
type receiver struct {
	path    string
	baud    int // 0 finds the speed
	silence time.Duration
	stamp   func() time.Duration
	trouble func(error) // told after each silence that passes with no time

	decoder nmea.Decoder
	tried   int // speeds
}

// read runs until the device goes away, each fails or ctx ends.
func (rx *receiver) read(ctx context.Context, each func(nmea.Reading) error) error {
	p, err := openPort(rx.path, rx.baud)
	if err != nil {
		return err
	}
	defer p.Close()
	defer context.AfterFunc(ctx, func() { p.Close() })()
	for {
		err := rx.readFor(p, each)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

// readFor reads for the length of one silence, and acts if that gave no time.
func (rx *receiver) readFor(p port, each func(nmea.Reading) error) error {
	path := text.Safe(rx.path)
	gone := fmt.Errorf("%s has gone away; check the receiver's cable", path)
	if err := p.SetReadDeadline(time.Now().Add(rx.silence)); err != nil {
		return deviceError(rx.path, err)
	}
	var buf [1024]byte
	var heard, timed bool
	sentences := rx.decoder.Counts().Sentences
	for {
		n, err := p.Read(buf[:])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err != nil {
			return gone
		}
		heard = true
		for _, reading := range rx.decoder.Feed(buf[:n], rx.stamp()) {
			timed = true
			if err := each(reading); err != nil {
				return err
			}
		}
	}
	switch {
	case timed:
	case p.replaced():
		return gone
	case !heard:
		rx.trouble(fmt.Errorf("%s is silent; check the receiver's power and wiring, and that no other program reads the port", path))
	case rx.decoder.Counts().Sentences > sentences:
		rx.trouble(fmt.Errorf("%s sends NMEA but no date and time; give the antenna a view of the sky, and enable RMC or ZDA", path))
	case rx.baud != 0:
		rx.trouble(fmt.Errorf("%s sends no NMEA at %d baud; leave the speed out to have it found, or switch the receiver to NMEA", path, rx.baud))
	default:
		rx.trouble(fmt.Errorf("%s sends no NMEA at this speed, so others are being tried; if none works, switch the receiver to NMEA or use gpsd", path))
		rx.tried++
		if err := p.configure(likelySpeeds[(rx.tried-1)%len(likelySpeeds)]); err != nil {
			return deviceError(rx.path, err)
		}
	}
	return nil
}
