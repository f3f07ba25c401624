// Package forwarddoor serves applications that were written for a vendor's radio: it
// seals their Immediate Forward datagrams, and passes verified payloads back over
// UDP. docs/legacy-applications.md describes it.
package forwarddoor

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/format/immediateforward"
	"github.com/v2vauth/obud/internal/text"
)

// A Bridge does nothing until it is configured. Status may be called at any time;
// Configure is for one goroutine.
type Bridge struct {
	daemon *daemon.Daemon
	log    hclog.Logger
	config atomic.Pointer[Config]

	conn     *net.UDPConn
	listener *daemon.Listener
	reading  sync.WaitGroup
	writing  sync.WaitGroup

	sent, delivered                            atomic.Uint64
	refused, malformed, forbidden, undelivered fault
}

// New returns a Bridge that is off.
func New(d *daemon.Daemon, log hclog.Logger) *Bridge {
	b := &Bridge{daemon: d, log: log}
	for _, f := range []*fault{&b.refused, &b.malformed, &b.forbidden, &b.undelivered} {
		f.limit.Interval = time.Minute
	}
	return b
}

// Configure changes the settings, or with nil stops the bridge. After an error it
// works as it did before. No datagram is lost unless the listening address changes.
func (b *Bridge) Configure(c *Config) (err error) {
	old := b.config.Load()
	conn, listener := b.conn, b.listener
	switch {
	case c == nil:
		conn = nil
	case old == nil || old.Listen != c.Listen:
		if conn, err = listen(c.Listen, old); err != nil {
			return err
		}
	}
	if c == nil || len(c.Deliver) == 0 {
		listener = nil
	} else if listener == nil {
		if listener, err = b.daemon.Listen(client.Filter{}); err != nil {
			if conn != b.conn {
				conn.Close()
			}
			return fmt.Errorf("immediate_forward: %w", err)
		}
	}

	if b.conn != nil && b.conn != conn {
		b.conn.Close()
		b.reading.Wait()
	}
	if b.listener != nil && b.listener != listener {
		b.listener.Close()
		b.writing.Wait()
	}
	b.config.Store(c)
	if conn != nil && conn != b.conn {
		b.log.Info("accepting datagrams", "address", c.Listen.String())
		b.reading.Go(func() { b.accept(conn) })
	}
	if listener != nil && listener != b.listener {
		b.writing.Go(func() { b.deliver(listener) })
	}
	b.conn, b.listener = conn, listener
	return nil
}

// Close stops the bridge.
func (b *Bridge) Close() { _ = b.Configure(nil) } // only starting can fail

func listen(at netip.AddrPort, old *Config) (*net.UDPConn, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	switch {
	case err == nil:
		return conn, nil
	case old != nil && old.Listen.Port() == at.Port():
		return nil, fmt.Errorf("immediate_forward: %w; obud holds that port at %v, so restart it to move", err, old.Listen.Addr())
	}
	return nil, fmt.Errorf("immediate_forward: %w; stop the program that has the port, or change listen to a free one of this machine's", err)
}

// Status returns the counts, or nil while the bridge is off.
func (b *Bridge) Status() *client.ImmediateForwardStatus {
	if b.config.Load() == nil {
		return nil
	}
	return &client.ImmediateForwardStatus{
		Sent: b.sent.Load(), Refused: b.refused.count.Load(), Malformed: b.malformed.count.Load(), Forbidden: b.forbidden.count.Load(),
		Delivered: b.delivered.Load(), Undelivered: b.undelivered.count.Load(),
	}
}

var (
	errNotAllowed = errors.New("its address is not allowed; add it to allow if it is your application's")
	errEncryption = errors.New("it has Encryption=True, and a broadcast is not encrypted; use a cluster for private messages")
)

func (b *Bridge) accept(conn *net.UDPConn) {
	buf := make([]byte, immediateforward.MaxDatagram+1)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // the kernel is short of memory
			continue
		}
		b.send(buf[:n], from)
	}
}

func (b *Bridge) send(datagram []byte, from netip.AddrPort) {
	if !b.config.Load().allows(from.Addr()) {
		b.forbidden.note(b.log, "ignoring a datagram", from, errNotAllowed)
		return
	}
	m, err := immediateforward.Parse(datagram)
	if err == nil && m.Encrypt {
		err = errEncryption
	}
	if err != nil {
		b.malformed.note(b.log, "cannot use a datagram", from, err)
		return
	}
	if _, err := b.daemon.Send(client.Outgoing{PSID: uint32(m.PSID), Payload: m.Payload, Priority: m.Priority}); err != nil {
		b.refused.note(b.log, "cannot send an application's message", from, err)
		return
	}
	b.sent.Add(1)
}

// A fault counts one kind of failure, and logs it at most once a minute.
type fault struct {
	count atomic.Uint64
	limit rate.Sometimes
}

func (f *fault) note(log hclog.Logger, what string, peer netip.AddrPort, err error) {
	f.limit.Do(func() {
		log.Warn(what, "application", peer.String(), "error", text.Safe(err.Error()), "earlier", f.count.Load())
	})
	f.count.Add(1)
}
