package sock

import (
	"encoding/binary"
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

	"github.com/hashicorp/go-hclog"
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
	address  *address // nil unless it can come and go
	warnings []string
	closed   atomic.Bool
}

// ListenUDP binds to addr. If shared, other sockets may bind to it too, and each
// gets every broadcast and multicast datagram.
//
// An address that this machine lacks is no error: the socket is bound when it comes,
// and Status says so meanwhile. log, which may be nil, is told when it comes and goes.
func ListenUDP(addr netip.AddrPort, shared bool, log hclog.Logger) (*UDP, error) {
	u := new(UDP)
	err := u.open(addr.Addr(), shared)
	switch ip := addr.Addr(); {
	case err != nil:
		err = fmt.Errorf("cannot open a socket for %v: %w", addr, err)
	case ip.IsUnspecified() || ip.IsMulticast():
		err = u.Control(func(fd int) error { return bind(fd, addr) })
	default:
		u.address, err = watchAddress(u.raw, addr, log)
	}
	if err != nil {
		u.Close()
		return nil, err
	}
	return u, nil
}

// open makes an unbound socket, which package net cannot. That would also bind a
// multicast group as the wildcard address, opening the port on every interface.
func (u *UDP) open(ip netip.Addr, shared bool) error {
	type option struct{ level, name, value int }
	family, options := unix.AF_INET, []option{{unix.SOL_SOCKET, unix.SO_BROADCAST, 1}}
	if ip.Is6() {
		family, options = unix.AF_INET6, append(options, option{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0})
	} else if ip.IsMulticast() {
		options = append(options, option{unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0})
	}
	if shared {
		options = append(options, option{unix.SOL_SOCKET, unix.SO_REUSEADDR, 1})
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), "udp")
	defer file.Close()
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return err
		}
	}
	u.warnings = growBuffer(fd)
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return err
	}
	u.conn = conn.(*net.UDPConn)
	if u.raw, err = u.conn.SyscallConn(); err != nil {
		return err
	}
	u.reader = newReader(u.raw)
	if _, err := socketDrops(fd); err != nil {
		return u.reader.countDrops(fd)
	}
	return nil
}

// Port returns the port that the socket is bound to, or 0 until it is.
func (u *UDP) Port() (port uint16) {
	_ = u.Control(func(fd int) error { // a closed socket has none
		name, err := unix.Getsockname(fd)
		switch name := name.(type) {
		case *unix.SockaddrInet4:
			port = uint16(name.Port)
		case *unix.SockaddrInet6:
			port = uint16(name.Port)
		}
		return err
	})
	return port
}

// ReportErrors has Write fail when the interface's queue drops a datagram, which
// Linux otherwise hides. ICMP errors then fail later calls too, so it is for a
// socket that sends only to a group, or whose owner empties its error queue.
func (u *UDP) ReportErrors() error {
	return u.Control(func(fd int) error {
		if u.conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Is4() {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVERR, 1)
		}
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1)
	})
}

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

// Down returns the error for Send to give while the socket's address is missing, or nil.
func (u *UDP) Down() error {
	if problem := u.address.problem(); problem != nil {
		return fmt.Errorf("%w: %w", radio.ErrDown, problem)
	}
	return nil
}

// Write sends one datagram, with control messages if oob is not nil.
func (u *UDP) Write(datagram, oob []byte, to netip.AddrPort) error {
	// Besides failing, a write would bind an unbound socket to any port.
	if err := u.Down(); err != nil {
		return err
	}
	err := u.writeNow(datagram, oob, to)
	// Try twice: the first deadline may pass only because this process was not scheduled.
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

// writeNow writes with no deadline and without telling the scheduler, since each would
// wake a thread. It returns os.ErrDeadlineExceeded for a write that package net must make.
func (u *UDP) writeNow(datagram, oob []byte, to netip.AddrPort) error {
	if to.Addr().Zone() != "" {
		return os.ErrDeadlineExceeded
	}
	name := unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.Addr().As16()}
	if ip := to.Addr().Unmap(); ip.Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&name)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: ip.As4()}
	}
	binary.BigEndian.PutUint16((*[2]byte)(unsafe.Pointer(&name.Port))[:], to.Port())
	data := unix.Iovec{Base: unsafe.SliceData(datagram)}
	data.SetLen(len(datagram))
	m := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&name)), Namelen: unix.SizeofSockaddrInet6, Iov: &data, Iovlen: 1, Control: unsafe.SliceData(oob)}
	m.SetControllen(len(oob))
	return u.Control(func(fd int) error {
		switch _, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(fd), uintptr(unsafe.Pointer(&m)), unix.MSG_DONTWAIT); errno {
		case 0:
			return nil
		case unix.EAGAIN:
			return os.ErrDeadlineExceeded
		default:
			return errno
		}
	})
}

// Status fills in Up, Problem, Warnings and Overruns.
func (u *UDP) Status() radio.Status {
	s := radio.Status{Up: true, Warnings: slices.Clone(u.warnings)}
	if u.closed.Load() {
		s.Up, s.Problem = false, errClosed.Error()
	} else if problem := u.address.problem(); problem != nil {
		s.Up, s.Problem = false, problem.Error()
	}
	_ = u.Control(func(fd int) error { // on failure the last count stands
		n, err := socketDrops(fd)
		if err == nil {
			u.reader.drops.Store(n)
		}
		return err
	})
	s.Overruns = uint64(u.reader.drops.Load())
	return s
}

// socketDrops needs Linux 4.12. Tests replace it to play an older kernel.
var socketDrops = func(fd int) (uint32, error) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0, errno
	}
	return info[unix.SK_MEMINFO_DROPS], nil
}

// Close wakes Read at once. It may be called again, and on nil.
func (u *UDP) Close() error {
	if u == nil || u.conn == nil || u.closed.Swap(true) {
		return nil
	}
	u.address.close()
	return u.conn.Close()
}
