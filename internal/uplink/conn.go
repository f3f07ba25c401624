package uplink

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The kernel probes a connection that has been quiet for probeAfter. That keeps a
	// NAT's mapping, at a quarter of the cost of a poll. It gives the connection up
	// when nothing has been acknowledged for deadAfter.
	probeAfter = 19 * time.Second
	probeEvery = 2 * time.Second
	deadAfter  = 27 * time.Second

	maxExchange = 10 * time.Minute // however steadily one response trickles in
	// resumePause follows a declined ticket. Behind a load balancer most are declined.
	resumePause = time.Minute
)

var tcpDialer = net.Dialer{
	KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: probeAfter, Interval: probeEvery, Count: int((deadAfter - probeAfter) / probeEvery)},
	Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) {
			// Where this fails, as under an emulator, Patience finds a dead connection later.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
		})
	},
}

// A wire is a connection below TLS. Silence is timed here because one TLS record
// can take longer than the patience to cross a slow uplink.
type wire struct {
	net.Conn
	patience   time.Duration
	quietUntil time.Time // silence before this does not count
	latest     time.Time // the end of this exchange, however it goes
	received   int
	err        error // the first failure
}

// expect starts an exchange whose answer may not begin for a while.
func (w *wire) expect(quiet time.Duration) {
	w.quietUntil = time.Now().Add(quiet)
	w.latest = w.quietUntil.Add(maxExchange)
}

func (w *wire) deadline() time.Time {
	return time.Now().Add(min(max(time.Until(w.quietUntil), 0)+w.patience, time.Until(w.latest)))
}

func (w *wire) Read(p []byte) (int, error) {
	_ = w.SetReadDeadline(w.deadline()) // fails only if the read will
	n, err := w.Conn.Read(p)
	w.received += n
	return n, w.note(err)
}

func (w *wire) Write(p []byte) (int, error) {
	_ = w.SetWriteDeadline(w.deadline())
	n, err := w.Conn.Write(p)
	return n, w.note(err)
}

func (w *wire) note(err error) error {
	if w.err == nil {
		w.err = err
	}
	return err
}

// A conn is a TLS connection to one address. One goroutine uses it at a time.
type conn struct {
	address string
	wire    *wire
	tls     *tls.Conn
	limited *io.LimitedReader // bounds a response's header
	reader  *bufio.Reader     // reads limited
	expiry  *time.Timer       // set while it is idle
	polling bool              // a long poll has it
}

// close skips TLS's closing alert, which could block. Every message has a length.
func (c *conn) close() { c.wire.Close() }

// roundTrip writes a request and reads the header of its response.
func (c *conn) roundTrip(request []byte, quiet time.Duration, sending func()) (*http.Response, error) {
	c.wire.expect(quiet)
	if sending != nil {
		sending()
	}
	if _, err := c.tls.Write(request); err != nil {
		return nil, err
	}
	c.limited.N = maxHeader
	resp, err := http.ReadResponse(c.reader, nil)
	if err != nil && c.limited.N == 0 {
		return nil, fmt.Errorf("the answer's header is larger than the limit of %d bytes", maxHeader)
	}
	c.limited.N = math.MaxInt64
	c.wire.expect(0)
	return resp, err
}

// explain returns the cause of a failure, in place of what TLS and HTTP made of it.
func (c *conn) explain(ctx context.Context, err error) error {
	switch cause := c.wire.err; {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(cause, os.ErrDeadlineExceeded):
		return silence(c.wire.patience)
	case errors.Is(cause, syscall.ETIMEDOUT):
		return silence(deadAfter)
	case cause != nil && !errors.Is(cause, io.EOF):
		return fmt.Errorf("%w: %w", ErrCut, cause)
	case cause != nil, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return ErrCut
	}
	return err
}

func silence(d time.Duration) error { return fmt.Errorf("no answer for %v", d) }

// A dialer makes conns, and resumes the last TLS session when it can.
type dialer struct {
	dial     func(ctx context.Context, network, address string) (net.Conn, error)
	tls      *tls.Config
	patience time.Duration
	reached  atomic.Bool

	mu            sync.Mutex
	ticket        *tls.ClientSessionState
	ticketAddress string
	declined      time.Time
}

func (d *dialer) connect(ctx context.Context, address string) (*conn, error) {
	c, err := d.handshake(ctx, address)
	if errors.Is(err, errNotResumed) {
		d.mu.Lock()
		d.declined = time.Now()
		d.mu.Unlock()
		return d.handshake(ctx, address)
	}
	return c, err
}

// takeTicket returns each ticket once. Tickets travel in clear, so one that was used
// twice would tie two of the vehicle's IP addresses together.
func (d *dialer) takeTicket(address string) *tls.ClientSessionState {
	d.mu.Lock()
	defer d.mu.Unlock()
	ticket := d.ticket
	d.ticket = nil
	if d.ticketAddress != address || time.Since(d.declined) < resumePause {
		return nil
	}
	return ticket
}

func (d *dialer) handshake(ctx context.Context, address string) (*conn, error) {
	dialing, cancel := context.WithTimeoutCause(ctx, d.patience, silence(d.patience))
	defer cancel()
	raw, err := d.dial(dialing, "tcp", address)
	if err != nil && dialing.Err() != nil {
		return nil, context.Cause(dialing)
	} else if err != nil {
		return nil, err
	}
	d.reached.Store(true)
	c := &conn{address: address, wire: &wire{Conn: raw, patience: d.patience}}
	c.tls = tls.Client(c.wire, resuming(d.tls, d.takeTicket(address), func(next *tls.ClientSessionState) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.ticket, d.ticketAddress = next, address
	}))
	c.limited = &io.LimitedReader{R: c.tls}
	c.reader = bufio.NewReader(c.limited)
	c.wire.expect(0)
	if err := c.tls.HandshakeContext(ctx); err != nil {
		c.close()
		if errors.Is(err, ErrWrongAuthority) || errors.Is(err, errNotResumed) {
			return nil, err // even if the alert could not be written
		}
		return nil, c.explain(ctx, err)
	}
	return c, nil
}
