package forward

import (
	"sync/atomic"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/sock"
	"github.com/v2vauth/obud/wsmp"
)

// maxMisfits datagrams in a row of the wrong form show a wrong setting.
const maxMisfits = 10

// A listener reads one port, and waits until Receive has copied each datagram. The
// only queue is the socket's, whose drops the kernel counts.
type listener struct {
	socket  *sock.UDP
	form    Form
	psid    wsmp.PSID
	misfits atomic.Uint64

	buffer   [radio.MaxWSM]byte
	datagram []byte
	taken    chan struct{}
}

func (l *listener) run(arrived chan<- *listener, stop <-chan struct{}) {
	for {
		n, _, err := l.socket.Read(l.buffer[:])
		if err != nil {
			return
		}
		l.datagram = l.buffer[:n]
		select {
		case arrived <- l:
			<-l.taken
		case <-stop:
			return
		}
	}
}

// rebuild writes to buf the WSM that the datagram stands for, and returns its
// size. The form is never guessed, since a payload can look like any header. One
// too long for a WSM gives an empty frame, which the caller counts as malformed.
func (l *listener) rebuild(buf []byte) int {
	var wsm []byte
	var err error
	fits := true
	switch l.form {
	case WSM:
		wsm = append(buf[:0], l.datagram...)
		_, malformed := wsmp.Decode(wsm)
		fits = malformed == nil
	case Envelope:
		m := wsmp.Message{PSID: l.psid, Data: l.datagram}
		wsm, err = m.AppendBinary(buf[:0])
		envelope, _, malformed := wsmp.Unwrap(l.datagram)
		fits = envelope != wsmp.None && malformed == nil
	case Payload:
		wsm, err = wsmp.AppendUnsecured(buf[:0], l.psid, l.datagram)
	}
	if fits {
		l.misfits.Store(0)
	} else {
		l.misfits.Add(1)
	}
	if err != nil || len(wsm) > radio.MaxWSM {
		return 0
	}
	return len(wsm)
}
