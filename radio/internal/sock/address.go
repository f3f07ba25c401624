package sock

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const addressPollEvery = 500 * time.Millisecond

var errNoAddress = errors.New("this machine has no such address now; bring its interface up, or choose one that `ip address` lists")

// An address binds a socket once the machine has its IP address, and then follows
// whether it still has. A nil one has no problem.
type address struct {
	addr   netip.AddrPort
	raw    syscall.RawConn
	routes *netlink.Handle // nil where netlink is forbidden
	log    hclog.Logger

	bound bool
	zone  int // the index of the interface that a link-local address is bound on

	trouble       atomic.Pointer[error]
	stop, stopped chan struct{}
}

// watchAddress fails for anything but a missing address, such as a port in use.
func watchAddress(raw syscall.RawConn, addr netip.AddrPort, log hclog.Logger) (*address, error) {
	a := &address{addr: addr, raw: raw, log: cmp.Or(log, hclog.NewNullLogger()), stop: make(chan struct{}), stopped: make(chan struct{})}
	a.routes, _ = netlink.NewHandle(unix.NETLINK_ROUTE) // without it, only the loss of the address goes unseen
	err := control(raw, a.look)
	go a.run()
	if err != nil && !errors.Is(err, errNoAddress) {
		a.close()
		return nil, err
	}
	a.publish(err)
	return a, nil
}

func (a *address) run() {
	defer close(a.stopped)
	for {
		select {
		case <-time.After(addressPollEvery):
			a.publish(control(a.raw, a.look))
		case <-a.stop:
			return
		}
	}
}

// look binds the socket if it can, and says why it hears nothing, if so.
func (a *address) look(fd int) error {
	zone, err := zoneIndex(fd, a.addr.Addr())
	if err != nil || a.routes != nil && lacks(a.routes, a.addr.Addr(), zone) {
		return listenError(a.addr, unix.EADDRNOTAVAIL)
	}
	switch {
	case !a.bound:
		err = bind(fd, a.addr)
		a.bound = err == nil
	case zone != a.zone: // the interface has been made again
		if err = unix.BindToDevice(fd, a.addr.Addr().Zone()); err != nil {
			err = fmt.Errorf("the interface of %v was replaced (%w); restart obud, or give it CAP_NET_RAW", a.addr, err)
		}
	}
	if err == nil {
		a.zone = zone
	}
	return err
}

// lacks reports whether the routing table says that ip is neither an address of
// this machine nor a broadcast address on one of its networks.
func lacks(routes *netlink.Handle, ip netip.Addr, zone int) bool {
	found, err := routes.RouteGetWithOptions(ip.AsSlice(), &netlink.RouteGetOptions{OifIndex: zone})
	return errors.Is(err, unix.ENETUNREACH) || len(found) > 0 && found[0].Type == unix.RTN_UNICAST
}

func (a *address) publish(problem error) {
	switch was := a.problem(); {
	case problem == nil && was != nil:
		a.log.Info("radio is listening", "address", a.addr)
	case problem != nil && (was == nil || was.Error() != problem.Error()):
		a.log.Warn("radio is down", "problem", problem)
	}
	a.trouble.Store(&problem)
}

func (a *address) problem() error {
	if a == nil || a.trouble.Load() == nil {
		return nil
	}
	return *a.trouble.Load()
}

func (a *address) close() {
	if a == nil {
		return
	}
	close(a.stop)
	<-a.stopped
	if a.routes != nil {
		a.routes.Close()
	}
}

// zoneIndex returns 0 for an address with no zone.
func zoneIndex(fd int, ip netip.Addr) (int, error) {
	if index, err := strconv.Atoi(cmp.Or(ip.Zone(), "0")); err == nil {
		return index, nil
	}
	link, err := lookup(fd, ip.Zone())
	return link.Index, err
}

func bind(fd int, addr netip.AddrPort) error {
	ip, port := addr.Addr(), int(addr.Port())
	if ip.Is4() {
		return listenError(addr, unix.Bind(fd, &unix.SockaddrInet4{Addr: ip.As4(), Port: port}))
	}
	zone, err := zoneIndex(fd, ip)
	if err != nil {
		return listenError(addr, unix.EADDRNOTAVAIL)
	}
	return listenError(addr, unix.Bind(fd, &unix.SockaddrInet6{Addr: ip.As16(), Port: port, ZoneId: uint32(zone)}))
}

func listenError(addr netip.AddrPort, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EADDRINUSE):
		return fmt.Errorf("cannot listen on %v: %w; stop the program that has it, or choose another port", addr, err)
	case errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.ENODEV):
		err = errNoAddress
	}
	return fmt.Errorf("cannot listen on %v: %w", addr, err)
}

// CheckAddress says why nothing could listen on addr now. It does not try the port,
// which a running daemon would hold.
func CheckAddress(addr netip.AddrPort) error {
	u, err := ListenUDP(netip.AddrPortFrom(addr.Addr(), 0), false, nil)
	if err != nil {
		return err
	}
	defer u.Close()
	if u.address.problem() != nil {
		return listenError(addr, errNoAddress)
	}
	return nil
}
