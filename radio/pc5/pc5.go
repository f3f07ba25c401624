// Package pc5 is the C-V2X radio of a Qualcomm-based unit, through the non-IP
// data path: UDP over IPv6 on the modem's interface. Flows and the layer-2 id
// need the vendor's SDK, so they are left to commands. It needs CAP_NET_RAW.
package pc5

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/format/modem"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/load"
	"github.com/v2vauth/obud/radio/internal/sock"
)

const overhead = 40 + 8 + 1 // IPv6, UDP, family

// Config describes the radio.
type Config struct {
	Interface   string // the modem's non-IP interface
	SourcePort  uint16 // by which the modem knows the transmit flow
	ReceivePort uint16 // of the receive subscription

	// Destination is where datagrams go on the interface; by default ff02::1 and
	// SourcePort.
	Destination netip.AddrPort

	// StartCommand, a program and its arguments, sets up the flow and the
	// subscription. It runs at Open, until it succeeds, and again whenever the
	// interface has been lost. RotateCommand changes the layer-2 id, and runs at
	// each Rotate; Send waits for it for up to 100 ms. Either may be empty. Each must
	// exit within CommandTimeout.
	StartCommand, RotateCommand []string
	CommandTimeout              time.Duration

	// LoadFile, if not empty, is where a program keeps writing the percentage of time
	// that the channel is busy, as text. A value stands for two seconds.
	LoadFile string

	Log hclog.Logger // told of the link and of failed commands; may be nil
}

// Validate checks c without looking at the machine.
func (c Config) Validate() error {
	to := c.Destination.Addr()
	switch {
	case c.SourcePort == 0 || c.ReceivePort == 0:
		return errors.New("the source port and the receive port must be those registered with the modem")
	case to.IsValid() && (!to.Is6() || to.Is4In6() || to.IsUnspecified() || to.Zone() != "" || c.Destination.Port() == 0):
		return fmt.Errorf("the destination %v must be an IPv6 address with no zone, and a port, such as [ff02::1]:2550", c.Destination)
	case len(c.StartCommand)+len(c.RotateCommand) > 0 && c.CommandTimeout <= 0:
		return errors.New("commands need a timeout")
	}
	return sock.ValidName(c.Interface)
}

// Check says what would keep the radio from working now. It opens and runs nothing.
func (c Config) Check() error {
	err := sock.Check(c.Interface, carriesIP)
	for _, argv := range [][]string{c.StartCommand, c.RotateCommand} {
		if len(argv) == 0 {
			continue
		}
		if _, missing := exec.LookPath(argv[0]); missing != nil {
			err = errors.Join(err, fmt.Errorf("%w; give the program's full path, and each argument as an item of its own", missing))
		}
	}
	return err
}

// carriesIP passes the link types that modem drivers use. Some older vendor
// kernels number raw IP differently.
func carriesIP(link sock.Link) error {
	const vendorRawIP = 530
	switch link.Type {
	case unix.ARPHRD_RAWIP, vendorRawIP, unix.ARPHRD_NONE, unix.ARPHRD_ETHER:
		return nil
	}
	return fmt.Errorf("interface %s is not a modem's (its link type is %d); choose the non-IP rmnet_data interface", link.Name, link.Type)
}

type pc5 struct {
	loadFile
	config  Config
	in, out *sock.UDP // the same if the ports are
	watcher *sock.Watcher
	control *control
	member  unix.IPv6Mreq // belongs to attach

	bound      atomic.Bool // the sockets hear no interface but the modem's
	unroutable atomic.Bool // the last send found no address or route on it
	datagram   [4096]byte  // belongs to Receive

	cancel  context.CancelFunc
	running sync.WaitGroup
}

// Open starts the radio, which is a radio.Rotator and a radio.LoadMeter.
// A missing interface and a
// failing command are no error: the radio keeps trying, and its Status says why.
func Open(c Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	c.Log = cmp.Or(c.Log, hclog.NewNullLogger())
	c.Destination = cmp.Or(c.Destination, netip.AddrPortFrom(netip.IPv6LinkLocalAllNodes(), c.SourcePort))
	ctx, cancel := context.WithCancel(context.Background())
	p := &pc5{loadFile: loadFile{path: c.LoadFile}, config: c, cancel: cancel}
	p.control = newControl(&p.config)
	var err error
	p.in, err = listen(c.ReceivePort)
	p.out = p.in
	if err == nil && c.SourcePort != c.ReceivePort {
		p.out, err = listen(c.SourcePort)
	}
	if err == nil && c.Destination.Addr().IsMulticast() {
		err = p.out.ReportErrors()
	}
	if err == nil {
		p.watcher, err = sock.Watch(c.Interface, c.Log, p.attach)
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	p.running.Go(func() { p.control.loop(ctx) })
	if c.LoadFile != "" {
		p.running.Go(func() { load.Poll(ctx.Done(), func() bool { p.read(); return true }) })
	}
	return p, nil
}

// listen binds a port, and lets the SDK bind it too while it registers a flow.
func listen(port uint16) (*sock.UDP, error) {
	u, err := sock.ListenUDP(netip.AddrPortFrom(netip.IPv6Unspecified(), port), true, nil)
	if err != nil {
		return nil, err
	}
	err = u.Control(func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0))
	})
	if err != nil {
		u.Close()
		return nil, fmt.Errorf("cannot set up port %d; the pc5 radio needs IPv6: %w", port, err)
	}
	return u, nil
}

