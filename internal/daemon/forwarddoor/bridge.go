// Package forwarddoor serves applications that were written for a vendor's radio: it
// seals their Immediate Forward datagrams, and passes verified payloads back over
// UDP, and if asked to, other systems' unverified ones. docs/legacy-applications.md describes it.
package forwarddoor

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/format/immediateforward"
)

// A Bridge does nothing until it is configured. Configure is for one goroutine, and
// the other methods may be called at any time.
type Bridge struct {
	daemon *daemon.Daemon
	log    hclog.Logger
	config atomic.Pointer[Config]

	socket    atomic.Pointer[socket]
	reading   sync.WaitGroup
	accepting daemon.DoorPulse

	sent                          atomic.Uint64
	refused, malformed, forbidden *fault
	overruns                      overrunCount

	verified, unverified *outlet
}

// New returns a Bridge that is off.
func New(d *daemon.Daemon, log hclog.Logger) *Bridge {
	return &Bridge{
		daemon: d, log: log,
		refused: newFault("cannot send an application's message"), malformed: newFault("cannot use a datagram"),
		forbidden:  newFault("ignoring a datagram"),
		verified:   &outlet{name: "immediate_forward", log: log, undelivered: newFault("cannot deliver to an application")},
		unverified: &outlet{name: "immediate_forward, unverified", log: log, undelivered: newFault("cannot deliver unverified traffic to an application")},
	}
}

// Configure changes the settings, or with nil stops the bridge. After an error it
// works as it did before. No datagram is lost unless the listening address changes.
// An address that the machine lacks is no error: the bridge waits for it.
func (b *Bridge) Configure(c *Config) (err error) {
	old, oldSocket := b.config.Load(), b.socket.Load()
	socket := oldSocket
	switch {
	case c == nil:
		socket = nil
	case old == nil || old.Listen != c.Listen:
		if socket, err = listen(c.Listen, old); err != nil {
			return err
		}
	}
	verified, unverified := verifiedRoute(c), unverifiedRoute(c)
	verifiedListener, verifiedErr := b.verified.listenFor(b.daemon, verified)
	unverifiedListener, unverifiedErr := b.unverified.listenFor(b.daemon, unverified)
	if err := cmp.Or(verifiedErr, unverifiedErr); err != nil {
		b.verified.discard(verifiedListener)
		b.unverified.discard(unverifiedListener)
		if socket != oldSocket {
			socket.Close()
		}
		return fmt.Errorf("immediate_forward: %w", err)
	}

	if socket != oldSocket {
		b.overruns.follow(socket)
		b.socket.Store(socket)
		if oldSocket != nil {
			oldSocket.Close()
			b.reading.Wait()
		}
	}
	b.config.Store(c)
	if socket != nil && socket != oldSocket {
		b.reading.Go(func() { b.accept(socket) })
	}
	b.verified.use(verified, verifiedListener)
	b.unverified.use(unverified, unverifiedListener)
	return nil
}

// Close stops the bridge.
func (b *Bridge) Close() { _ = b.Configure(nil) } // only starting can fail

func listen(at netip.AddrPort, old *Config) (*socket, error) {
	s, err := openSocket(at)
	switch {
	case err == nil:
		return s, nil
	case old != nil && old.Listen.Port() == at.Port():
		return nil, fmt.Errorf("immediate_forward: %w; obud holds that port at %v, so restart it to move", err, old.Listen.Addr())
	}
	return nil, fmt.Errorf("immediate_forward: %w; stop the program that has the port, or change listen to a free one", err)
}

var (
	errNotAllowed = errors.New("its address is not allowed; add it to allow if it is your application's")
	errEncryption = errors.New("it has Encryption=True, and a broadcast is not encrypted; use a cluster for private messages")
)

func (b *Bridge) accept(s *socket) {
	conn, err := s.Await()
	if err != nil {
		return
	}
	b.log.Info("accepting datagrams", "address", conn.LocalAddr().String())
	buf := make([]byte, immediateforward.MaxDatagram+1)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // the kernel is short of memory
			continue
		}
		b.accepting.Beat()
		b.send(buf[:n], from)
		b.accepting.Beat()
	}
}

func (b *Bridge) send(datagram []byte, from netip.AddrPort) {
	if !b.config.Load().allows(from.Addr()) {
		b.forbidden.note(b.log, from, errNotAllowed)
		return
	}
	m, err := immediateforward.Parse(datagram)
	if err == nil && m.Encrypt {
		err = errEncryption
	}
	if err != nil {
		b.malformed.note(b.log, from, err)
		return
	}
	if _, err := b.daemon.Send(client.Outgoing{PSID: uint32(m.PSID), Payload: m.Payload, Priority: m.Priority}); err != nil {
		b.refused.note(b.log, from, err)
		return
	}
	b.sent.Add(1)
	for _, f := range []*fault{b.forbidden, b.malformed, b.refused} {
		f.succeed()
	}
}
