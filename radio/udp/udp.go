// Package udp is a radio made of UDP datagrams, for separate processes on one
// machine or a LAN. It needs no privilege, and hides nothing: the source address
// of each datagram names its sender.
//
// A datagram is the byte 01 and then a WSM, as C-V2X modems frame it. One that
// starts with any other byte is taken whole for a WSM.
package udp

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/format/modem"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/sock"
)

const maxPeers = 256

var defaultGroup = netip.MustParseAddrPort("127.255.255.255:35036")

// Config says who hears whom: either Listen and Peers, or Group. With neither,
// the group is 127.255.255.255:35036, which joins the processes of one machine.
type Config struct {
	// Listen is this radio's address. It hears whatever is sent there. Like a
	// broadcast group, it need not exist yet.
	Listen netip.AddrPort

	// Peers each get a copy of every frame: at most 256. Listen may be among
	// them, so that all radios can share one list.
	Peers []netip.AddrPort

	// Group is an IPv4 broadcast or multicast address that all radios share.
	Group netip.AddrPort

	// Interface is where a multicast group is joined; by default "lo". It need
	// not exist yet.
	Interface string

	Log hclog.Logger // told when the interface or address comes and goes; may be nil
}

// Validate checks c without looking at the machine.
func (c Config) Validate() error {
	group, listen := c.Group.Addr(), c.Listen.Addr()
	switch {
	case group.IsValid() && (listen.IsValid() || len(c.Peers) > 0):
		return errors.New("give either a group, or a listen address and peers")
	case group.IsValid() && (!group.Is4() || group.IsUnspecified() || c.Group.Port() == 0):
		return fmt.Errorf("the group %v must be an IPv4 broadcast or multicast address with a port, such as 239.255.88.220:35036", c.Group)
	case listen.IsMulticast():
		return fmt.Errorf("%v is a multicast address; give it as the group", c.Listen)
	case len(c.Peers) > 0 && !listen.IsValid():
		return errors.New("peers need a listen address to send to; give this radio one")
	case len(c.Peers) > maxPeers:
		return fmt.Errorf("%d peers exceed the limit of %d; use a group", len(c.Peers), maxPeers)
	case c.Interface != "" && !group.IsMulticast():
		return errors.New("an interface is only for a multicast group; other addresses follow the routing table")
	case c.Interface != "":
		return sock.ValidName(c.Interface)
	}
	for _, peer := range c.Peers {
		switch addr := peer.Addr(); {
		case !addr.IsValid() || addr.IsUnspecified() || peer.Port() == 0:
			return fmt.Errorf("the peer %v needs an address and a port", peer)
		case addr.Is4() != listen.Is4() && listen != netip.IPv6Unspecified():
			return fmt.Errorf("the peer %v and the listen address %v are of different IP versions; listen on [::] to use both", peer, c.Listen)
		}
	}
	return nil
}

type udp struct {
	in, out *sock.UDP     // the same, unless there is a group
	watcher *sock.Watcher // for a multicast group
	to      []netip.AddrPort
	remote  bool

	// These belong to Receive.
	self     self
	datagram [1 + radio.MaxWSM]byte

	sendMu   sync.Mutex
	outgoing []byte

	failureMu sync.Mutex
	failure   error // of the last Send, to any peer
}

// Open starts the radio.
func Open(c Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	u := new(udp)
	var err error
	if c.Listen.IsValid() {
		u.to = slices.DeleteFunc(slices.Clone(c.Peers), func(peer netip.AddrPort) bool { return peer == c.Listen })
		slices.SortFunc(u.to, netip.AddrPort.Compare)
		u.to = slices.Compact(u.to)
		u.remote = !c.Listen.Addr().IsLoopback()
		u.self.bound = netip.AddrPortFrom(c.Listen.Addr().WithZone(""), c.Listen.Port())
		u.in, err = sock.ListenUDP(c.Listen, false, c.Log)
		u.out = u.in
	} else {
		err = u.openGroup(cmp.Or(c.Group, defaultGroup), cmp.Or(c.Interface, "lo"), c.Log)
	}
	if err != nil {
		u.Close()
		return nil, err
	}
	return u, nil
}

// Send succeeds if any peer's copy was sent; Status has the first failure.
func (u *udp) Send(wsm []byte, _ uint8) error {
	if err := sock.CheckSize(wsm, radio.MaxWSM); err != nil {
		return err
	}
	if u.watcher != nil {
		if err := u.watcher.Down(); err != nil {
			return err
		}
	}
	if err := u.in.Down(); err != nil {
		return err
	}
	u.sendMu.Lock()
	defer u.sendMu.Unlock()
	u.outgoing = append(append(u.outgoing[:0], modem.FamilyWAVE), wsm...)
	var failure error
	sent := false
	for _, to := range u.to {
		err := u.out.Write(u.outgoing, nil, to)
		failure, sent = cmp.Or(failure, err), sent || err == nil
		if errors.Is(err, sock.ErrQueueFull) {
			break // the peers share one queue
		}
	}
	u.failureMu.Lock()
	u.failure = failure
	u.failureMu.Unlock()
	if sent {
		return nil
	}
	return failure
}

func (u *udp) Receive(buf []byte) (radio.Reception, error) {
	for {
		n, from, err := u.in.Read(u.datagram[:])
		if err != nil {
			return radio.Reception{}, err
		}
		if u.self.bound.Port() == 0 { // the kernel chose it, perhaps after Open
			u.self.bound = netip.AddrPortFrom(u.self.bound.Addr(), u.out.Port())
		}
		if u.self.is(from) {
			continue
		}
		wsm := u.datagram[:n]
		if n > 0 && wsm[0] == modem.FamilyWAVE {
			wsm = wsm[1:]
		}
		return radio.Reception{Len: copy(buf, wsm)}, nil
	}
}

func (u *udp) Status() radio.Status {
	s := u.in.Status()
	s.Kind, s.MaxWSM = "udp", radio.MaxWSM
	if u.watcher != nil {
		u.watcher.Describe(&s)
	}
	if u.remote {
		s.Warnings = append(s.Warnings, "the source IP address links this unit's frames; UDP is for testing")
	}
	u.failureMu.Lock()
	defer u.failureMu.Unlock()
	if u.failure != nil {
		s.Warnings = append(s.Warnings, "the last frame did not go to every peer: "+u.failure.Error())
	}
	return s
}

func (*udp) Advise(reason string) string {
	if reason == sock.TooLarge {
		return ""
	}
	return "another fleet or program may share this port; give this fleet its own in `group`, or in `listen` and `peers`"
}

func (u *udp) Close() error {
	if u.watcher != nil {
		u.watcher.Close()
	}
	return cmp.Or(u.in.Close(), u.out.Close())
}
