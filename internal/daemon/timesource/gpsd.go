package timesource

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/format/nmea"
	"github.com/v2vauth/obud/internal/text"
)

const (
	gpsdTimeout = 2 * time.Second
	maxGPSDLine = 64 << 10

	// Values in a TPV report.
	mode2D              = 2
	statusDeadReckoning = 5
	statusSimulated     = 8
)

// A gpsdReport holds the parts of gpsd's JSON objects that bear on time.
type gpsdReport struct {
	Class  string `json:"class"`
	Mode   int    `json:"mode"`
	Status int    `json:"status"`
	Time   string `json:"time"`
}

// gpsdTime returns the time in one line from gpsd, or why that time is not to
// be trusted, or neither if the line is not about time.
func gpsdTime(line []byte) (time.Time, error) {
	var report gpsdReport
	if json.Unmarshal(line, &report) != nil || report.Class != "TPV" {
		return time.Time{}, nil
	}
	if report.Mode < mode2D || report.Status == statusDeadReckoning || report.Status == statusSimulated {
		return time.Time{}, errors.New(nmea.NoFix)
	}
	if report.Time == "" {
		return time.Time{}, nil
	}
	t, err := time.Parse(time.RFC3339, report.Time)
	if err != nil {
		return time.Time{}, errors.New("gpsd gave a time that cannot be read")
	}
	if reason := nmea.Implausible(t); reason != "" {
		return time.Time{}, errors.New(reason)
	}
	return t, nil
}

func (*GPSD) name() clock.Source { return clock.GPSD }

// A gpsdConn is a connection whose far end has greeted us as gpsd.
type gpsdConn struct {
	net.Conn
	lines   *bufio.Scanner
	label   string
	release func() bool
}

func (c *gpsdConn) Close() error {
	c.release()
	return c.Conn.Close()
}

// dial returns a connection that closes when ctx ends.
func (g *GPSD) dial(ctx context.Context) (*gpsdConn, error) {
	address, err := g.address()
	if err != nil {
		return nil, err
	}
	label := text.Safe(address)
	conn, err := (&net.Dialer{Timeout: gpsdTimeout}).DialContext(ctx, "tcp", address)
	if err != nil {
		if op, ok := errors.AsType[*net.OpError](err); ok {
			err = op.Err
		}
		return nil, fmt.Errorf("cannot reach gpsd at %s (%s); start it, or correct the address", label, text.Safe(err.Error()))
	}
	c := &gpsdConn{Conn: conn, lines: bufio.NewScanner(conn), label: label, release: context.AfterFunc(ctx, func() { conn.Close() })}
	c.lines.Buffer(nil, maxGPSDLine)
	var hello gpsdReport
	if c.SetDeadline(time.Now().Add(gpsdTimeout)) != nil || !c.lines.Scan() ||
		json.Unmarshal(c.lines.Bytes(), &hello) != nil || hello.Class != "VERSION" {
		c.Close()
		return nil, fmt.Errorf("what listens at %s does not answer as gpsd; restart gpsd, or correct the address", label)
	}
	return c, nil
}

func (g *GPSD) check(ctx context.Context) error {
	c, err := g.dial(ctx)
	if err != nil {
		return err
	}
	return c.Close()
}

func (g *GPSD) watch(ctx context.Context, r *reporter) error {
	delay, err := parseDelay(g.MaxDelay)
	if err != nil {
		return err
	}
	c, err := g.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	if _, err := io.WriteString(c, `?WATCH={"enable":true,"json":true};`+"\n"); err != nil {
		return c.failure(err)
	}
	// gpsd may first have to open the receiver and find its speed, and only
	// does so while it has a client.
	extend := func() error { return c.SetDeadline(time.Now().Add(4 * r.silence)) }
	var last time.Time
	for err = extend(); err == nil && c.lines.Scan(); {
		arrived := r.clock.Boot()
		t, distrust := gpsdTime(c.lines.Bytes())
		switch {
		case distrust != nil:
			r.fault(distrust)
		case t.IsZero() || t.Equal(last): // the first report of an instant is the least delayed
			continue
		default:
			last = t
			r.named(t, arrived, delay)
		}
		err = extend()
	}
	return c.failure(errors.Join(err, c.lines.Err()))
}

func (c *gpsdConn) failure(err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("gpsd at %s reports no time; check that it has a receiver, with gpspipe -w", c.label)
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("gpsd at %s sent a line over the limit of %d bytes; check the address", c.label, maxGPSDLine)
	}
	return fmt.Errorf("gpsd at %s closed the connection; check that it is running", c.label)
}
