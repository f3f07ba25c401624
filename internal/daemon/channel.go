package daemon

import (
	"cmp"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/congestion"
	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

const (
	samplesPerSecond = int(time.Second / congestion.SampleInterval)
	// maxCatchUp is enough samples for the share to forget any earlier load.
	maxCatchUp = 600
	// Above crowdedLoad, congestion control would be holding senders back.
	crowdedLoad = 0.6
	// typicalWSM stands for the unit's frames until it has sent one.
	typicalWSM = 550
	// No safety application repeats a message sooner than safetyInterval.
	safetyInterval = 100 * time.Millisecond

	// A neighbour under congestion control sends at least once a second.
	neighbourWindow = 2 * time.Second
	maxNeighbours   = 4096
)

// Congestion is the settings of congestion control. The zero value turns it off.
type Congestion struct {
	Target float64 // busy ratio
	Burst  int
}

// A channel measures the load, and holds applications to their share of it. It has no
// loop: each call first takes the samples that have fallen due. Its times are on the boot clock.
type channel struct {
	boot     func() time.Duration
	meter    radio.LoadMeter // nil if the radio has none
	rate     airtime.Rate
	settings func() Congestion
	events   func(client.ChannelStatus)

	mu      sync.Mutex
	control *congestion.Control
	sampled time.Duration // when the last sample ended
	busy    time.Duration // since then: by the meter, or else the airtime heard and sent
	metered time.Duration // up to when the meter's ratio has been added to that
	// The meter's last counts, and the ratio of their growth.
	meterBusy, meterTotal time.Duration
	meterRatio            float64
	measured              bool

	recent  [2 * samplesPerSecond]float64
	samples int
	own     time.Duration // airtime of the last message
	refused uint64
	told    client.ChannelStatus

	senders    map[pseudonym.Handle]struct{}
	period     pseudonym.Period // theirs
	counted    time.Duration    // since when
	neighbours int
}

func newChannel(o Options, settings func() Congestion, events *hub) *channel {
	c := &channel{boot: o.Clock.Boot, rate: o.DataRate, settings: settings, sampled: o.Clock.Boot(),
		own: airtime.Of(typicalWSM, o.DataRate), senders: map[pseudonym.Handle]struct{}{}}
	c.meter, _ = o.Radio.(radio.LoadMeter)
	c.control, c.metered = congestion.New(c.sampled), c.sampled
	c.events = func(s client.ChannelStatus) {
		events.publish(&client.Event{Type: client.ChannelEvent, Time: o.Clock.Now().Time, Channel: &s})
	}
	return c
}

// lock brings the channel up to date, and returns the time.
func (c *channel) lock() time.Duration {
	c.mu.Lock()
	now, settings := c.boot(), c.settings()
	c.control.Target, c.control.Burst = cmp.Or(settings.Target, congestion.DefaultTarget), max(settings.Burst, 1)
	due := int64((now - c.sampled) / congestion.SampleInterval)
	if due == 0 {
		return now
	}
	c.readMeter()
	c.sampled += time.Duration(due) * congestion.SampleInterval
	seconds := c.samples / samplesPerSecond
	for left := min(due, maxCatchUp) - 1; left >= 0; left-- {
		end := c.sampled - time.Duration(left)*congestion.SampleInterval
		c.addMetered(end)
		ratio := min(1, float64(c.busy)/float64(congestion.SampleInterval))
		c.control.Observe(end, ratio)
		c.recent[c.samples%len(c.recent)] = ratio
		c.busy, c.samples = 0, c.samples+1
	}
	c.addMetered(now)
	if age := now - c.counted; age >= neighbourWindow {
		c.neighbours, c.counted = len(c.senders), now
		if age >= 2*neighbourWindow {
			c.neighbours = 0
		}
		clear(c.senders)
	}
	if c.samples/samplesPerSecond != seconds {
		c.tell()
	}
	return now
}

func (c *channel) readMeter() {
	if c.meter == nil {
		return
	}
	busy, total, ok := c.meter.ChannelTime()
	switch {
	case !ok || total < c.meterTotal || busy < c.meterBusy:
		c.measured = false
	case total > c.meterTotal:
		c.measured, c.meterRatio = true, min(1, float64(busy-c.meterBusy)/float64(total-c.meterTotal))
	}
	c.meterBusy, c.meterTotal = busy, total
}

// addMetered spreads the meter's last ratio over the time that it covers. The meter is
// read at uneven times, and a bias of 0.004 in the load changes a unit's share by a tenth.
func (c *channel) addMetered(until time.Duration) {
	if c.measured {
		c.busy += time.Duration(c.meterRatio * float64(min(until-c.metered, congestion.SampleInterval)))
	}
	c.metered = until
}

// tell gives applications an event if the load or their pace has changed by much.
func (c *channel) tell() {
	s := c.describe()
	pace := func(s client.ChannelStatus) float64 { return float64(max(s.Interval, safetyInterval)) }
	if math.Abs(s.Load-c.told.Load) >= 0.05 || math.Abs(pace(s)/pace(c.told)-1) >= 0.1 {
		c.told = s
		c.events(s)
	}
}

func (c *channel) describe() client.ChannelStatus {
	s := client.ChannelStatus{Measured: c.measured, Controlled: c.settings() != Congestion{}, Interval: c.control.Gap(c.own).Round(time.Millisecond), Refused: c.refused}
	for _, busy := range c.recent {
		s.Load += busy
	}
	s.Load = math.Round(1000*s.Load/float64(len(c.recent))) / 1000
	if c.period != 0 {
		s.Neighbours = new(c.neighbours)
	}
	return s
}

func (c *channel) status() client.ChannelStatus {
	c.lock()
	defer c.mu.Unlock()
	return c.describe()
}

// occupied counts a frame that was on the air, whoever sent it.
func (c *channel) occupied(wsmBytes int) {
	c.lock()
	defer c.mu.Unlock()
	if !c.measured {
		c.busy += airtime.Of(wsmBytes, c.rate)
	}
}

// neighbour counts the sender of a verified frame. Handles change with the period,
// so the count starts again then.
func (c *channel) neighbour(sender pseudonym.Handle, n pseudonym.Period) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n > c.period || n < c.period-1 {
		c.period, c.counted = n, c.sampled
		clear(c.senders)
	}
	if n == c.period && len(c.senders) < maxNeighbours {
		c.senders[sender] = struct{}{}
	}
}

