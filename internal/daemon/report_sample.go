package daemon

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// automaticBurst is how many frames are reported for one reason after a quiet
// spell. From then on it is one in each interval.
const automaticBurst = 5

// reportInterval is a minute, or a fifth of a shorter period than five minutes,
// since the authority counts five frames of each period.
func reportInterval(p pseudonym.Params) time.Duration {
	return min(max(p.Period/5, time.Second), time.Minute)
}

// A sampler chooses the frames that the daemon reports by itself. Forgeries are
// gathered for an interval and then drawn uniformly, so that a forger cannot
// fill the allowance with decoys by sending them first.
type sampler struct {
	interval time.Duration

	mu      sync.Mutex // the receive path takes it
	samples map[sampleKind]*sample
}

// Each sampleKind has its own allowance, so that replays, which anyone can make, do
// not crowd out forgeries, nor forgeries the proof that this unit has been copied.
type sampleKind struct {
	reason pseudonym.Reason
	own    pseudonym.Ownership
}

// A sample holds the frames with the lowest lots. A lot is a hash under a secret
// seed, so each distinct frame has one chance however often it is sent.
type sample struct {
	allowance *rate.Limiter
	seed      maphash.Seed
	lasts     time.Duration // zero unless its frames can be evidence against a forger

	ends    time.Time
	lastLot uint64
	offered int
	lowest  []drawnFrame // in order, at most automaticBurst
}

type drawnFrame struct {
	lot    uint64
	report uplink.Report
}

// offer reports whether the frame begins a sample.
func (s *sampler) offer(f *frame.Frame, reason pseudonym.Reason) (began bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.sample(sampleKind{reason, f.Own})
	lot := maphash.Bytes(p.seed, f.Data)
	i, held := slices.BinarySearchFunc(p.lowest, lot, func(d drawnFrame, lot uint64) int { return cmp.Compare(d.lot, lot) })
	if held || lot == p.lastLot {
		return false
	}
	p.lastLot = lot
	p.offered++
	if i < automaticBurst {
		report := uplink.Report{PSID: uint32(f.PSID), Data: bytes.Clone(f.Data), Reason: string(reason), Automatic: true}
		p.lowest = slices.Insert(p.lowest[:min(len(p.lowest), automaticBurst-1)], i, drawnFrame{lot, report})
	}
	if p.offered > 1 {
		return false
	}
	p.ends = time.Now().Add(p.lasts)
	return true
}

func (s *sampler) sample(kind sampleKind) *sample {
	if s.samples[kind] == nil {
		lasts, refill := time.Duration(0), time.Minute
		if kind.reason == pseudonym.BadTags || kind.reason == pseudonym.BadLegendre {
			lasts, refill = s.interval, s.interval
		}
		s.samples[kind] = &sample{allowance: rate.NewLimiter(rate.Every(refill), automaticBurst), seed: maphash.MakeSeed(), lasts: lasts}
	}
	return s.samples[kind]
}

// draw empties the samples that end by a time. It returns as many of their frames
// as the allowances permit, how many it passed over, and when the next sample ends.
func (s *sampler) draw(by time.Time) (drawn []uplink.Report, passed int, wait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wait = time.Hour
	for _, p := range s.samples {
		if p.offered == 0 {
			continue
		}
		if p.ends.After(by) {
			wait = min(wait, p.ends.Sub(by))
			continue
		}
		passed += p.offered
		for _, d := range p.lowest {
			if p.allowance.Allow() {
				drawn = append(drawn, d.report)
			}
		}
		p.offered, p.lowest = 0, nil
	}
	return drawn, passed - len(drawn), wait
}
