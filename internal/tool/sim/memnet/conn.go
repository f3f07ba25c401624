package memnet

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// pipeSize is how many unread bytes block a writer.
const pipeSize = 64 << 10

// A pipe is one direction of a connection.
type pipe struct {
	mu             sync.Mutex
	changed        *sync.Cond
	buf            bytes.Buffer
	reader, writer end
}

type end struct {
	closed   bool
	deadline time.Time
	timer    *time.Timer
}

func (e *end) err() error {
	switch {
	case e.closed:
		return net.ErrClosed
	case !e.deadline.IsZero() && !time.Now().Before(e.deadline):
		return os.ErrDeadlineExceeded
	}
	return nil
}

func newPipe() *pipe {
	p := new(pipe)
	p.changed = sync.NewCond(&p.mu)
	return p
}

// update changes one end and wakes whoever waits, now and at its deadline.
func (p *pipe) update(e *end, change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	if e.timer != nil {
		e.timer.Stop()
	}
	if e.err() == nil && !e.deadline.IsZero() {
		e.timer = time.AfterFunc(time.Until(e.deadline), func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.changed.Broadcast()
		})
	}
	p.changed.Broadcast()
}

type conn struct{ in, out *pipe }

func (c *conn) Read(b []byte) (int, error) {
	p := c.in
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		switch err := p.reader.err(); {
		case err != nil:
			return 0, err
		case p.buf.Len() > 0 || len(b) == 0:
			p.changed.Broadcast()
			return p.buf.Read(b)
		case p.writer.closed:
			return 0, io.EOF
		}
		p.changed.Wait()
	}
}

func (c *conn) Write(b []byte) (int, error) {
	p := c.out
	p.mu.Lock()
	defer p.mu.Unlock()
	written := 0
	for {
		if err := p.writer.err(); err != nil {
			return written, err
		}
		if p.reader.closed {
			return written, syscall.EPIPE
		}
		n := min(len(b)-written, pipeSize-p.buf.Len())
		p.buf.Write(b[written : written+n])
		written += n
		p.changed.Broadcast()
		if written == len(b) {
			return written, nil
		}
		p.changed.Wait()
	}
}

func (c *conn) Close() error {
	c.in.update(&c.in.reader, func() { c.in.reader.closed = true })
	c.out.update(&c.out.writer, func() { c.out.writer.closed = true })
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.update(&c.in.reader, func() { c.in.reader.deadline = t })
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.out.update(&c.out.writer, func() { c.out.writer.deadline = t })
	return nil
}

func (c *conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t)
	return c.SetWriteDeadline(t)
}

func (c *conn) LocalAddr() net.Addr  { return address }
func (c *conn) RemoteAddr() net.Addr { return address }
