package sock

import (
	"sync"
	"time"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/load"
)

// A Framing is all that differs between radios that send each WSM as one frame on
// a packet socket. Its functions are called concurrently.
type Framing struct {
	Kind     string
	MaxWSM   func(mtu int) int
	Header   func(wsmLen int, priority uint8) []byte
	Unframe  func(buf, frame []byte) (radio.Reception, bool) // copies the WSM, if any, to buf
	Warnings func() []string
	Advise   func(reason string) string // see TooLarge

	// Survey, if not nil, is polled for the result of radio.LoadMeter's method. It may block.
	Survey func(index int) (busy, total time.Duration, ok bool)
}

type framed struct {
	*Packet
	load.Meter
	framing Framing
	frame   [4096]byte // belongs to Receive; radiotap headers vary in size

	stop     chan struct{}
	stopOnce sync.Once
	polling  sync.WaitGroup
}

// OpenFramed starts such a radio. See OpenPacket.
func OpenFramed(config PacketConfig, framing Framing) (radio.Radio, error) {
	p, err := OpenPacket(config)
	if err != nil {
		return nil, err
	}
	f := &framed{Packet: p, framing: framing, stop: make(chan struct{})}
	if framing.Survey != nil {
		f.polling.Go(func() { load.Poll(f.stop, f.survey) })
	}
	return f, nil
}

func (f *framed) survey() bool {
	link, problem := f.Link()
	if problem != nil {
		return false
	}
	busy, total, ok := f.framing.Survey(link.Index)
	if ok {
		f.SetTotals(busy, total)
	}
	return ok
}

func (f *framed) Send(wsm []byte, priority uint8) error {
	if err := CheckSize(wsm, f.framing.MaxWSM(f.MTU())); err != nil {
		return err
	}
	return f.Write(f.framing.Header(len(wsm), priority), wsm)
}

func (f *framed) Receive(buf []byte) (radio.Reception, error) {
	for {
		n, err := f.Read(f.frame[:])
		if err != nil {
			return radio.Reception{}, err
		}
		if got, ok := f.framing.Unframe(buf, f.frame[:n]); ok {
			return got, nil
		}
	}
}

func (f *framed) Status() radio.Status {
	s := f.Packet.Status()
	s.Kind, s.MaxWSM, s.Warnings = f.framing.Kind, f.framing.MaxWSM(f.MTU()), append(s.Warnings, f.framing.Warnings()...)
	return s
}

func (f *framed) Advise(reason string) string { return f.framing.Advise(reason) }

func (f *framed) Close() error {
	f.stopOnce.Do(func() { close(f.stop) })
	err := f.Packet.Close()
	f.polling.Wait()
	return err
}
