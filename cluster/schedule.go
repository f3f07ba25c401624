package cluster

import (
	"maps"
	"slices"
	"time"
)

// Tuning. Members with other values still work together.
const (
	// prompt is the longest wait before a frame that others are waiting for.
	prompt = 100 * time.Millisecond
	// A member with no token asks every one to two askIntervals.
	askInterval = 200 * time.Millisecond
	// A member sends its point for the next step at most this often, each time
	// within a fifth of a step. The last two fifths are left for asking.
	updateRepeats = 3
	maxAskAhead   = 2 * time.Second
	// A notice is on the air every one to two relayIntervals until it takes effect.
	relayInterval = 500 * time.Millisecond
	// After that it answers frames under the old deal, for this long. A former member
	// can read those answers, so without a limit it could always find the cluster.
	lateNotices = time.Minute
)

// Poll returns the body of a token-protocol frame that is due, to be sealed with
// now's tick and this nonce, or nil if none is. Call it with new nonces until it
// returns nil, and again at [Member.Next].
func (m *Member) Poll(now time.Time, nonce [8]byte) []byte {
	m.advance(now)
	stamp := Stamp{Tick: tickAt(now), Nonce: nonce}
	for _, h := range m.deals {
		base, ok := h.admissionKey(stamp.Tick)
		if !ok {
			continue
		}
		m.plan(h)
		if m.due(&h.relayAt) {
			h.lastRelay = now
			return sealBody(kindNotice, base, key{}, stamp, h.until.padded())
		}
		for _, step := range slices.Sorted(maps.Keys(h.rounds)) {
			if body := m.pollRound(h, h.rounds[step], base, stamp); body != nil {
				return body
			}
		}
	}
	return nil
}

func (m *Member) pollRound(h *holding, r *round, base key, stamp Stamp) []byte {
	c := control{step: r.step, point: r.own}
	if a := &r.answer; m.due(&a.at) {
		r.lastAnswer = m.now
		switch {
		case r.enough(a.heard):
		case a.several:
			return sealBody(kindOffer, base, key{}, stamp, c.bytes())
		default:
			return sealBody(kindAnswer, a.reply, key{}, stamp, c.bytes())
		}
	}
	if m.due(&r.askAt) {
		r.lastAsk, c.xuth = m.now, r.xuth
		return sealBody(kindAsk, base, key{}, stamp, c.bytes())
	}
	if m.due(&r.updateAt) && !r.enough(r.others) {
		if step := m.charter.stepAt(m.now); step+1 == r.step {
			if token, ok := h.token(step); ok {
				r.updates++
				return sealBody(kindUpdate, base, token, stamp, c.bytes())
			}
		}
	}
	return nil
}

// Next returns when to call [Member.Poll], or zero if the member will send no more.
// After Install, Notify or Receive it may be in the past.
func (m *Member) Next() time.Time {
	step := m.charter.stepAt(m.now)
	if step >= m.charter.end() {
		return time.Time{}
	}
	next := m.charter.startOf(step + 1)
	for _, h := range m.deals {
		if tickAt(m.now) < h.admitted {
			next = earliest(next, tickStart(h.admitted))
			continue
		}
		m.plan(h)
		next = earliest(next, h.relayAt)
		for _, r := range h.rounds {
			next = earliest(earliest(next, r.answer.at), earliest(r.askAt, r.updateAt))
		}
	}
	return next
}

// plan sets the timers that follow from the state of a deal.
func (m *Member) plan(h *holding) {
	c, step := m.charter, m.charter.stepAt(m.now)
	if h.until != nil {
		maps.DeleteFunc(h.rounds, func(step uint64, _ *round) bool { return h.over(step) })
		if h.relayAt.IsZero() && m.now.Before(c.startOf(min(h.until.from, c.end())).Add(m.config.Freshness)) {
			h.relayAt = m.again(h.lastRelay, relayInterval)
		}
	}
	current, next := m.round(h, step), m.round(h, step+1)
	if current != nil && !current.held && current.askAt.IsZero() {
		current.askAt = m.again(current.lastAsk, askInterval)
	}
	if next == nil || current != nil && !current.held {
		return
	}
	fifth := c.Step / 5
	if !next.held && next.askAt.IsZero() {
		next.askAt = latest(m.again(next.lastAsk, askInterval), m.soon(c.startOf(step+1).Add(-min(2*fifth, maxAskAhead))))
	}
	if current != nil && next.updateAt.IsZero() && next.updates < updateRepeats && !next.enough(next.others) {
		slot := c.startOf(step).Add(time.Duration(next.updates) * fifth)
		next.updateAt = latest(m.now, slot).Add(m.within(fifth))
	}
}

// relaySoon answers a frame under a deal that is just over with the notice that ended it.
func (m *Member) relaySoon(h *holding) {
	if h.relayAt.IsZero() && m.now.Before(m.charter.startOf(h.until.from).Add(lateNotices)) {
		h.relayAt = m.soon(h.lastRelay.Add(relayInterval))
	}
}

// advance moves the member's time, and forgets the steps that no fresh frame concerns.
func (m *Member) advance(now time.Time) {
	before := m.now
	m.now = now
	if now.Before(before.Add(-prompt)) {
		// The clock was set back, which would leave every timer too far ahead.
		for _, h := range m.deals {
			h.relayAt, h.lastRelay = time.Time{}, time.Time{}
			for _, r := range h.rounds {
				r.updateAt, r.askAt, r.lastAsk, r.lastAnswer = time.Time{}, time.Time{}, time.Time{}, time.Time{}
				r.answer = pendingAnswer{}
			}
		}
	}
	if tickAt(now) == tickAt(before) {
		return
	}
	first, last := m.window()
	for _, h := range m.deals {
		maps.DeleteFunc(h.rounds, func(step uint64, _ *round) bool { return step < first || step > last })
		maps.DeleteFunc(h.tickKeys, func(step uint64, _ []key) bool { return step < first || step > last })
	}
}

// due reports whether a timer has run out, and then clears it.
func (m *Member) due(at *time.Time) bool {
	if at.IsZero() || m.now.Before(*at) {
		return false
	}
	*at = time.Time{}
	return true
}

func (m *Member) within(d time.Duration) time.Duration {
	return time.Duration(m.jitter.Int64N(int64(d)))
}

// soon returns a time shortly after both now and notBefore.
func (m *Member) soon(notBefore time.Time) time.Time {
	return latest(m.now, notBefore).Add(m.within(prompt))
}

// again returns when to repeat something that was last done at last, or never.
func (m *Member) again(last time.Time, interval time.Duration) time.Time {
	if last.IsZero() {
		return m.soon(last)
	}
	return latest(m.now, last.Add(interval)).Add(m.within(interval))
}

// earliest ignores a timer that is not set.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
