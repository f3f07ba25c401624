// Package port opens listening sockets on addresses that may come late, as they do
// when a daemon starts before the network. A port that is taken is still an error.
package port

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
)

const retryInterval = time.Second

// ErrLate is wrapped by the errors of an address that this machine does not have now.
var ErrLate = errors.New("this machine does not have that address now")

// A Port is a socket that is open, or is tried every second until it is.
type Port[Socket io.Closer] struct {
	address       string
	bound, closed chan struct{}

	mu     sync.Mutex
	socket Socket
	err    error // why there is no socket
}

// Open calls open now, and again later if it fails for want of the address.
func Open[Socket io.Closer](address string, open func() (Socket, error)) (*Port[Socket], error) {
	p := &Port[Socket]{address: address, bound: make(chan struct{}), closed: make(chan struct{})}
	if err := p.try(open); errors.Is(err, ErrLate) {
		go p.retry(open)
	} else if err != nil {
		return nil, err
	}
	return p, nil
}

func (p *Port[Socket]) retry(open func() (Socket, error)) {
	for {
		select {
		case <-p.closed:
			return
		case <-time.After(retryInterval):
		}
		if p.try(open) == nil {
			return
		}
	}
}

func (p *Port[Socket]) try(open func() (Socket, error)) error {
	socket, err := open() // a name may be slow to look up, so not under the lock
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err != nil:
		p.err = explain(p.address, err)
		return p.err
	case isClosed(p.closed):
		return socket.Close()
	}
	p.socket, p.err = socket, nil
	close(p.bound)
	return nil
}

func isClosed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Await returns the socket once it is open, or net.ErrClosed.
func (p *Port[Socket]) Await() (none Socket, _ error) {
	select {
	case <-p.bound:
		return p.socket, nil
	case <-p.closed:
		return none, net.ErrClosed
	}
}

// Problem says why nothing can reach the port, or is nil. An address that has gone
// away again counts too; the socket works once it is back.
func (p *Port[Socket]) Problem() error {
	p.mu.Lock()
	err := p.err
	p.mu.Unlock()
	if at, notIP := netip.ParseAddrPort(p.address); err == nil && notIP == nil && !at.Addr().IsUnspecified() {
		if probe := Check("udp", netip.AddrPortFrom(at.Addr(), 0).String()); errors.Is(probe, ErrLate) {
			return late(p.address)
		}
	}
	return err
}

// Close closes the socket, or stops trying. It may be called again.
func (p *Port[Socket]) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if isClosed(p.closed) {
		return nil
	}
	close(p.closed)
	if isClosed(p.bound) {
		return p.socket.Close()
	}
	return nil
}

// Check returns what would keep a "tcp" or "udp" address from being opened now.
func Check(network, address string) (err error) {
	var socket io.Closer
	if network == "tcp" {
		socket, err = net.Listen(network, address)
	} else {
		socket, err = net.ListenPacket(network, address)
	}
	if err != nil {
		return explain(address, err)
	}
	return socket.Close()
}

func explain(address string, err error) error {
	_, unresolved := errors.AsType[*net.DNSError](err)
	// Go takes the name of a missing interface, as in [fe80::1%eth0], for no zone at all.
	noInterface := errors.Is(err, syscall.ENODEV) || errors.Is(err, syscall.EINVAL) && strings.Contains(address, "%")
	if unresolved || noInterface || errors.Is(err, syscall.EADDRNOTAVAIL) {
		return late(address)
	}
	return err
}

func late(address string) error {
	return fmt.Errorf("waiting to listen on %s: %w; bring its interface up, or correct the address", address, ErrLate)
}

// A Listener is a TCP Port. Accept waits for the address too.
type Listener struct{ *Port[net.Listener] }

// Listen opens a TCP Port.
func Listen(address string) (Listener, error) {
	p, err := Open(address, func() (net.Listener, error) { return net.Listen("tcp", address) })
	return Listener{p}, err
}

// Accept returns the next connection.
func (l Listener) Accept() (net.Conn, error) {
	socket, err := l.Await()
	if err != nil {
		return nil, err
	}
	return socket.Accept()
}

// Addr is the zero address until the socket is open.
func (l Listener) Addr() net.Addr {
	if !isClosed(l.bound) {
		return new(net.TCPAddr)
	}
	return l.socket.Addr()
}

// Announce logs message with the address once the socket is open, and a warning if
// that is not now.
func (l Listener) Announce(log hclog.Logger, message string) {
	announce := func() {
		if socket, err := l.Await(); err == nil {
			log.Info(message, "address", socket.Addr().String())
		}
	}
	if isClosed(l.bound) {
		announce()
		return
	}
	log.Warn("a port is not open yet", "error", l.Problem())
	go announce()
}
