// Package cohda is the DSRC radio of a Cohda MK5 or MK6, driven through its raw
// LLC interface with no vendor library. It needs CAP_NET_RAW.
package cohda

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/format/dot11"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/dsrc"
	"github.com/v2vauth/obud/radio/internal/air"
	"github.com/v2vauth/obud/radio/internal/load"
	"github.com/v2vauth/obud/radio/internal/sock"
)

// Config describes the radio.
type Config struct {
	dsrc.Config

	API     string // "3.0" or "6.0"; if empty, the firmware is asked
	RadioB  bool   // use radio B, not A
	Slot    int    // which of the radio's two channel configurations: 0 or 1
	Antenna int    // 1 or 2, or 0 for both; not used if Preset
}

// Validate checks c without looking at the machine.
func (c Config) Validate() error {
	switch {
	case c.API != "" && apis[c.API] == nil:
		return fmt.Errorf("LLC API %q is not known; obud speaks 3.0 and 6.0", c.API)
	case c.Slot < 0 || c.Slot > 1:
		return fmt.Errorf("slot %d is neither 0 nor 1", c.Slot)
	case c.Antenna < 0 || c.Antenna > 2:
		return fmt.Errorf("antenna %d is not 1, 2, or 0 for both", c.Antenna)
	}
	return c.Config.Validate()
}

// Check says what would keep the radio from working now. It opens nothing, so it
// does not ask the firmware.
func (c Config) Check() error { return sock.Check(c.Interface, couldBeLLC) }

func (c *Config) radioID() uint8 {
	if c.RadioB {
		return 1
	}
	return 0
}

// couldBeLLC keeps our messages off the capture taps, such as cw-mon-rx. The one
// driver whose source is public gives its interface no link type. Later ones may
// call it Ethernet, so there it is left to the handshake to tell.
func couldBeLLC(link sock.Link) error {
	switch link.Type {
	case unix.ARPHRD_NONE, unix.ARPHRD_VOID, unix.ARPHRD_ETHER:
		return nil
	}
	return fmt.Errorf("interface %s does not carry LLC messages (its link type is %d); choose cw-llc0, cw-llc1 or cw-llc", link.Name, link.Type)
}

// cohda reads the interface through two sockets, so that the firmware is heard
// whether or not anyone is in Receive.
type cohda struct {
	load.Meter
	config          Config
	framer          air.Framer
	frames, control *sock.Packet
	packet          [4096]byte // belongs to Receive

	mu       sync.Mutex
	firmware firmware
	logged   string              // the last problem
	api      atomic.Pointer[api] // firmware.api, for Receive

	wake, stop chan struct{}
	closeOnce  sync.Once
	running    sync.WaitGroup
}

