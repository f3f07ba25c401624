package api

import (
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A quietListener's Unix connections are quietConns.
type quietListener struct{ net.Listener }

func (l quietListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if socket, ok := conn.(*net.UnixConn); ok {
		if raw, err := socket.SyscallConn(); err == nil {
			return quietConn{socket, raw}, nil
		}
	}
	return conn, err
}

// A quietConn makes its system calls, which cannot block, without telling the
// scheduler. That would wake the runtime's monitor thread for each request.
type quietConn struct {
	*net.UnixConn
	raw syscall.RawConn
}

func (c quietConn) Read(p []byte) (int, error) {
	n, err := transfer(c.raw.Read, unix.SYS_READ, p)
	if n == 0 && err == nil && len(p) > 0 {
		err = io.EOF
	}
	return n, err
}

func (c quietConn) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		n, err = transfer(c.raw.Write, unix.SYS_WRITE, p[written:])
		written += n
	}
	return written, err
}

// transfer makes one read or write, once wait finds the socket ready for it.
func transfer(wait func(func(fd uintptr) bool) error, call uintptr, p []byte) (int, error) {
	var result struct {
		n   int
		err error
	}
	err := wait(func(fd uintptr) (done bool) {
		result.n, result.err = rawTransfer(call, fd, p)
		return result.err != unix.EAGAIN //nolint:errorlint // it is not wrapped
	})
	if err == nil && result.err != nil {
		err = &net.OpError{Op: map[uintptr]string{unix.SYS_READ: "read", unix.SYS_WRITE: "write"}[call], Net: "unix", Err: result.err}
	}
	return result.n, err
}

func rawTransfer(call, fd uintptr, p []byte) (int, error) {
	n, _, errno := unix.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
