package daemon

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/client"
)

const (
	maxListeners = 64
	maxFilter    = 256 // PSIDs
	// maxBatch bounds what Next returns at once, in bytes of queued events.
	maxBatch = 48 << 10

	// A shortcut saves waking a goroutine, but costs the receive path a write for
	// each event. With many listeners, or a long run of frames back to back, queues
	// do better, because their readers write in batches.
	maxShortcuts    = 4                    // for one event
	shortcutRun     = 32                   // events
	shortcutRunTime = 3 * time.Millisecond // the least that a run may take

	stalledAfter = 5 * time.Second  // with events waiting, and none taken
	lossShownFor = 15 * time.Second // after a listener's last lost event
)

// A Listener is one application's queue of events. When there is no room, events
// are counted and dropped, and nobody waits.
type Listener struct {
	hub    *hub
	name   string
	filter client.Filter
	ready  chan struct{} // Next has something to return

	// hub.mu guards the rest.
	backlog
	take          func(*client.Event) bool // the shortcut, if any
	lost          uint64                   // since Next last said
	moved, lostAt time.Time                // when the backlog began or was taken from; the last loss
	closed        bool
}

// Listen adds a listener, which the caller must close. Warnings use its name.
func (d *Daemon) Listen(name string, f client.Filter) (*Listener, error) {
	h := &d.listeners
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case len(f.PSIDs) > maxFilter:
		return nil, refuse(client.BadRequest, "a listener may name at most %d PSIDs; name none to get them all", maxFilter)
	case h.closed:
		return nil, refuse(client.NotReady, "the daemon is stopping")
	case len(h.listeners) >= maxListeners:
		return nil, refuse(client.Busy, "there are already %d listeners, which is the limit; close one", maxListeners)
	}
	l := &Listener{hub: h, name: name, filter: f, ready: make(chan struct{}, 1), backlog: backlog{total: &h.queued}}
	h.listeners = append(h.listeners, l)
	return l, nil
}

// Next waits for events, and appends them to batch, in order. If any were lost, a
// LostEvent follows them. Events are shared between listeners, and must not be
// changed. open is false once ctx has ended, or the listener or the daemon is closed
// and nothing more waits.
//
// While Next waits, the receive path may hand events to take, if that is not nil,
// in place of waking Next. take must not block, call the daemon or keep any of the
// event. When it returns false, Next returns, perhaps with no events.
func (l *Listener) Next(ctx context.Context, batch []*client.Event, take func(*client.Event) (more bool)) (_ []*client.Event, open bool) {
	l.hub.mu.Lock()
	defer l.hub.mu.Unlock()
	if len(l.events) == 0 && l.lost == 0 && !l.closed {
		select {
		case <-l.ready: // left over from events that are already taken
		default:
		}
		l.take = take
		l.hub.mu.Unlock()
		select {
		case <-l.ready:
		case <-ctx.Done():
		}
		l.hub.mu.Lock()
		l.take = nil
	}
	if ctx.Err() != nil || l.closed && len(l.events) == 0 {
		return batch, false
	}
	for limit := l.bytes - maxBatch; len(l.events) > 0 && l.bytes > limit; {
		batch = append(batch, l.takeOldest())
	}
	if l.lost > 0 {
		batch = append(batch, &client.Event{Type: client.LostEvent, Lost: l.lost})
	}
	l.lost, l.moved = 0, time.Now()
	return batch, true
}

// Close removes the listener, and drops what waits for it.
func (l *Listener) Close() {
	l.hub.mu.Lock()
	defer l.hub.mu.Unlock()
	l.hub.listeners = slices.DeleteFunc(l.hub.listeners, func(other *Listener) bool { return other == l })
	for len(l.events) > 0 {
		l.takeOldest()
	}
	l.closed = true
	l.wake()
}

func (l *Listener) wake() {
	l.take = nil
	select {
	case l.ready <- struct{}{}:
	default:
	}
}

