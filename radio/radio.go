// Package radio is the interface between obud and whatever moves WAVE Short
// Messages. The back ends are in its subdirectories.
package radio

import (
	"errors"
	"time"
)

// MaxWSM is the size of the largest WSM, header included, that any radio carries.
const MaxWSM = 2304

// ErrDown is returned, wrapped with the cause, by Send while the link is unusable.
var ErrDown = errors.New("radio is down")

// A Radio broadcasts and receives encoded WSMs. It is safe for concurrent use,
// except that only one goroutine may be in Receive.
type Radio interface {
	// Send broadcasts one WSM at an 802.11 user priority (0 to 7), which a back
	// end may be unable to honour. It does not keep wsm, and does not wait for
	// long: a full queue is an error. A nil error means that the link took the
	// frame, not that it reached the air.
	Send(wsm []byte, priority uint8) error

	// Receive waits for the next WSM and puts it at the start of buf, which must
	// hold MaxWSM bytes. Padding or an FCS may follow the WSM. Receive waits out
	// a link that is down or gone, so its only error is net.ErrClosed, after Close.
	Receive(buf []byte) (Reception, error)

	// Status describes the link now. It does not block.
	Status() Status

	// Close releases the link and wakes Receive at once.
	Close() error
}

// A Rotator is a Radio with link-layer identifiers that it can change.
type Rotator interface {
	// Rotate is called when the sender's keys change, before the first Send with
	// the new ones. It does not block; a failure shows in Status.
	Rotate()
}

// A LoadMeter is a Radio that can measure how busy its channel is.
type LoadMeter interface {
	// ChannelTime returns how long the channel has been busy, the radio's own frames
	// included, and how long it has been watched. Only their growth matters, and they
	// may start again from zero. ok is false while the radio gives no measurement.
	// It does not block, and should be at most 100 ms out of date.
	ChannelTime() (busy, total time.Duration, ok bool)
}

// Reception describes one received WSM.
type Reception struct {
	Len     int  // bytes written to the buffer
	RSSI    int  // dBm, if HasRSSI
	HasRSSI bool // whether the radio measured signal strength
}

// Status is a snapshot of a radio.
type Status struct {
	Kind     string   // the back end's name in the configuration
	Up       bool     // whether frames can move
	Problem  string   // when not Up: the cause and the fix
	MaxWSM   int      // the largest WSM that Send takes, header included
	Warnings []string // what this link leaks or cannot do
	Overruns uint64   // frames lost because Receive was not called fast enough

	// Confirms says whether the hardware reports the fate of each sent frame.
	// Confirmed and Failed count those reports.
	Confirms          bool
	Confirmed, Failed uint64
}
