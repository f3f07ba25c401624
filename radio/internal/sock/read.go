package sock

import (
	"net/netip"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A reader receives from a non-blocking socket, for one goroutine at a time.
//
// It makes the system call without telling the Go scheduler, which is safe since
// the call cannot block. Telling it would wake the runtime's monitor thread for
// each frame that finds the process idle, at more cost than the frame itself.
type reader struct {
	raw  syscall.RawConn
	try  func(fd uintptr) bool // recvfrom, bound once so that read does not allocate
	buf  []byte
	n    int
	err  syscall.Errno
	from unix.RawSockaddrAny

	drops   atomic.Uint32 // the socket's count, as last seen
	control struct {      // SO_RXQ_OVFL's message
		unix.Cmsghdr
		drops uint32
		_     uint32
	}
}

func newReader(raw syscall.RawConn) *reader {
	r := &reader{raw: raw}
	r.try = r.recvfrom
	return r
}

func (r *reader) recvfrom(fd uintptr) (done bool) {
	size := uint32(unix.SizeofSockaddrAny)
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(unsafe.SliceData(r.buf))), uintptr(len(r.buf)),
		unix.MSG_DONTWAIT, uintptr(unsafe.Pointer(&r.from)), uintptr(unsafe.Pointer(&size)))
	r.n, r.err = int(n), errno
	return errno != unix.EAGAIN
}

// countDrops has the count of drops come with each datagram, for kernels that
// cannot be asked for it. A drop then shows once a later datagram has been read.
func (r *reader) countDrops(fd int) error {
	r.try = r.recvmsg
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1)
}

func (r *reader) recvmsg(fd uintptr) (done bool) {
	data := unix.Iovec{Base: unsafe.SliceData(r.buf)}
	data.SetLen(len(r.buf))
	m := unix.Msghdr{
		Name: (*byte)(unsafe.Pointer(&r.from)), Namelen: unix.SizeofSockaddrAny,
		Iov: &data, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&r.control)),
	}
	m.SetControllen(int(unsafe.Sizeof(r.control)))
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&m)), unix.MSG_DONTWAIT)
	if errno == 0 && m.Controllen > 0 {
		r.drops.Store(r.control.drops)
	}
	r.n, r.err = int(n), errno
	return errno != unix.EAGAIN
}

func (r *reader) read(buf []byte) (int, error) {
	r.buf = buf
	if err := r.raw.Read(r.try); err != nil {
		return 0, err
	}
	if r.err != 0 {
		return 0, r.err
	}
	return r.n, nil
}

// sender returns the IP address, without a zone, of what read last returned.
func (r *reader) sender() netip.AddrPort {
	v4, v6 := (*unix.RawSockaddrInet4)(unsafe.Pointer(&r.from)), (*unix.RawSockaddrInet6)(unsafe.Pointer(&r.from))
	port := uint16(uint8(r.from.Addr.Data[0]))<<8 | uint16(uint8(r.from.Addr.Data[1]))
	if v4.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4(v4.Addr), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16(v6.Addr).Unmap(), port)
}
