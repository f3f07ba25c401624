package api

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"time"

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
// would wake the daemon whenever the application read, and waits through watches
// instead. Together these halve the daemon's CPU time for a message;
// docs/performance.md has the figures.
type stream struct {
	fd           int
	hangUp, room *os.File // watches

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
	s := &stream{fd: -1}
	var errs [4]error
	errs[0] = raw.Control(func(fd uintptr) { s.fd, errs[1] = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	s.hangUp, errs[2] = newWatch()
	s.room, errs[3] = newWatch()
	if err := errors.Join(errs[:]...); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// newWatch returns an empty epoll set. Go's poller waits on that, and so wakes only
// for the events that await puts in it.
func newWatch() (*os.File, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	_ = unix.SetNonblock(fd, true) // if it fails, so does the deadline
	watch := os.NewFile(uintptr(fd), "epoll")
	return watch, watch.SetReadDeadline(time.Time{})
}

func (s *stream) close() {
	s.hangUp.Close()
	s.room.Close()
	unix.Close(s.fd)
}

// await blocks until the socket has the events, and is false if the application
// goes or the watch is closed first.
func (s *stream) await(watch *os.File, events uint32) bool {
	raw, err := watch.SyscallConn()
	if err != nil {
		return false
	}
	var got [1]unix.EpollEvent
	var added bool
	var failure error
	err = raw.Read(func(set uintptr) (done bool) {
		if !added {
			added, failure = true, unix.EpollCtl(int(set), unix.EPOLL_CTL_ADD, s.fd, &unix.EpollEvent{Events: events | unix.EPOLLRDHUP})
		}
		if n, _ := unix.EpollWait(int(set), got[:], 0); n < 1 && failure == nil {
			return false
		}
		failure = cmp.Or(failure, unix.EpollCtl(int(set), unix.EPOLL_CTL_DEL, s.fd, nil))
		return true
	})
	return err == nil && failure == nil && got[0].Events == events
}

// serve returns when ctx ends, the listener is closed or the application goes.
func (s *stream) serve(ctx context.Context, l *daemon.Listener) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { s.room.Close() })
	go func() { // until close
		s.await(s.hangUp, 0)
		cancel()
	}()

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
		n, err := rawTransfer(unix.SYS_WRITE, uintptr(s.fd), s.unsent)
		if err != nil {
			return err
		}
		s.unsent = s.unsent[n:]
	}
	return nil
}

// flush waits until all is sent, and is false if the stream ends first.
func (s *stream) flush() bool {
	err := s.write()
	for errors.Is(err, unix.EAGAIN) && s.await(s.room, unix.EPOLLOUT) {
		err = s.write()
	}
	return err == nil
}
