package forwarddoor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/wsmp"
)

var errAbsent = errors.New("nothing listens there; start the application, or change deliver")

// A route says which messages go where. With no addresses it is off.
type route struct {
	to     []netip.AddrPort
	filter client.Filter
	// datagram returns what to write for a message that passed the filter, if anything.
	datagram func(*client.Event) ([]byte, bool)
}

// verifiedRoute gives each verified payload, bare, as one datagram. CARMA's driver wants
// the message to end where the datagram does, and V2X-Hub takes its encoding from
// the first byte, so neither a header nor a trailer would suit both.
func verifiedRoute(c *Config) route {
	if c == nil {
		return route{}
	}
	return route{to: c.Deliver, datagram: func(e *client.Event) ([]byte, bool) {
		// A cluster's messages are private, and a datagram could not say so.
		return e.Payload, e.Cluster == "" && (len(c.PSIDs) == 0 || slices.Contains(c.PSIDs, wsmp.PSID(e.PSID)))
	}}
}

// An outlet delivers along a route. Each has its own queue, so that a flood of
// unverified traffic cannot crowd out what is verified.
type outlet struct {
	name        string // of its listener
	log         hclog.Logger
	route       atomic.Pointer[route]
	listener    *daemon.Listener
	writing     sync.WaitGroup
	pulse       daemon.DoorPulse
	delivered   atomic.Uint64
	undelivered *fault
}

// listenFor returns the listener that a route needs: nil, the one in use, or a new one.
// Pass it to either use or discard.
func (o *outlet) listenFor(d *daemon.Daemon, r route) (*daemon.Listener, error) {
	switch {
	case len(r.to) == 0:
		return nil, nil
	case o.listener != nil && reflect.DeepEqual(o.route.Load().filter, r.filter):
		return o.listener, nil
	}
	return d.Listen(o.name, r.filter)
}

func (o *outlet) discard(l *daemon.Listener) {
	if l != nil && l != o.listener {
		l.Close()
	}
}

func (o *outlet) use(r route, l *daemon.Listener) {
	if o.listener != nil && o.listener != l {
		o.listener.Close()
		o.writing.Wait()
	}
	o.route.Store(&r)
	if l != nil && l != o.listener {
		o.writing.Go(func() { o.deliver(l) })
	}
	o.listener = l
}

func (o *outlet) deliver(l *daemon.Listener) {
	var current *route
	var destinations []destination
	closeAll := func() {
		for i := range destinations {
			destinations[i].close()
		}
		destinations = nil
	}
	defer closeAll()
	var batch []*client.Event
	for open := true; open; {
		batch, open = l.Next(context.Background(), batch[:0], nil)
		if latest := o.route.Load(); latest != current {
			closeAll()
			current = latest
			for _, to := range current.to {
				destinations = append(destinations, destination{address: to})
			}
		}
		o.pulse.Beat()
		for _, e := range batch {
			o.undelivered.count.Add(e.Lost * uint64(len(destinations)))
			if e.Type != client.MessageEvent {
				continue
			}
			if datagram, ok := current.datagram(e); ok {
				for i := range destinations {
					o.deliverTo(&destinations[i], datagram)
				}
			}
		}
		o.pulse.Beat()
	}
}

func (o *outlet) deliverTo(d *destination, payload []byte) {
	err := d.write(payload)
	if errors.Is(err, syscall.ECONNREFUSED) {
		// That is news of an earlier datagram. The application may be back by now.
		o.undelivered.note(o.log, d.address, errAbsent)
		err = d.write(payload)
	}
	if err == nil {
		o.delivered.Add(1)
		return
	}
	o.undelivered.note(o.log, d.address, err)
	if !errors.Is(err, syscall.EAGAIN) {
		d.close() // the route or our address may have changed
	}
}

// A destination has a socket of its own, so that its errors and its backlog are
// its own. The socket is made at first use, since a route may come later.
type destination struct {
	address netip.AddrPort
	conn    *net.UDPConn
}

// write fails rather than wait for room.
func (d *destination) write(payload []byte) (err error) {
	if d.conn == nil {
		if d.conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(d.address)); err != nil {
			return err
		}
	}
	raw, err := d.conn.SyscallConn()
	if err != nil {
		return err
	}
	if failed := raw.Control(func(fd uintptr) { _, err = syscall.Write(int(fd), payload) }); failed != nil {
		return failed
	}
	return err
}

func (d *destination) close() {
	if d.conn != nil {
		d.conn.Close()
		d.conn = nil
	}
}
