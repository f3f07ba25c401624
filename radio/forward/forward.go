// Package forward is a radio whose own stack drives the air, as on Cohda,
// Commsignia and Kapsch units. Messages go to it as Immediate Forward datagrams
// (USDOT RSU specification 4.1), and it forwards what it hears to our UDP ports.
// It needs no privilege.
package forward

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/format/immediateforward"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/sock"
	"github.com/v2vauth/obud/wsmp"
)

// Form says how much of a WSM a datagram holds.
type Form int

// The forms, from most to least.
const (
	WSM      Form = iota // all of it
	Envelope             // its data: the IEEE 1609.2 envelope
	Payload              // what is in the envelope
)

// A Port is an address on which we listen.
type Port struct {
	Addr netip.AddrPort
	PSID wsmp.PSID // of all that arrives there, unless that is whole WSMs
}

// Config describes the radio.
type Config struct {
	Address netip.AddrPort // the unit's Immediate Forward port, usually 1516

	// Send is Payload for a unit that adds the envelope itself, or else Envelope.
	Send Form

	Channel   string // a number, "CCH" or "SCH"
	Alternate bool   // alternating channel access, not continuous
	MaxWSM    int    // the unit's limit, usually 1400

	Receive Form   // what the unit forwards
	Listen  []Port // from 1 to 64; their addresses need not exist yet

	// OtherPSIDs lists up to 32 more that the unit may forward to any port, unless it
	// forwards whole WSMs. Receive still gives each datagram its port's PSID. The radio's
	// method OtherPSIDs returns this list, for a verifier to try when that one fails.
	OtherPSIDs []wsmp.PSID

	Log hclog.Logger // told when an address of Listen comes and goes; may be nil
}

const (
	maxPorts  = 64
	maxOthers = 32
)

// Validate checks c without looking at the machine.
func (c Config) Validate() error {
	switch to := c.Address.Addr(); {
	case !to.IsValid() || to.IsUnspecified() || to.IsMulticast() || c.Address.Port() == 0:
		return fmt.Errorf("%v is not one unit's address and port, such as 192.168.88.40:1516", c.Address)
	case c.Send != Payload && c.Send != Envelope:
		return errors.New("the unit writes the WSMP header, so it can be sent only the payload or the envelope")
	case c.Receive < WSM || c.Receive > Payload:
		return fmt.Errorf("there is no form %d", c.Receive)
	case c.MaxWSM < 1 || c.MaxWSM > radio.MaxWSM:
		return fmt.Errorf("a limit of %d bytes is not from 1 to %d", c.MaxWSM, radio.MaxWSM)
	case len(c.Listen) < 1 || len(c.Listen) > maxPorts:
		return fmt.Errorf("%d ports to listen on are not from 1 to %d", len(c.Listen), maxPorts)
	case len(c.OtherPSIDs) > maxOthers:
		return fmt.Errorf("%d other PSIDs exceed the limit of %d; give some of them ports of their own", len(c.OtherPSIDs), maxOthers)
	case slices.ContainsFunc(c.OtherPSIDs, func(p wsmp.PSID) bool { return p > wsmp.MaxPSID }):
		return fmt.Errorf("one of the other PSIDs is above the largest, %v", wsmp.MaxPSID)
	}
	if _, err := strconv.ParseUint(c.Channel, 10, 8); err != nil && c.Channel != "CCH" && c.Channel != "SCH" {
		return fmt.Errorf("the channel %q is not a number up to 255, CCH or SCH", c.Channel)
	}
	taken := map[netip.AddrPort]bool{}
	for _, p := range c.Listen {
		if !p.Addr.IsValid() || p.PSID > wsmp.MaxPSID {
			return fmt.Errorf("cannot listen on %v for PSID %v", p.Addr, p.PSID)
		}
		if taken[p.Addr] && p.Addr.Port() != 0 {
			return fmt.Errorf("port %d is given twice; give each PSID its own, or list those that share one in other_psids", p.Addr.Port())
		}
		taken[p.Addr] = true
	}
	return nil
}

// Check says what would keep the radio from working now. It sends nothing.
func (c Config) Check() error {
	err := checkRoute(c.Address)
	if len(c.Listen) > 0 {
		err = errors.Join(err, sock.CheckAddress(c.Listen[0].Addr))
	}
	return err
}

type forward struct {
	config    Config
	unit      *unit
	listeners []*listener
	warnings  []string
	lastForm  atomic.Int32 // what the last datagram resembled

	arrived   chan *listener
	stop      chan struct{}
	closeOnce sync.Once
	running   sync.WaitGroup
}

