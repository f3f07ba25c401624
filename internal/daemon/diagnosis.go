package daemon

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	reviewInterval = 2 * time.Second
	// Recent frames are those of the last minRecent. On a quiet channel they reach
	// back up to maxRecent, to number enoughFrames.
	minRecent    = 10 * time.Second
	maxRecent    = time.Minute
	enoughFrames = 10
	// A warning takes at least minFailures, which are at least nine frames in ten.
	minFailures = 5

	staleSamples = 4 // for each review
)

// A tally counts what became of frames. The empty reason is success.
type tally map[pseudonym.Reason]uint64

const (
	sendFailed pseudonym.Reason = "send failed"
	sendWorked pseudonym.Reason = "send worked"
)

// The outcomes that each warning weighs against each other. Echoes and revoked
// vehicles' frames are dropped as intended, and the state explains clock and no_keys.
var (
	sealedFailures = []pseudonym.Reason{pseudonym.WrongProfile, pseudonym.Stale, pseudonym.BadVno, pseudonym.Replay,
		pseudonym.BadTags, pseudonym.BadLegendre, pseudonym.Overload}
	foreignFailures = []pseudonym.Reason{pseudonym.Malformed, pseudonym.Unsealed, frame.Signed, frame.Encrypted}
)

// A frame that fails for one of these has a valid vno. It is this fleet's and arrived
// intact, so no setting of the radio is to blame.
var failuresPastVno = []pseudonym.Reason{pseudonym.Replay, pseudonym.BadTags, pseudonym.BadLegendre, pseudonym.Overload}

var likelyCauses = map[pseudonym.Reason]string{
	pseudonym.Malformed:    "the radio may add or remove headers; compare a capture with `obud inspect`",
	pseudonym.Unsealed:     "this is normal if only other systems are in range; otherwise the radio may add or cut bytes at the end of frames",
	frame.Signed:           "this is normal if only other systems are in range; otherwise turn off IEEE 1609.2 signing on the senders' radios",
	frame.Encrypted:        "this is normal if only other systems are in range",
	pseudonym.WrongProfile: "the senders' fleet has another profile or protocol version; if they should be heard, enrol both with one authority",
	pseudonym.BadVno:       "the senders are of another fleet, or a radio changes the PSID or the data",
	pseudonym.Replay:       "someone is replaying frames, or the link repeats them",
	pseudonym.BadTags:      "someone is forging with keys from an opened unit; see `aad suspect list`",
	pseudonym.BadLegendre:  "someone is forging with keys from an opened unit; see `aad report list`",
	pseudonym.Overload:     "a vehicle of the fleet is flooding the channel",
}

// A diagnosis warns when nearly all recent frames fail, and names the likely cause.
// Anyone with a radio can bring that about, so it never changes the unit's state.
type diagnosis struct {
	params   pseudonym.Params
	clock    fleetClock
	warnings *warnings
	counts   *counters
	air      *transmitter
	// sealedAt gives a frame's true tick, if its vno holds. It may read the disk.
	sealedAt func(psid uint32, data []byte) (_ pseudonym.Tick, ok bool)
	holds    func(pseudonym.Period) bool
	stale    chan staleFrame

	// Only run uses these.
	history []tally // oldest first, one for each review
	offsets []offsetSample
	frames  uint64 // heard and sent, at the last review
	silent  int    // reviews since that changed
}

type staleFrame struct {
	psid    uint32
	data    []byte
	arrived time.Time
}

// An offsetSample is how far ahead of this unit's clock a stale frame was sealed.
type offsetSample struct {
	ahead  time.Duration
	origin origin
}

type origin int

const (
	thisFleet    origin = iota
	otherFleet          // or altered
	unknownFleet        // the unit has no keys for the frame's period
)

// sampleStale does not wait, so the receive path can call it.
func (g *diagnosis) sampleStale(f *frame.Frame) {
	if len(g.stale) < cap(g.stale) {
		g.stale <- staleFrame{uint32(f.PSID), bytes.Clone(f.Data), g.clock.Now().Time}
	}
}

func (g *diagnosis) run(ctx context.Context) {
	for wait := time.Duration(0); sleep(ctx, wait, nil); wait = reviewInterval {
		g.review()
	}
}

// totals gives what has become of every frame so far.
func (g *diagnosis) totals(into tally) {
	for reason, n := range g.counts.dropped {
		into[reason] = n.Load()
	}
	into[pseudonym.Accepted] = g.counts.delivered.Load() + g.counts.control.Load()
	link := g.air.radio.Status()
	into[sendWorked], into[sendFailed] = g.air.sent.Load()+g.air.controlSent.Load(), g.air.failed.Load()+link.Failed
	if link.Confirms {
		into[sendWorked] = link.Confirmed
	}
}

// advise returns the radio's setting that is most likely to cause drops for a reason.
func (g *diagnosis) advise(reason pseudonym.Reason) string {
	if r, ok := g.air.radio.(interface{ Advise(reason string) string }); ok {
		return r.Advise(string(reason))
	}
	return ""
}

