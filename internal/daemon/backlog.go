package daemon

import (
	"slices"
	"unsafe"

	"github.com/v2vauth/obud/client"
)

const (
	// maxBacklog is three seconds of a full channel's events.
	maxBacklog = 8192
	// maxQueued bounds the bytes in all listeners' backlogs together. It has room for
	// maxBacklog messages of 200 bytes.
	maxQueued = 4_000_000
	// slotSize is what a place in a backlog costs: a pointer, in a slice with room to grow.
	slotSize = 16
)

// A queuedEvent is shared by the backlogs that hold it, and counts once in their total.
type queuedEvent struct {
	client.Event
	holders int
}

func (e *queuedEvent) size() int {
	return int(unsafe.Sizeof(*e)) + len(e.ID) + cap(e.Payload) + cap(e.Frame)
}

// A backlog is the events that wait for one listener, oldest first.
type backlog struct {
	events []*queuedEvent
	bytes  int
	total  *int // of all backlogs
}

// hasRoomFor keeps the last places from messages, so that a slow listener still
// learns of each new period.
func (b *backlog) hasRoomFor(kind client.EventType) bool {
	return len(b.events) < maxBacklog-64 || len(b.events) < maxBacklog && kind != client.MessageEvent
}

func (b *backlog) add(e *queuedEvent) {
	b.events = append(b.events, e)
	b.bytes += e.size()
	*b.total += slotSize
	if e.holders == 0 {
		*b.total += e.size()
	}
	e.holders++
}

func (b *backlog) release(e *queuedEvent) {
	b.bytes -= e.size()
	*b.total -= slotSize
	e.holders--
	if e.holders == 0 {
		*b.total -= e.size()
	}
}

func (b *backlog) takeOldest() *client.Event {
	e := b.events[0]
	b.events[0] = nil
	b.events = b.events[1:]
	b.release(e)
	return &e.Event
}

// dropNewest drops the newest message, or with no message the newest event.
func (b *backlog) dropNewest() {
	victim := len(b.events) - 1
	for i, e := range slices.Backward(b.events) {
		if e.Type == client.MessageEvent {
			victim = i
			break
		}
	}
	b.release(b.events[victim])
	b.events = slices.Delete(b.events, victim, victim+1)
}