// filter passes only received frames, or only other messages.
func filter(frames bool) []bpf.Instruction {
	test := bpf.JumpEqual
	if !frames {
		test = bpf.JumpNotEqual
	}
	return []bpf.Instruction{
		bpf.LoadAbsolute{Off: 0, Size: 2}, // big-endian
		bpf.JumpIf{Cond: test, Val: typeReceive << 8, SkipFalse: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	}
}

// Open starts the radio, which is a radio.LoadMeter.
// An interface that is missing, and firmware that is silent
// or unknown, are no error: the radio keeps trying, and its Status says why.
func Open(config Config) (radio.Radio, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config.Log = cmp.Or(config.Log, hclog.NewNullLogger())
	c := &cohda{config: config, framer: air.NewFramer(config.Config), wake: make(chan struct{}, 1), stop: make(chan struct{})}
	c.firmware = firmware{config: &c.config, problem: errStarting}
	var err error
	c.frames, err = sock.OpenPacket(sock.PacketConfig{
		Interface: config.Interface, Protocol: unix.ETH_P_ALL, Filter: filter(true), Setup: couldBeLLC,
	})
	if err != nil {
		return nil, err
	}
	c.control, err = sock.OpenPacket(sock.PacketConfig{
		Interface: config.Interface, Protocol: unix.ETH_P_ALL, Filter: filter(false), Setup: couldBeLLC,
		Log:   config.Log,
		Bound: func(sock.Link) { c.update(func(f *firmware) { f.restart(errStarting, time.Time{}) }) },
	})
	if err != nil {
		c.frames.Close()
		return nil, err
	}
	c.running.Go(c.listen)
	c.running.Go(c.handshake)
	return c, nil
}

// update changes what we know of the firmware, and acts on the change.
func (c *cohda) update(change func(*firmware)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := &c.firmware
	wasReady, askAt := f.problem == nil, f.askAt
	change(f)
	c.api.Store(f.api)
	switch {
	case f.problem == nil && !wasReady:
		c.config.Log.Info("the radio's firmware is ready", "api", f.api.major)
		c.logged = ""
	case f.problem != nil && !errors.Is(f.problem, errStarting) && f.problem.Error() != c.logged:
		c.config.Log.Warn("radio is down", "problem", f.problem)
		c.logged = f.problem.Error()
	}
	if f.problem != nil && (wasReady || f.askAt.Before(askAt)) {
		select {
		case c.wake <- struct{}{}:
		default:
		}
	}
}

func (c *cohda) listen() {
	packet := make([]byte, 1024)
	for {
		n, err := c.control.Read(packet)
		if err != nil {
			return
		}
		c.update(func(f *firmware) {
			f.hear(packet[:n], time.Now())
			if f.problem != nil {
				return // it may be on another channel
			}
			if ratio, ok := f.api.parseLoad(packet[:n], f.config); ok {
				c.SetRatio(ratio)
			}
		})
	}
}

// handshake talks to the firmware until it is ready, and then sleeps until it is not.
func (c *cohda) handshake() {
	for {
		var question []byte
		again := time.After(askEvery / 5)
		if _, problem := c.control.Link(); problem == nil {
			c.update(func(f *firmware) {
				question = f.ask(time.Now())
				if f.problem == nil {
					again = nil
				}
			})
		}
		if question != nil {
			if err := c.control.Write(question, padding(len(question))); err != nil && !errors.Is(err, radio.ErrDown) {
				err = fmt.Errorf(`the handshake failed: %w; check that this is the LLC interface, or set api = "3.0" or "6.0"`, err)
				c.update(func(f *firmware) { f.restart(err, time.Now().Add(retryEvery)) })
			}
		}
		select {
		case <-again:
		case <-c.wake:
		case <-c.stop:
			return
		}
	}
}

// maxWSM allows for the longer header, so that it does not change with the API.
func (c *cohda) maxWSM() int { return c.framer.MaxWSM(c.control.MTU(), api6.headerLen+transmitLen) }

func (c *cohda) Send(wsm []byte, priority uint8) error {
	if err := sock.CheckSize(wsm, c.maxWSM()); err != nil {
		return err
	}
	// The lock is held over the write, which cannot block, so that the frame is
	// recorded as sent before the firmware's report of it is handled.
	c.mu.Lock()
	defer c.mu.Unlock()
	f := &c.firmware
	if _, problem := c.control.Link(); problem != nil || f.problem != nil {
		return fmt.Errorf("%w: %w", radio.ErrDown, cmp.Or(problem, f.problem))
	}
	reference := f.expect()
	headers := f.api.appendTransmit(make([]byte, 0, 80), &c.config, reference, dot11.HeaderLen+len(c.framer.LLC)+len(wsm))
	headers = c.framer.AppendHeaders(headers, priority)
	err := c.control.Write(headers, wsm, padding(len(headers)+len(wsm)))
	f.sent(reference, err == nil, time.Now())
	return err
}

func (c *cohda) Receive(buf []byte) (radio.Reception, error) {
	for {
		n, err := c.frames.Read(c.packet[:])
		if err != nil {
			return radio.Reception{}, err
		}
		api := c.api.Load()
		if api == nil {
			continue
		}
		if r, ok := api.parseReception(c.packet[:n]); ok && r.radioID == c.config.radioID() && int(r.slot) == c.config.Slot {
			return radio.Reception{Len: copy(buf, r.wsm), RSSI: r.rssi, HasRSSI: r.hasRSSI}, nil
		}
	}
}

func (c *cohda) Status() radio.Status {
	s := c.frames.Status()
	c.control.Describe(&s)
	s.Kind, s.MaxWSM, s.Warnings = "cohda", c.maxWSM(), append(s.Warnings, c.framer.Warnings()...)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.firmware.describe(&s, time.Now())
	return s
}

func (*cohda) Advise(reason string) string { return air.Advise(reason) }

func (c *cohda) Close() error {
	c.closeOnce.Do(func() { close(c.stop) })
	err := errors.Join(c.control.Close(), c.frames.Close())
	c.running.Wait()
	return err
}
