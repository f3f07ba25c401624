package api

import (
	"context"
	"errors"
	"net"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
)

// A stream is the chunked body of a listener's response, on a Unix socket.
//
// At a radio's rates, waking threads costs several times what verifying does. So
// while the application keeps up, the receive path writes each event itself,
// without blocking. net/http has no such write, so a stream takes the socket over
// and frames its own chunks. It also keeps the socket out of Go's poller, which
// would wake the daemon whenever the application read, and waits in poll(2) on a
// thread of its own. Together these halve the daemon's CPU time for a message;
// docs/performance.md has the figures.
type stream struct {
	fd int

	// These belong to take while serve waits for events, and otherwise to serve.
	chunk  []byte
	unsent []byte // the end of chunk
}

// chunkHead is the room for a chunk's size, which is padded with zeros.
const chunkHead = "000000\r\n"

// newStream duplicates conn's descriptor. The caller closes both.
func newStream(conn *net.UnixConn) (*stream, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := new(stream)
	var dupErr error
	err = raw.Control(func(fd uintptr) { s.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	return s, errors.Join(err, dupErr)
}

func (s *stream) close() { unix.Close(s.fd) }

// await blocks until the socket has the events, and is false if the stream ends first.
func (s *stream) await(events int16) bool {
	for {
		socket := []unix.PollFd{{Fd: int32(s.fd), Events: events | unix.POLLRDHUP}}
		if _, err := unix.Poll(socket, -1); !errors.Is(err, unix.EINTR) {
			return err == nil && socket[0].Revents == events
		}
	}
}

// serve returns when ctx ends, the listener is closed or the application goes.
func (s *stream) serve(ctx context.Context, l *daemon.Listener) {
	var watchers sync.WaitGroup
	defer watchers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchers.Go(func() {
		s.await(0)
		cancel()
	})
	watchers.Go(func() {
		<-ctx.Done()
		_ = unix.Shutdown(s.fd, unix.SHUT_RD) // ends every await, and still allows the last chunk
	})

	var batch []*client.Event
	for open, take := true, s.take; open; {
		batch, open = l.Next(ctx, batch[:0], take)
		if !s.flush() { // what take left
			return
		}
		if len(batch) > 0 {
			s.frame(appendEvents(append(s.chunk[:0], chunkHead...), batch))
			if !s.flush() {
				return
			}
		}
	}
	s.unsent = []byte("0\r\n\r\n")
	s.flush()
}

// take is the listener's shortcut.
func (s *stream) take(e *client.Event) (more bool) {
	s.frame(appendEvent(append(s.chunk[:0], chunkHead...), e))
	return s.write() == nil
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
func (s *stream) flush() bool {
	err := s.write()
	for errors.Is(err, unix.EAGAIN) && s.await(unix.POLLOUT) {
		err = s.write()
	}
	return err == nil
}
