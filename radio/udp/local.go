package udp

import (
	"cmp"
	"net"
	"net/netip"
	"time"

	"github.com/v2vauth/obud/radio/internal/sock"
)

// Check says what would keep the radio from working now. It does not try the
// port, which a running daemon would hold.
func (c Config) Check() error {
	group := cmp.Or(c.Group, defaultGroup)
	switch {
	case c.Listen.IsValid():
		return sock.CheckAddress(c.Listen)
	case !group.Addr().IsMulticast():
		return checkBroadcast(group)
	}
	link, err := sock.Lookup(cmp.Or(c.Interface, "lo"))
	if err != nil {
		return err
	}
	return link.Unusable()
}

// isLocal reports whether addr is this machine's, since only then can it be bound.
func isLocal(addr netip.Addr) bool {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// self recognises our own datagrams by their source.
type self struct {
	bound netip.AddrPort
	local map[netip.Addr]bool // answers from isLocal
	since time.Time           // they expire, because addresses move between machines
}

func (s *self) is(from netip.AddrPort) bool {
	if from.Port() != s.bound.Port() {
		return false
	}
	if !s.bound.Addr().IsUnspecified() {
		return from == s.bound
	}
	if time.Since(s.since) > 5*time.Second || len(s.local) > 2*maxPeers {
		s.local, s.since = map[netip.Addr]bool{}, time.Now()
	}
	local, known := s.local[from.Addr()]
	if !known {
		local = isLocal(from.Addr())
		s.local[from.Addr()] = local
	}
	return local
}
