package forwarddoor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/wsmp"
)

var errAbsent = errors.New("nothing listens there; start the application, or change deliver")

// deliver sends each verified payload, bare, as one datagram. CARMA's driver wants
// the message to end where the datagram does, and V2X-Hub takes its encoding from
// the first byte, so neither a header nor a trailer would suit both.
func (b *Bridge) deliver(l *daemon.Listener) {
	var config *Config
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
		if latest := b.config.Load(); latest != config {
			closeAll()
			config = latest
			for _, to := range config.Deliver {
				destinations = append(destinations, destination{address: to})
			}
		}
		b.delivering.Beat()
		for _, e := range batch {
			b.undelivered.count.Add(e.Lost * uint64(len(destinations)))
			// A cluster's messages are private, and a datagram could not say so.
			if e.Type != client.MessageEvent || e.Cluster != "" || len(config.PSIDs) > 0 && !slices.Contains(config.PSIDs, wsmp.PSID(e.PSID)) {
				continue
			}
			for i := range destinations {
				b.deliverTo(&destinations[i], e.Payload)
			}
		}
		b.delivering.Beat()
	}
}

func (b *Bridge) deliverTo(d *destination, payload []byte) {
	err := d.write(payload)
	if errors.Is(err, syscall.ECONNREFUSED) {
		// That is news of an earlier datagram. The application may be back by now.
		b.undelivered.note(b.log, d.address, errAbsent)
		err = d.write(payload)
	}
	if err == nil {
		b.delivered.Add(1)
		return
	}
	b.undelivered.note(b.log, d.address, err)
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
