package forwarddoor

import (
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/cli/port"
)

// receiveBuffer is what we ask for. The kernel doubles it, and charges a datagram
// about 2 KB, so some 450 can wait. More would only make old messages of them.
const receiveBuffer = 512 << 10

// A socket is where datagrams come in.
type socket struct {
	*port.Port[*net.UDPConn]
	inode   atomic.Uint64 // zero until it is open
	dropped atomic.Uint64 // as last read
}

func openSocket(at netip.AddrPort) (s *socket, err error) {
	s = new(socket)
	s.Port, err = port.Open(at.String(), func() (*net.UDPConn, error) {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		if err == nil {
			s.prepare(conn)
		}
		return conn, err
	})
	return s, err
}

// prepare does what it can: the socket works without any of it.
func (s *socket) prepare(conn *net.UDPConn) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer) // up to net.core.rmem_max
		}
		var info unix.Stat_t
		if unix.Fstat(int(fd), &info) == nil {
			s.inode.Store(info.Ino)
		}
	})
}

// overruns returns how many datagrams the kernel has dropped. It reads /proc because
// SO_MEMINFO needs Linux 4.12, and SO_RXQ_OVFL tells only with the next datagram.
func (s *socket) overruns() uint64 {
	inode := s.inode.Load()
	if proc, err := procfs.NewDefaultFS(); err == nil && inode != 0 {
		v4, _ := proc.NetUDP() // on a failure the last count stands
		v6, _ := proc.NetUDP6()
		for _, line := range slices.Concat(v4, v6) {
			if line.Inode == inode && line.Drops != nil {
				s.dropped.Store(*line.Drops)
			}
		}
	}
	return s.dropped.Load()
}
