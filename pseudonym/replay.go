package pseudonym

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sync"
)

const (
	// maxPerTick bounds the replay cache: 163,840 messages a second, some
	// hundred times what a channel carries.
	maxPerTick = 1 << 14

	// maxSpans bounds the record of forgotten ticks. Past it two spans merge,
	// which refuses more and never less.
	maxSpans = 8
)

// A Span is the ticks from First to Last, both included.
type Span struct{ First, Last Tick }

func (s Span) has(t Tick) bool      { return s.First <= t && t <= s.Last }
func (s Span) overlaps(o Span) bool { return s.First <= o.Last && o.First <= s.Last }

// A replayCache remembers enos by tick. A tick that it had to forget stays
// refused, so that a clock that steps back opens no window.
type replayCache struct {
	mu        sync.Mutex
	slots     []replaySlot // by tick, modulo its length
	forgotten []Span       // in order, and disjoint
}

type replaySlot struct {
	tick Tick
	enos enoSet
}

func newReplayCache(freshness Tick) *replayCache {
	const jitter = 8 // ticks that the clock may step back with no loss
	c := &replayCache{slots: make([]replaySlot, 2*freshness+1+jitter), forgotten: make([]Span, 0, maxSpans+1)}
	for i := range c.slots {
		c.slots[i].enos = newEnoSet(enoSetSize)
	}
	return c
}

func (c *replayCache) slot(tick Tick) *replaySlot { return &c.slots[uint64(tick)%uint64(len(c.slots))] }

func (c *replayCache) check(tick Tick, eno *Eno) Reason {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lookup(c.slot(tick), tick, eno)
}

func (c *replayCache) lookup(slot *replaySlot, tick Tick, eno *Eno) Reason {
	if slot.tick == tick {
		switch slot.enos.origin(binary.LittleEndian.Uint64(eno[:])) {
		case sentHere:
			return Echo
		case heard:
			return Replay
		}
	}
	for _, s := range c.forgotten {
		if s.has(tick) {
			return Stale
		}
	}
	return Accepted
}

// add checks again, since another goroutine may have added the same eno.
func (c *replayCache) add(tick Tick, eno *Eno, own bool) Reason {
	c.mu.Lock()
	defer c.mu.Unlock()
	slot := c.slot(tick)
	if reason := c.lookup(slot, tick, eno); reason != Accepted {
		return reason
	}
	if slot.tick != tick {
		if slot.enos.count > 0 {
			c.forgotten = addSpan(c.forgotten, Span{slot.tick, slot.tick})
			slot.enos.clear()
		}
		slot.tick = tick
	}
	if slot.enos.count >= maxPerTick {
		return Overload
	}
	from := heard
	if own {
		from = sentHere
	}
	slot.enos.add(binary.LittleEndian.Uint64(eno[:]), from)
	return Accepted
}

func (c *replayCache) refuse(s Span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.First <= s.Last {
		c.forgotten = addSpan(c.forgotten, s)
	}
}

func (c *replayCache) spent() []Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	spans := slices.Clone(c.forgotten)
	for _, slot := range c.slots {
		if slot.enos.count > 0 {
			spans = addSpan(spans, Span{slot.tick, slot.tick})
		}
	}
	return spans
}

func addSpan(spans []Span, s Span) []Span {
	at, _ := slices.BinarySearchFunc(spans, s, func(a, b Span) int { return cmp.Compare(a.First, b.First) })
	spans = slices.Insert(spans, at, s)
	for len(spans) > 1 {
		// Gaps are weighed by length over age, so that old ones close first. A clock
		// that ran ahead leaves a recent gap, and needs it when it is corrected.
		gap := func(i int) float64 {
			free := spans[i].First - spans[i-1].Last - 1
			return float64(free) / float64(spans[len(spans)-1].First-spans[i].First+1)
		}
		closest := 1
		for i := 2; i < len(spans); i++ {
			if gap(i) < gap(closest) {
				closest = i
			}
		}
		if gap(closest) > 0 && len(spans) <= maxSpans {
			break
		}
		spans[closest-1].Last = max(spans[closest-1].Last, spans[closest].Last)
		spans = slices.Delete(spans, closest, closest+1)
	}
	return spans
}