// Open starts the radio. A unit that is out of reach, and an address that this machine
// lacks, are no error: Status says so.
func Open(c Config) (radio.Radio, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	unit, err := dial(c.Address)
	if err != nil {
		return nil, err
	}
	f := &forward{config: c, unit: unit, warnings: warnings(c), arrived: make(chan *listener), stop: make(chan struct{})}
	f.lastForm.Store(int32(c.Receive))
	for _, port := range c.Listen {
		socket, err := sock.ListenUDP(port.Addr, false, c.Log)
		if err != nil {
			f.Close()
			return nil, err
		}
		l := &listener{socket: socket, form: c.Receive, psid: port.PSID, taken: make(chan struct{}, 1)}
		f.listeners = append(f.listeners, l)
		f.running.Go(func() { l.run(f.arrived, f.stop) })
	}
	return f, nil
}

func warnings(c Config) []string {
	all := []string{
		"the unit's own stack chooses the link address and sequence numbers, which link this unit's frames; obud cannot change them",
		"the unit reports nothing of what it is sent, so obud cannot tell whether frames reach the air",
	}
	if c.Receive == WSM {
		return all
	}
	psids := slices.Clone(c.OtherPSIDs)
	for _, p := range c.Listen {
		psids = append(psids, p.PSID)
	}
	slices.Sort(psids)
	return append(all, fmt.Sprintf("only PSID %s can be received; list any other in other_psids, or give it a port in psid_ports",
		strings.ReplaceAll(strings.Trim(fmt.Sprint(slices.Compact(psids)), "[]"), " ", ", ")))
}

// types holds the labels that CARMA's driver and V2X-Hub give to well-known PSIDs.
var types = map[wsmp.PSID]string{0x20: "BSM", 0x27: "PSM", 0x82: "SPAT", 0x83: "TIM", 0x90: "SDSM", 0x204097: "MAP"}

func (f *forward) Send(wsm []byte, priority uint8) error {
	if err := sock.CheckSize(wsm, f.config.MaxWSM); err != nil {
		return err
	}
	m, err := wsmp.Decode(wsm)
	if err != nil {
		return err
	}
	request := immediateforward.Message{
		Type: cmp.Or(types[m.PSID], "WSM"), PSID: m.PSID, Priority: priority & 7,
		Mode: "CONT", Channel: f.config.Channel, Payload: m.Data,
	}
	if f.config.Alternate {
		request.Mode = "ALT"
	}
	if f.config.Send == Payload {
		envelope, payload, err := wsmp.Unwrap(m.Data)
		if err != nil || envelope != wsmp.Unsecured {
			return errors.New(`this unit adds an unsecured envelope, so it cannot send a WSM that has another or none; set send = "envelope"`)
		}
		request.Payload = payload
	}
	datagram, err := request.AppendText(make([]byte, 0, 192+2*len(request.Payload)))
	if err != nil {
		return err
	}
	return f.unit.send(datagram)
}

func (f *forward) Receive(buf []byte) (radio.Reception, error) {
	select {
	case l := <-f.arrived:
		f.lastForm.Store(int32(resembles(l.datagram)))
		n := l.rebuild(buf)
		l.taken <- struct{}{}
		return radio.Reception{Len: n}, nil
	case <-f.stop:
		return radio.Reception{}, net.ErrClosed
	}
}

func (f *forward) Status() radio.Status {
	s := f.listeners[0].socket.Status()
	for _, l := range f.listeners[1:] {
		other := l.socket.Status()
		s.Up, s.Problem, s.Overruns = s.Up && other.Up, cmp.Or(s.Problem, other.Problem), s.Overruns+other.Overruns
	}
	s.Kind, s.MaxWSM, s.Warnings = "forward", f.config.MaxWSM, append(s.Warnings, f.warnings...)
	for _, l := range f.listeners {
		if l.misfits.Load() >= maxMisfits {
			s.Warnings = append(s.Warnings, fmt.Sprintf(
				"what arrives on port %d is not of the configured form; set receive to what the unit forwards", l.socket.Port()))
		}
	}
	if s.Up {
		if problem := f.unit.problem(); problem != nil {
			s.Up, s.Problem = false, problem.Error()
		}
	}
	return s
}

func (f *forward) Close() error {
	f.closeOnce.Do(func() { close(f.stop) })
	err := f.unit.socket.Close()
	for _, l := range f.listeners {
		err = errors.Join(err, l.socket.Close())
	}
	f.running.Wait()
	return err
}
