// Package memnet is a stream network in memory. Unlike net.Pipe its connections
// are buffered, which TLS and HTTP rely on, and unlike sockets they let time
// advance in a testing/synctest bubble.
package memnet

import (
	"context"
	"net"
	"sync"
	"syscall"
)

// A Listener accepts the connections made by its Dial method.
type Listener struct {
	incoming chan net.Conn
	closed   chan struct{}
	once     sync.Once
}

// Listen returns a new Listener.
func Listen() *Listener {
	return &Listener{incoming: make(chan net.Conn), closed: make(chan struct{})}
}

// Pipe returns the two ends of a connection.
func Pipe() (net.Conn, net.Conn) {
	up, down := newPipe(), newPipe()
	return &conn{in: up, out: down}, &conn{in: down, out: up}
}

// Dial connects to the listener, whatever the address. It fits
// http.Transport.DialContext.
func (l *Listener) Dial(ctx context.Context, _, _ string) (net.Conn, error) {
	ours, theirs := Pipe()
	select {
	case l.incoming <- ours:
		return theirs, nil
	case <-l.closed:
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: address, Err: syscall.ECONNREFUSED}
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.incoming:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close refuses new connections and leaves open ones alone.
func (l *Listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

// Addr implements net.Listener.
func (l *Listener) Addr() net.Addr { return address }

// address is that of both ends of every connection.
var address = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1}
