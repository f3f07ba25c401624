package sock

import "github.com/v2vauth/obud/radio"

// A Framing is all that differs between radios that send each WSM as one frame on
// a packet socket. Its functions are called concurrently.
type Framing struct {
	Kind     string
	MaxWSM   func(mtu int) int
	Header   func(wsmLen int, priority uint8) []byte
	Unframe  func(buf, frame []byte) (radio.Reception, bool) // copies the WSM, if any, to buf
	Warnings func() []string
	Advise   func(reason string) string // see TooLarge
}

type framed struct {
	*Packet
	framing Framing
	frame   [4096]byte // belongs to Receive; radiotap headers vary in size
}

// OpenFramed starts such a radio. See OpenPacket.
func OpenFramed(config PacketConfig, framing Framing) (radio.Radio, error) {
	p, err := OpenPacket(config)
	if err != nil {
		return nil, err
	}
	return &framed{Packet: p, framing: framing}, nil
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
