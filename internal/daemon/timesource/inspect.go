package timesource

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/v2vauth/obud/internal/format/nmea"
	"github.com/v2vauth/obud/internal/text"
)

// Inspect passes each time in a log, or on a serial port, to each. It reads a
// port until ctx ends, and tells trouble whenever the port gives no time. A baud
// of 0 finds the speed.
func Inspect(ctx context.Context, path string, baud int, each func(nmea.Reading) error, trouble func(error)) (nmea.Counts, error) {
	if err := checkBaud(baud); err != nil {
		return nmea.Counts{}, err
	}
	if info, err := os.Stat(path); err == nil && info.Mode()&fs.ModeCharDevice != 0 {
		rx := receiver{path: path, baud: baud, silence: normalPace.silence, stamp: func() time.Duration { return 0 }, trouble: trouble}
		err := rx.read(ctx, each)
		if ctx.Err() != nil {
			err = nil
		}
		return rx.decoder.Counts(), err
	}
	f, err := os.Open(path)
	if err != nil {
		return nmea.Counts{}, fmt.Errorf("cannot open %s (%w); name an NMEA log or a serial port", text.Safe(path), cause(err))
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { f.Close() })()

	// Where the log can be read twice, a rollover at its start is judged by
	// the right dates that follow.
	var d nmea.Decoder
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		var survey nmea.Decoder
		if err := decodeLog(ctx, path, io.NewSectionReader(f, 0, info.Size()), &survey, func(nmea.Reading) error { return nil }); err != nil {
			return nmea.Counts{}, err
		}
		d.Latest = survey.Latest
	}
	err = decodeLog(ctx, path, f, &d, each)
	return d.Counts(), err
}

func decodeLog(ctx context.Context, path string, log io.Reader, d *nmea.Decoder, each func(nmea.Reading) error) error {
	buf := make([]byte, 32<<10)
	for {
		n, err := log.Read(buf)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		end := errors.Is(err, io.EOF)
		if err != nil && !end {
			return fmt.Errorf("cannot read %s (%w); name an NMEA log or a serial port", text.Safe(path), cause(err))
		}
		if err := deliver(d.Feed(buf[:n], 0), each); err != nil {
			return err
		}
		if end {
			return deliver(d.Flush(), each)
		}
	}
}

func deliver(readings []nmea.Reading, each func(nmea.Reading) error) error {
	for _, reading := range readings {
		if err := each(reading); err != nil {
			return err
		}
	}
	return nil
}
