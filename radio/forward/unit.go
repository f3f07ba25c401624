package forward

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/sock"
)

// failureLasts outlives the gap between ICMP errors, which hosts limit to one a
// second, and the three seconds that Linux waits for a neighbour to answer.
const failureLasts = 4 * time.Second

// A unit sends to the Immediate Forward port. That never answers, so all we
// can learn is that there is no route to it, or that the network sent an error back.
type unit struct {
	address netip.AddrPort
	socket  *sock.UDP

	mu       sync.Mutex
	failure  error
	failedAt time.Time
}

func dial(address netip.AddrPort) (*unit, error) {
	local := netip.IPv4Unspecified()
	if address.Addr().Is6() {
		local = netip.IPv6Unspecified()
	}
	socket, err := sock.ListenUDP(netip.AddrPortFrom(local, 0), false, nil)
	if err != nil {
		return nil, err
	}
	if err := socket.ReportErrors(); err != nil {
		socket.Close()
		return nil, fmt.Errorf("cannot ask for ICMP errors: %w", err)
	}
	return &unit{address: address, socket: socket}, nil
}

// checkRoute sends nothing: connecting a UDP socket only looks the route up.
func checkRoute(address netip.AddrPort) error {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(address))
	if err != nil {
		return unreachable(address, err)
	}
	return conn.Close()
}

func unreachable(address netip.AddrPort, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	if errors.Is(err, unix.ECONNREFUSED) {
		return fmt.Errorf("nothing listens on %v; start the unit's Immediate Forward service", address)
	}
	return fmt.Errorf("cannot reach the unit at %v (%w); check its power, its cable and this machine's address", address, err)
}

// send tries whatever failed before, since only a datagram can show that the unit is back.
func (u *unit) send(datagram []byte) error {
	err := u.socket.Write(datagram, nil, u.address)
	if err != nil && u.collectErrors() {
		// That was an earlier datagram's error, which the kernel hands to the next write.
		err = u.socket.Write(datagram, nil, u.address)
	}
	if errors.Is(err, radio.ErrDown) {
		u.fail(err)
	}
	return err
}

// collectErrors empties the socket's queue of ICMP errors, and says whether it held any.
func (u *unit) collectErrors() (found bool) {
	_ = u.socket.Control(func(fd int) error { // it ends with an empty queue or a closed socket
		var data [1]byte
		var oob [128]byte
		for {
			_, n, _, _, err := unix.Recvmsg(fd, data[:], oob[:], unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
			if err != nil {
				return err
			}
			found = true
			if n < unix.CmsgLen(4) {
				continue
			}
			// A sock_extended_err starts with its errno. The kernel deals with a path's MTU itself.
			if errno := unix.Errno(binary.NativeEndian.Uint32(oob[unix.CmsgLen(0):])); errno != unix.EMSGSIZE {
				u.fail(errno)
			}
		}
	})
	return found
}

func (u *unit) fail(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.failure, u.failedAt = unreachable(u.address, err), time.Now()
}

// problem returns the last failure, if it is recent.
func (u *unit) problem() error {
	u.collectErrors()
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Since(u.failedAt) > failureLasts {
		return nil
	}
	return u.failure
}
