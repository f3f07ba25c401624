package daemon

import (
	"bytes"
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// Signatures are checked at these rates, with a second's worth in a burst. Senders of
	// a false entry share an allowance of their own, so that they cannot use up the rest's.
	relayChecksPerSecond = 100
	liarChecksPerSecond  = 50

	// An honest unit airs about four entries a second at most.
	floodPerSecond = 50
	// maxRelayers bounds the senders that are remembered. Past it all are forgotten.
	maxRelayers = 1024
)

// A relayInbox holds heard entries until their signatures are checked, and remembers
// how their senders behave. Only profiles with tags tell one sender from another.
type relayInbox struct {
	unchecked          chan heardEntry
	checks, liarChecks *rate.Limiter

	mu      sync.Mutex
	senders map[pseudonym.Handle]*relayer
}

type relayer struct {
	liar    bool
	second  time.Duration // on the boot clock
	airings int           // in that second
}

// A heardEntry is an unchecked entry, with a copy of the frame that brought it.
type heardEntry struct {
	*pseudonym.Entry
	frame frame.Frame
}

func (in *relayInbox) init() {
	in.unchecked, in.senders = make(chan heardEntry, relayChecksPerSecond+liarChecksPerSecond), map[pseudonym.Handle]*relayer{}
	in.checks, in.liarChecks = rate.NewLimiter(relayChecksPerSecond, relayChecksPerSecond), rate.NewLimiter(liarChecksPerSecond, 2*liarChecksPerSecond)
}

// update changes what is remembered of a sender, and returns it.
func (in *relayInbox) update(sender pseudonym.Handle, change func(*relayer)) relayer {
	if sender == (pseudonym.Handle{}) {
		return relayer{}
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.senders[sender] == nil {
		if len(in.senders) >= maxRelayers {
			clear(in.senders)
		}
		in.senders[sender] = new(relayer)
	}
	change(in.senders[sender])
	return *in.senders[sender]
}

// hear runs on the receive path. It deals with whatever needs no signature check, so
// that no number of copies of held or expired entries keeps a new one from its check.
func (r *relay) hear(f *frame.Frame, body []byte) {
	e, err := r.params.ParseEntry(body)
	if err != nil {
		r.counts.rejected.Add(1) // and not reported, since it may be of a later version
		return
	}
	now := r.clock.Boot()
	sender := r.inbox.update(f.Handle, func(s *relayer) {
		if now-s.second >= time.Second {
			s.second, s.airings = now, 0
		}
		s.airings++
	})
	first, _, vouched := r.clock.vouchedPeriods()
	checks := r.inbox.checks
	if sender.liar {
		checks = r.inbox.liarChecks
	}
	switch held := r.list.encoding(e.ID()); {
	case bytes.Equal(held, body):
		r.spend(r.cost(body), now, false)
		r.rest(e, now)
		if sender.airings == floodPerSecond {
			r.report(f, "relay flood")
		}
	case held != nil:
		r.reject(f) // only the signature differs, and the authority makes just one
	case vouched && e.Last() < first:
	case checks.Allow():
		select {
		case r.inbox.unchecked <- heardEntry{e, frame.Frame{PSID: f.PSID, Data: bytes.Clone(f.Data), Message: pseudonym.Message{Eno: f.Eno, Tick: f.Tick, Handle: f.Handle}}}:
		default: // it will be aired again
		}
	}
}

func (r *relay) reject(f *frame.Frame) {
	r.counts.rejected.Add(1)
	r.inbox.update(f.Handle, func(s *relayer) { s.liar = true })
	r.report(f, "false entry")
}

func (r *relay) checkHeard(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case heard := <-r.inbox.unchecked:
			if !heard.SignedBy(r.authority) {
				r.reject(&heard.frame)
				continue
			}
			// A new entry gets no rest, since vehicles beyond the sender's range have yet to hear it.
			encoded, _ := heard.MarshalBinary()
			r.spend(r.cost(encoded), r.clock.Boot(), false)
			if added, _ := r.learn([]*pseudonym.Entry{heard.Entry}, nil); added > 0 {
				r.counts.learned.Add(1)
			}
		}
	}
}
