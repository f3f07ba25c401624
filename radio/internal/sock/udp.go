package sock

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/radio"
)

// sendPatience is how long a write may wait for room in the socket's buffer.
const sendPatience = 50 * time.Millisecond

// A UDP is a UDP socket with a large receive buffer, whose drops are counted.
type UDP struct {
	conn     *net.UDPConn
	raw      syscall.RawConn
	reader   *reader
	warnings []string
	overruns atomic.Uint64
	closed   atomic.Bool
}

// ListenUDP binds to addr. If shared, other sockets may bind to it too, and each
// gets every broadcast and multicast datagram.
func ListenUDP(addr netip.AddrPort, shared bool) (*UDP, error) {
	u := new(UDP)
	conn, err := listen(addr, func(fd int) error {
		u.warnings = growBuffer(fd)
		if shared {
			return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
		}
		return nil
	})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on %v: %w; stop the program that has it, or choose another port", addr, unix.EADDRINUSE)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return nil, fmt.Errorf("cannot listen on %v: %w; choose an address that `ip address` lists", addr, unix.EADDRNOTAVAIL)
	case err != nil:
		return nil, err
	}
	u.conn = conn.(*net.UDPConn)
	if u.raw, err = u.conn.SyscallConn(); err != nil {
		conn.Close()
		return nil, err
	}
	u.reader = newReader(u.raw)
	return u, nil
}

func listen(addr netip.AddrPort, prepare func(fd int) error) (net.PacketConn, error) {
	if addr.Addr().Is4() && addr.Addr().IsMulticast() {
		return listenGroup(addr, prepare)
	}
	network := "udp"
	if addr.Addr().Is4() {
		network = "udp4"
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error { return control(raw, prepare) }}
	return config.ListenPacket(context.Background(), network, addr.String())
}

// listenGroup hears only the group, and only where this socket joins it. Package
// net would bind the wildcard address, opening the port on every interface.
func listenGroup(addr netip.AddrPort, prepare func(fd int) error) (net.PacketConn, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), addr.String())
	defer file.Close()
	err = errors.Join(prepare(fd),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0),
		unix.Bind(fd, &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}))
	if err != nil {
		return nil, err
	}
	return net.FilePacketConn(file)
}

// Addr returns the address that the socket is bound to.
func (u *UDP) Addr() netip.AddrPort { return u.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// Control runs f on the descriptor, to set options.
func (u *UDP) Control(f func(fd int) error) error { return control(u.raw, f) }

// Read waits for a datagram, and cuts it if buf is too short. It does not
// allocate, and its only error is net.ErrClosed. The sender has no IPv6 zone.
// Only one goroutine may be in Read.
func (u *UDP) Read(buf []byte) (int, netip.AddrPort, error) {
	for {
		n, err := u.reader.read(buf)
		switch {
		case err == nil:
			return n, u.reader.sender(), nil
		case u.closed.Load():
			return 0, netip.AddrPort{}, net.ErrClosed
		}
		time.Sleep(errorPause)
	}
}

// Write sends one datagram, with control messages if oob is not nil.
func (u *UDP) Write(datagram, oob []byte, to netip.AddrPort) error {
	// Try twice: the first deadline may pass only because this process was not scheduled.
	err := os.ErrDeadlineExceeded
	for try := 0; try < 2 && errors.Is(err, os.ErrDeadlineExceeded); try++ {
		if err = u.conn.SetWriteDeadline(time.Now().Add(sendPatience)); err == nil {
			_, _, err = u.conn.WriteMsgUDPAddrPort(datagram, oob, to)
		}
	}
	var errno unix.Errno
	switch {
	case err == nil:
		return nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return ErrQueueFull
	case errors.As(err, &errno):
		err = errno // without the addresses, which sendError adds
	}
	return sendError(err, to.String())
}

// Status fills in Up, Problem, Warnings and Overruns. Overruns need Linux 4.12.
func (u *UDP) Status() radio.Status {
	s := radio.Status{Up: true, Warnings: slices.Clone(u.warnings)}
	if u.closed.Load() {
		s.Up, s.Problem = false, errClosed.Error()
	}
	_ = u.Control(func(fd int) error { // on failure the last count stands
		var info [unix.SK_MEMINFO_VARS]uint32
		size := uint32(unsafe.Sizeof(info))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			u.overruns.Store(uint64(info[unix.SK_MEMINFO_DROPS]))
		}
		return nil
	})
	s.Overruns = u.overruns.Load()
	return s
}

// Close wakes Read at once. It may be called again, and on nil.
func (u *UDP) Close() error {
	if u == nil || u.closed.Swap(true) {
		return nil
	}
	return u.conn.Close()
}