// admit refuses an application's message that is over the unit's share.
func (c *channel) admit(priority uint8) error {
	if c.settings() == (Congestion{}) {
		return nil
	}
	now := c.lock()
	defer c.mu.Unlock()
	wait := c.control.Wait(now, priority == maxPriority)
	if wait == 0 {
		return nil
	}
	c.refused++
	wait = (wait + time.Millisecond - 1).Truncate(time.Millisecond)
	s := c.describe()
	advice := ""
	if s.Interval < safetyInterval && c.control.Burst == 1 {
		advice = ", or raise `burst` in the congestion block to send several at once"
	}
	refusal := refuse(client.Busy, "the channel is %.0f%% busy, and this unit's share of it is one such message every %v; send a fresh one in %v%s",
		100*s.Load, s.Interval, wait, advice)
	refusal.RetryAfter = wait
	return refusal
}

// charge counts an admitted message that the radio took.
func (c *channel) charge(wsmBytes int) {
	now := c.lock()
	defer c.mu.Unlock()
	c.own = airtime.Of(wsmBytes, c.rate)
	if c.settings() != (Congestion{}) {
		c.control.Sent(now, c.own)
	}
}

// crowding is the warning for a crowded channel on which this unit does not back off, or "".
func (c *channel) crowding() string {
	s := c.status()
	if s.Controlled || s.Load < crowdedLoad {
		return ""
	}
	atLeast := "at least "
	if s.Measured {
		atLeast = ""
	}
	return fmt.Sprintf("the channel is %s%.0f%% busy, so frames collide; add a congestion block to every unit's configuration, or send every %v", atLeast, 100*s.Load, s.Interval)
}
