// Package loopback is a radio medium in memory, for tests and simulations. It
// starts no goroutine, and works inside testing/synctest.
package loopback

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/radio"
)

// Config describes a medium. With the zero value, every frame reaches every
// other radio at once.
type Config struct {
	// Seed fixes the faults. Each sender draws from its own stream, so the order
	// in which different senders run does not change them.
	Seed uint64

	Loss      float64       // chance that a receiver misses a frame
	Duplicate float64       // chance that it gets a frame twice
	Delay     time.Duration // least time in flight
	Jitter    time.Duration // most that is added at random; it can reorder frames
	Echo      bool          // senders hear themselves too

	// Range is how far a frame carries, in metres. If it is zero, position does
	// not matter, and receptions have no signal strength.
	Range float64

	// Airtime makes each radio a radio.LoadMeter. A frame keeps the channel busy, as on
	// 802.11p at 6 Mb/s, at every radio in Range, even one that misses it. No frame is
	// delayed or lost for that.
	Airtime bool

	MaxWSM int // default and most: radio.MaxWSM
	Queue  int // frames in flight to, or waiting at, one radio; default 1024
}

// A Medium joins radios. It is safe for concurrent use.
type Medium struct {
	mu       sync.RWMutex
	config   Config
	reach    func(from, to *Radio) bool
	radios   []*Radio
	attached uint64

	tapMu sync.Mutex
	taps  []*func(Frame)
}

// A Frame is one transmission, as a tap sees it.
type Frame struct {
	Time     time.Time
	From     *Radio
	Priority uint8
	WSM      []byte // may be kept, but not changed
}

// New returns a medium with no radios.
func New(config Config) *Medium {
	config.MaxWSM = min(cmp.Or(config.MaxWSM, radio.MaxWSM), radio.MaxWSM)
	config.Queue = cmp.Or(config.Queue, 1024)
	return &Medium{config: config}
}

// Attach adds a radio at position (0, 0). Closing the radio removes it.
func (m *Medium) Attach() *Radio {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := &Radio{
		medium: m,
		faults: rand.New(rand.NewPCG(m.config.Seed, m.attached)),
		wake:   make(chan struct{}, 1),
		since:  time.Now(),
	}
	m.attached++
	m.radios = append(m.radios, r)
	return r
}

// SetLoss changes Config.Loss for frames sent from now on.
func (m *Medium) SetLoss(chance float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.config.Loss = chance
}

// SetReach limits who hears whom, besides Config.Range; nil lifts the limit.
// Senders call reach concurrently, and it must not call into this package.
func (m *Medium) SetReach(reach func(from, to *Radio) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reach = reach
}

// Tap shows see every frame that is sent, before any radio can receive it and
// whether or not one does. Calls come one at a time, from within Send, so see
// must not send or remove a tap. None comes after remove returns.
func (m *Medium) Tap(see func(Frame)) (remove func()) {
	m.tapMu.Lock()
	defer m.tapMu.Unlock()
	m.taps = append(m.taps, &see)
	return func() {
		m.tapMu.Lock()
		defer m.tapMu.Unlock()
		m.taps = slices.DeleteFunc(m.taps, func(tap *func(Frame)) bool { return tap == &see })
	}
}

func (m *Medium) showTaps(f Frame) {
	m.tapMu.Lock()
	defer m.tapMu.Unlock()
	for _, see := range m.taps {
		(*see)(f)
	}
}

// carry queues f at each radio that hears it. The caller holds f.From.sendMu.
func (m *Medium) carry(f Frame) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	c, from := &m.config, f.From
	happens := func(chance float64) bool { return chance > 0 && from.faults.Float64() < chance }
	for _, to := range m.radios {
		a := arrival{wsm: f.WSM}
		if c.Range > 0 {
			distance := math.Hypot(to.x-from.x, to.y-from.y)
			if distance > c.Range {
				continue
			}
			a.rssi = freeSpaceRSSI(distance)
		}
		if c.Airtime {
			to.sense(f.Time, airtime.Of(len(f.WSM), airtime.DefaultRate))
		}
		if to == from && !c.Echo || m.reach != nil && !m.reach(from, to) || happens(c.Loss) {
			continue
		}
		copies := 1
		if happens(c.Duplicate) {
			copies++
		}
		for range copies {
			flight := c.Delay
			if c.Jitter > 0 {
				flight += time.Duration(from.faults.Int64N(int64(c.Jitter) + 1))
			}
			if flight > 0 {
				a.due = f.Time.Add(flight)
			}
			to.enqueue(a)
		}
	}
}

// freeSpaceRSSI is what remains of 20 dBm at 5.9 GHz, which loses 48 dB in the first metre.
func freeSpaceRSSI(metres float64) int {
	return int(math.Round(20 - 48 - 20*math.Log10(max(metres, 1))))
}
