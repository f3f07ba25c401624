package daemon

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/client"
)

const (
	maxListeners = 64
	// listenerQueue is three seconds of a full channel's traffic.
	listenerQueue = 8192
	maxFilter     = 256 // PSIDs

	// A shortcut saves waking a goroutine, but costs the receive path a write for
	// each event. With many listeners, or frames back to back, queues do better,
	// because their readers write in batches.
	maxShortcuts = 4 // for one event
	shortcutGap  = 50 * time.Microsecond
)

// A Listener is one application's queue of events. When it is full, new events
// are counted and dropped, and nobody waits.
type Listener struct {
	hub    *hub
	filter client.Filter
	events chan *client.Event
	lost   atomic.Uint64
	take   func(*client.Event) bool // the shortcut, if any; hub.mu guards it
}

// Events is closed when the listener or the daemon is. Its events are shared
// between listeners, and must not be changed.
func (l *Listener) Events() <-chan *client.Event { return l.events }

// Lost returns how many events were dropped since it was last called.
func (l *Listener) Lost() uint64 { return l.lost.Swap(0) }

// Shortcut has take called in place of queueing, if the queue is empty now. That
// lasts until take returns false, an event is queued after all, or Shortcut is
// called with nil. So a reader that has dealt with all it read gets every event
// in order. take runs on the receive path: it must not block, call the daemon or
// keep any of the event.
func (l *Listener) Shortcut(take func(*client.Event) (more bool)) {
	l.hub.mu.Lock()
	defer l.hub.mu.Unlock()
	l.take = take
	if len(l.events) > 0 {
		l.take = nil
	}
}

// Close removes the listener.
func (l *Listener) Close() {
	l.hub.mu.Lock()
	defer l.hub.mu.Unlock()
	if i := slices.Index(l.hub.listeners, l); i >= 0 {
		l.hub.listeners = slices.Delete(l.hub.listeners, i, i+1)
		close(l.events)
	}
}

func (l *Listener) wants(m *client.Message) bool {
	return (m.Verified || l.filter.Unverified) && (l.filter.Cluster == "" || l.filter.Cluster == m.Cluster) &&
		(len(l.filter.PSIDs) == 0 || slices.Contains(l.filter.PSIDs, m.PSID))
}

// Listen adds a listener, which the caller must close.
func (d *Daemon) Listen(f client.Filter) (*Listener, error) {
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
	l := &Listener{hub: h, filter: f, events: make(chan *client.Event, listenerQueue)}
	h.listeners = append(h.listeners, l)
	return l, nil
}

type hub struct {
	lost atomic.Uint64

	mu        sync.Mutex
	listeners []*Listener
	closed    bool

	lent         client.Event // what a shortcut is shown, so that it costs no allocation
	lastShortcut time.Time
}

// publish hands an event to the listeners that want it. It does not keep the
// event's Payload or Frame.
func (h *hub) publish(event *client.Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var shortcuts int
	var bare, framed *client.Event // copies, made when a queue first needs them
	for _, l := range h.listeners {
		if event.Type == client.MessageEvent && !l.wants(&event.Message) {
			continue
		}
		if l.take != nil && shortcuts < maxShortcuts && (shortcuts > 0 || time.Since(h.lastShortcut) >= shortcutGap) {
			shortcuts++
			h.lent = *event
			if !l.filter.Frames {
				h.lent.Frame = nil
			}
			if !l.take(&h.lent) {
				l.take = nil
			}
			h.lastShortcut = time.Now()
			continue
		}
		l.take = nil

		// Messages leave a little room, so that a slow listener still learns of
		// each new period.
		if room := cap(l.events) - len(l.events); room == 0 || room <= 64 && event.Type == client.MessageEvent {
			l.lost.Add(1)
			h.lost.Add(1)
			continue
		}
		if bare == nil {
			bare = new(*event)
			bare.Payload, bare.Frame = bytes.Clone(event.Payload), nil
		}
		if !l.filter.Frames {
			l.events <- bare
			continue
		}
		if framed == nil {
			framed = new(*bare)
			framed.Frame = bytes.Clone(event.Frame)
		}
		l.events <- framed
	}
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
		close(l.events)
	}
	h.listeners, h.closed = nil, true
}