func (g *diagnosis) review() {
	g.warnings.show("channel_crowded", g.air.channel.crowding())
	frames := g.counts.received.Load() + g.air.sent.Load() + g.air.controlSent.Load() + g.air.failed.Load()
	g.silent++
	if frames != g.frames {
		g.frames, g.silent = frames, 0
	}
	if g.silent > int(maxRecent/reviewInterval) {
		return // the whole history is the same
	}
	now := tally{}
	if len(g.history) > int(maxRecent/reviewInterval) {
		now, g.history = g.history[0], g.history[1:]
	}
	g.totals(now)
	g.history = append(g.history, now)
	for range len(g.stale) {
		g.offsets = append(g.offsets[max(0, len(g.offsets)-2*staleSamples):], g.measure(<-g.stale))
	}

	sealed := g.failing(sealedFailures, pseudonym.Accepted)
	foreign := g.failing(foreignFailures, append([]pseudonym.Reason{pseudonym.Accepted}, sealedFailures...)...)
	g.warnings.show("frames_failing", sealed)
	g.warnings.show("foreign_frames", foreign)
	g.warnings.show("sends_failing", g.failing([]pseudonym.Reason{sendFailed}, sendWorked))
}

// failing returns a warning if the recent outcomes are nearly all among bad.
func (g *diagnosis) failing(bad []pseudonym.Reason, good ...pseudonym.Reason) string {
	now := g.history[len(g.history)-1]
	then := g.history[0]
	since := func(reasons ...pseudonym.Reason) (n uint64) {
		for _, r := range reasons {
			n += now[r] - then[r]
		}
		return n
	}
	if since(bad...) < minFailures {
		return ""
	}
	for i := max(0, len(g.history)-1-int(minRecent/reviewInterval)); i >= 0; i-- {
		then = g.history[i]
		if since(bad...)+since(good...) >= enoughFrames {
			break
		}
	}
	failed, all := since(bad...), since(bad...)+since(good...)
	if failed < minFailures || failed*10 < all*9 {
		return ""
	}
	reason := slices.MaxFunc(bad, func(a, b pseudonym.Reason) int { return cmp.Compare(since(a), since(b)) })
	if reason == sendFailed {
		return fmt.Sprintf("the radio did not send %d of the last %d frames; the channel may be jammed or the radio faulty: run `obud doctor`", failed, all)
	}
	cause, intact := likelyCauses[reason], slices.Contains(failuresPastVno, reason)
	if reason == pseudonym.Stale {
		cause, intact = g.whyStale()
	}
	if cause == "" {
		return ""
	}
	if setting := g.advise(reason); setting != "" && !intact {
		cause = setting + "; or else " + cause
	}
	return fmt.Sprintf("%d of the last %d frames were dropped as %s: %s", since(reason), all, reason, cause)
}

func (g *diagnosis) measure(f staleFrame) offsetSample {
	tick, ok := g.sealedAt(f.psid, f.data)
	from := thisFleet
	if !ok {
		sealed, _ := g.params.Split(f.data)
		tick, from = sealed.Tick, otherFleet
		if !g.holds(g.params.PeriodOf(tick)) {
			from = unknownFleet
		}
	}
	return offsetSample{tick.Time().Add(pseudonym.TickLength / 2).Sub(f.arrived), from}
}

// whyStale is empty for frames that were on time, which the restart guard refused.
// intact is whether the frames' vno holds.
func (g *diagnosis) whyStale() (cause string, intact bool) {
	var byOrigin [unknownFleet + 1][]time.Duration
	for _, s := range g.offsets {
		byOrigin[s.origin] = append(byOrigin[s.origin], s.ahead)
	}
	from := thisFleet
	for o, offsets := range byOrigin {
		if len(offsets) > len(byOrigin[from]) {
			from = origin(o)
		}
	}
	offsets := byOrigin[from]
	if len(offsets) == 0 {
		return "", false
	}
	slices.Sort(offsets)
	ahead, relation := offsets[len(offsets)/2], "ahead of"
	if ahead < 0 {
		relation = "behind"
	}
	source := cmp.Or(g.clock.Status(g.params.Freshness).Source, "time source")
	switch {
	case from == otherFleet:
		return likelyCauses[pseudonym.BadVno] + "; the clock is not at fault", false
	case from == unknownFleet:
		return fmt.Sprintf("the senders' clocks are about %v %s this unit's, which comes from %s; check the time on both",
			ahead.Abs().Round(g.params.Period), relation, source), false
	case ahead.Abs() < g.params.Freshness:
		return "", true
	}
	fix := "check that source and its delay, or bring the unit in reach of the authority"
	if source == clock.Authority.String() {
		fix = "check the neighbours' time source and its delay, and the authority's own clock"
	}
	return fmt.Sprintf("the neighbours' clocks are %v %s this unit's, which comes from %s; %s",
		ahead.Abs().Round(pseudonym.TickLength), relation, source, fix), true
}
