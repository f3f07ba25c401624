package udp

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/radio/internal/sock"
)

// openGroup sends from a port of its own, by which Receive knows our datagrams
// from those of other processes on this machine.
func (u *udp) openGroup(group netip.AddrPort, iface string, log hclog.Logger) (err error) {
	source := netip.IPv4Unspecified()
	u.remote = !group.Addr().IsLoopback() && (!group.Addr().IsMulticast() || iface != "lo")
	if !u.remote {
		source = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	u.to, u.self.bound = []netip.AddrPort{group}, netip.AddrPortFrom(source, 0)
	// A broadcast address may be that of an interface to come, but not one of our own.
	if !group.Addr().IsMulticast() && errors.Is(checkBroadcast(group), errUnicast) && isLocal(group.Addr()) {
		return checkBroadcast(group)
	}
	if u.in, err = sock.ListenUDP(group, true, log); err != nil {
		return err
	}
	if u.out, err = sock.ListenUDP(netip.AddrPortFrom(source, 0), false, log); err != nil {
		return err
	}
	// Nothing reads this socket, so it gets the least buffer that there is.
	err = errors.Join(u.out.ReportErrors(), u.out.Control(func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0) }))
	if err != nil || !group.Addr().IsMulticast() {
		return err
	}
	member := unix.IPMreqn{Multiaddr: group.Addr().As4()}
	u.watcher, err = sock.Watch(iface, log, func(link sock.Link) error {
		if err := u.join(&member, link); err != nil {
			return fmt.Errorf("cannot join %v on %s: %w", group.Addr(), iface, err)
		}
		return nil
	})
	return err
}

// join moves the membership to link.
func (u *udp) join(member *unix.IPMreqn, link sock.Link) error {
	err := u.in.Control(func(fd int) error {
		if member.Ifindex != 0 {
			// This fails if the last join did, and then there is nothing to leave.
			_ = unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_DROP_MEMBERSHIP, member)
		}
		member.Ifindex = int32(link.Index)
		return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, member)
	})
	if err != nil {
		return err
	}
	return u.out.Control(func(fd int) error {
		return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_IF, member)
	})
}

var errUnicast = errors.New("is neither multicast nor the broadcast address of an interface that is up; see `ip address`")

// checkBroadcast asks the routing table, and sends nothing: a socket without
// SO_BROADCAST may not connect to a broadcast address.
func checkBroadcast(group netip.AddrPort) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	switch err := unix.Connect(fd, &unix.SockaddrInet4{Addr: group.Addr().As4(), Port: int(group.Port())}); {
	case errors.Is(err, unix.EACCES):
		return nil
	case err != nil:
		return fmt.Errorf("there is no route to the group %v; bring its interface up", group.Addr())
	}
	return fmt.Errorf("the group %v %w", group.Addr(), errUnicast)
}