func (p *pc5) attach(link sock.Link) error {
	if err := cmp.Or(carriesIP(link), link.Unusable()); err != nil {
		return err
	}
	for _, u := range []*sock.UDP{p.in, p.out} {
		if err := u.Control(func(fd int) error { return unix.BindToDevice(fd, link.Name) }); err != nil {
			return fmt.Errorf("cannot bind to interface %s, which needs CAP_NET_RAW: %w", link.Name, err)
		}
	}
	if err := p.in.Control(func(fd int) error { return p.join(fd, link) }); err != nil {
		return fmt.Errorf("cannot join ff02::2 on interface %s: %w; check that IPv6 is enabled on it", link.Name, err)
	}
	p.unroutable.Store(false)
	if p.bound.Swap(true) {
		p.control.start() // a modem that has been away has forgotten its flows
	}
	return nil
}

// join moves to link the membership of ff02::2. The SDK's receive socket joins that
// group, since the modem may address datagrams to it and not to ff02::1.
func (p *pc5) join(fd int, link sock.Link) error {
	if p.member.Interface != 0 {
		// This fails if the last join did, and then there is nothing to leave.
		_ = unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_LEAVE_GROUP, &p.member)
	}
	p.member = unix.IPv6Mreq{Multiaddr: netip.IPv6LinkLocalAllRouters().As16(), Interface: uint32(link.Index)}
	return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &p.member)
}

func (p *pc5) maxWSM() int { return min(p.watcher.MTU()-overhead, radio.MaxWSM) }

func (p *pc5) Send(wsm []byte, priority uint8) error {
	if err := cmp.Or(sock.CheckSize(wsm, p.maxWSM()), p.watcher.Down()); err != nil {
		return err
	}
	if err := p.control.problem(); err != nil {
		return fmt.Errorf("%w: %w", radio.ErrDown, err)
	}
	p.control.awaitRotation()
	err := p.out.Write(append([]byte{modem.FamilyWAVE}, wsm...), trafficClass[priority&7], p.config.Destination)
	if err == nil || errors.Is(err, radio.ErrDown) {
		p.unroutable.Store(err != nil)
	}
	return err
}

// trafficClass holds the control message for each 802.11 user priority, of which
// 7 is the most urgent. The modem takes traffic classes 1 (most urgent) to 8.
var trafficClass = func() (messages [8][]byte) {
	for priority := range messages {
		header := unix.Cmsghdr{Level: unix.IPPROTO_IPV6, Type: unix.IPV6_TCLASS}
		header.SetLen(unix.CmsgLen(4))
		m := make([]byte, unix.CmsgSpace(4))
		_, _ = binary.Encode(m, binary.NativeEndian, header) // m is large enough
		binary.NativeEndian.PutUint32(m[unix.CmsgLen(0):], uint32(8-priority))
		messages[priority] = m
	}
	return messages
}()

func (p *pc5) Receive(buf []byte) (radio.Reception, error) {
	for {
		n, _, err := p.in.Read(p.datagram[:])
		if err != nil {
			return radio.Reception{}, err
		}
		if d, ok := modem.Parse(p.datagram[:n]); ok && p.bound.Load() {
			return radio.Reception{Len: copy(buf, d.WSM), RSSI: int(d.RSSI), HasRSSI: d.HasRSSI}, nil
		}
	}
}

func (p *pc5) Rotate() {
	if len(p.config.RotateCommand) > 0 {
		p.control.beginRotation()
	}
}

func (p *pc5) Status() radio.Status {
	s := p.in.Status()
	s.Kind, s.MaxWSM = "pc5", p.maxWSM()
	if !s.Up {
		return s
	}
	p.watcher.Describe(&s)
	if s.Up && p.unroutable.Load() {
		s.Up, s.Problem = false, fmt.Sprintf("interface %s has no IPv6 address or route for %v; check that the modem is in V2X mode", p.config.Interface, p.config.Destination.Addr())
	}
	p.control.describe(&s)
	s.Warnings = append(s.Warnings, p.warnings()...)
	return s
}

func (*pc5) Advise(reason string) string {
	if reason == sock.TooLarge {
		return ""
	}
	return "check that the subscription on `receive_port` is for the service ids that this fleet sends on"
}

func (p *pc5) Close() error {
	p.cancel()
	if p.watcher != nil {
		p.watcher.Close()
	}
	err := errors.Join(p.in.Close(), p.out.Close())
	p.running.Wait()
	return err
}
