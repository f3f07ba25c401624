package api

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
)

// A stream is the chunked body of a listener's response, on a Unix socket.
//
// At a radio's rates, waking threads costs several times what verifying does. So
// while the application keeps up, the receive path writes each event itself,
// without blocking. And the socket is kept out of Go's poller, which would wake
// the daemon again whenever the application read. It has an epoll set of its
// own, which reports room to write only when asked.
type stream struct {
	fd      int
	epollFD int
	epoll   *os.File // owns epollFD

	room    chan struct{} // the socket can take more
	stalled chan struct{} // take left something unsent

	// These belong to take while it is the listener's shortcut, and otherwise to serve.
	chunk  []byte
	unsent []byte // the end of chunk
}

// chunkHead is the room for a chunk's size, which is padded with zeros.
const chunkHead = "000000\r\n"

func newStream(conn *net.UnixConn) (*stream, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &stream{room: make(chan struct{}, 1), stalled: make(chan struct{}, 1)}
	var dupErr error
	err = raw.Control(func(fd uintptr) { s.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(err, dupErr); err != nil {
		return nil, err
	}
	if s.epollFD, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		unix.Close(s.fd)
		return nil, err
	}
	err = errors.Join(unix.SetNonblock(s.epollFD, true), s.watch(unix.EPOLL_CTL_ADD, 0))
	if s.epoll = os.NewFile(uintptr(s.epollFD), "epoll"); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *stream) close() {
	s.epoll.Close()
	unix.Close(s.fd)
}

// watch sets what to report, besides the application's leaving.
func (s *stream) watch(op int, events uint32) error {
	return unix.EpollCtl(s.epollFD, op, s.fd, &unix.EpollEvent{Events: events | unix.EPOLLRDHUP})
}

// poll returns when the application has gone, or at the epoll file's deadline.
func (s *stream) poll() {
	raw, err := s.epoll.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Read(func(uintptr) (done bool) {
		var events [1]unix.EpollEvent
		n, err := unix.EpollWait(s.epollFD, events[:], 0)
		if n < 1 {
			return err != nil // it does not wait, so no signal interrupts it
		}
		if events[0].Events != unix.EPOLLOUT || s.watch(unix.EPOLL_CTL_MOD, 0) != nil {
			return true
		}
		ring(s.room)
		return false
	})
}

func ring(bell chan struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}

// serve returns when ctx ends, the listener is closed or the application goes.
func (s *stream) serve(ctx context.Context, l *daemon.Listener) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var polling sync.WaitGroup
	polling.Go(func() {
		s.poll()
		cancel()
	})
	defer polling.Wait()
	defer s.epoll.SetReadDeadline(time.Unix(1, 0)) //nolint:errcheck // if the file takes no deadline, poll has failed too

	for open, take := true, s.take; open; {
		l.Shortcut(take)
		var e *client.Event
		select {
		case <-ctx.Done():
			open = false
		case <-s.stalled:
		case e, open = <-l.Events():
		}
		l.Shortcut(nil)
		if !s.flush(ctx) {
			return
		}
		if e != nil {
			s.frame(appendBacklog(append(s.chunk[:0], chunkHead...), e, l))
			if !s.flush(ctx) {
				return
			}
		}
	}
	s.unsent = []byte("0\r\n\r\n")
	s.flush(ctx)
}

// take is the listener's shortcut.
func (s *stream) take(e *client.Event) (more bool) {
	s.frame(appendEvent(append(s.chunk[:0], chunkHead...), e))
	if s.write() != nil {
		ring(s.stalled)
		return false
	}
	return true
}

// frame completes a chunk that starts with chunkHead, and makes it the next to send.
func (s *stream) frame(chunk []byte) {
	for i, size := len(chunkHead)-len("\r\n")-1, len(chunk)-len(chunkHead); size > 0; i, size = i-1, size>>4 {
		chunk[i] = "0123456789abcdef"[size&15]
	}
	s.chunk = append(chunk, "\r\n"...)
	s.unsent = s.chunk
}

// write sends what it can without blocking, and returns nil if that is all. As it
// cannot block it does not tell the scheduler, which would wake its monitor thread.
func (s *stream) write() error {
	for len(s.unsent) > 0 {
		n, _, errno := unix.RawSyscall(unix.SYS_WRITE, uintptr(s.fd), uintptr(unsafe.Pointer(&s.unsent[0])), uintptr(len(s.unsent)))
		if errno != 0 {
			return errno
		}
		s.unsent = s.unsent[n:]
	}
	return nil
}

// flush waits until all is sent, and is false if the stream ends first.
func (s *stream) flush(ctx context.Context) bool {
	for {
		if err := s.write(); !errors.Is(err, unix.EAGAIN) || s.watch(unix.EPOLL_CTL_MOD, unix.EPOLLOUT) != nil {
			return err == nil
		}
		select {
		case <-ctx.Done():
			return false
		case <-s.room:
		}
	}
}