func (l *Listener) wants(m *client.Message) bool {
	return (m.Verified || l.filter.Unverified) && (l.filter.Cluster == "" || l.filter.Cluster == m.Cluster) &&
		(len(l.filter.PSIDs) == 0 || slices.Contains(l.filter.PSIDs, m.PSID))
}

func (l *Listener) lose() {
	l.lost++
	l.lostAt = time.Now()
	l.hub.lost.Add(1)
}

// A hub hands events to the listeners.
type hub struct {
	lost atomic.Uint64

	mu        sync.Mutex
	listeners []*Listener
	queued    int // bytes in all their backlogs
	closed    bool

	lent     client.Event // what a shortcut is shown, so that it costs no allocation
	left     int          // events that may yet take a shortcut in this run
	runStart time.Time
}

// publish hands an event to the listeners that want it. It does not keep the
// event's Payload or Frame.
func (h *hub) publish(event *client.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var shortcuts int
	var bare, framed *queuedEvent // copies, made when a queue first needs them
	for _, l := range h.listeners {
		switch {
		case event.Type == client.MessageEvent && !l.wants(&event.Message):
		case event.Type == client.ChannelEvent && !l.filter.Channel && !event.Channel.Controlled:
		case l.take != nil && shortcuts < maxShortcuts && (shortcuts > 0 || h.admitShortcut()):
			shortcuts++
			h.lend(l, event)
		case !l.hasRoomFor(event.Type):
			l.lose()
		case l.filter.Frames:
			framed = l.queue(framed, event, event.Frame)
		default:
			bare = l.queue(bare, event, nil)
		}
	}
	// The listener that is furthest behind makes room, so one that stalls costs the others nothing.
	for h.queued > maxQueued {
		slowest := slices.MaxFunc(h.listeners, func(a, b *Listener) int { return a.bytes - b.bytes })
		slowest.dropNewest()
		slowest.lose()
	}
}

// admitShortcut counts an event's use of shortcuts, and refuses it if they come too fast.
func (h *hub) admitShortcut() bool {
	if h.left == 0 {
		if time.Since(h.runStart) < shortcutRunTime {
			return false
		}
		h.left, h.runStart = shortcutRun, time.Now()
	}
	h.left--
	return true
}

func (h *hub) lend(l *Listener, event *client.Event) {
	h.lent = *event
	if !l.filter.Frames {
		h.lent.Frame = nil
	}
	if !l.take(&h.lent) {
		l.wake()
	}
}

// queue adds shared, or if that is nil a copy of event with frame, and returns what it added.
func (l *Listener) queue(shared *queuedEvent, event *client.Event, frame []byte) *queuedEvent {
	if shared == nil {
		shared = &queuedEvent{Event: *event}
		shared.Payload, shared.Frame = bytes.Clone(event.Payload), bytes.Clone(frame)
	}
	if len(l.events) == 0 {
		l.moved = time.Now()
	}
	l.add(shared)
	l.wake()
	return shared
}

func (h *hub) count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.listeners)
}

func (h *hub) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, l := range h.listeners {
		l.closed = true
		l.wake()
	}
	h.listeners, h.closed = nil, true
}

// SlowListeners names the listeners that have stalled or have just lost events, or is nil.
func (d *Daemon) SlowListeners() error {
	h := &d.listeners
	h.mu.Lock()
	defer h.mu.Unlock()
	var names []string
	for _, l := range h.listeners {
		stalled := len(l.events) > 0 && time.Since(l.moved) >= stalledAfter
		losing := !l.lostAt.IsZero() && time.Since(l.lostAt) < lossShownFor
		if (stalled || losing) && !slices.Contains(names, l.name) {
			names = append(names, l.name)
		}
	}
	if names == nil {
		return nil
	}
	return fmt.Errorf("a listener is not keeping up, so its messages are late or lost (%s); restart that application, or narrow its PSID filter", strings.Join(names, ", "))
}
