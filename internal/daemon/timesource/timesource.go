// Package timesource feeds the V2V clock from the unit's own sources: a GNSS
// receiver on a serial port, gpsd, and the kernel clock.
package timesource

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/clock"
)

// pace holds the waits of a source, which tests shorten.
type pace struct {
	retry   time.Duration // between a failure and the next attempt
	silence time.Duration // before a receiver that gives no time is reported
}

var normalPace = pace{retry: time.Second, silence: 4 * time.Second}

// A source is one way to learn the time.
type source interface {
	// watch reports samples until it fails or ctx ends, and never returns nil.
	watch(ctx context.Context, r *reporter) error
	// check says, quickly and without disturbing it, why watch would fail.
	check(ctx context.Context) error
	name() clock.Source
}

func (c *Config) sources() []source {
	if c == nil {
		c = &Config{}
	}
	var all []source
	if c.GNSS != nil {
		all = append(all, c.GNSS)
	}
	if c.GPSD != nil {
		all = append(all, c.GPSD)
	}
	if c.Kernel == nil || *c.Kernel {
		all = append(all, kernel{adjtimex: readAdjtimex})
	}
	return all
}

// Run feeds clk from every configured source, and returns when ctx has ended
// and they have all stopped. A source that fails shows in the log and in the
// clock's status, and is tried again every second.
func (c *Config) Run(ctx context.Context, clk *clock.Clock, log hclog.Logger) {
	var wg sync.WaitGroup
	for _, s := range c.sources() {
		wg.Go(func() { keep(ctx, s, clk, log, normalPace) })
	}
	wg.Wait()
	<-ctx.Done()
}

func keep(ctx context.Context, s source, clk *clock.Clock, log hclog.Logger, p pace) {
	r := &reporter{
		pace: p, clock: clk, source: s.name(),
		log: log.With("source", s.name().String()), limit: rate.NewLimiter(rate.Every(time.Minute), 5),
	}
	clk.Fault(s.name(), errors.New("waiting for its first time"))
	for {
		err := s.watch(ctx, r)
		if ctx.Err() != nil {
			return
		}
		r.fault(err)
		if !sleep(ctx, p.retry) {
			return
		}
	}
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// A Finding is the result of checking one source.
type Finding struct {
	Source clock.Source
	Err    error // what is wrong and how to mend it; nil if nothing
	// Optional marks a source that is on only by default, so that a unit
	// without it is in good order.
	Optional bool
}

// Check looks at each configured source for a few seconds at most. It takes no
// bytes from a serial port, so it is safe beside a running daemon, but it does
// not show that a receiver has a fix.
func (c *Config) Check(ctx context.Context) []Finding {
	var findings []Finding
	for _, s := range c.sources() {
		optional := s.name() == clock.Kernel && (c == nil || c.Kernel == nil)
		findings = append(findings, Finding{Source: s.name(), Err: s.check(ctx), Optional: optional})
	}
	return findings
}

// A reporter passes one source's samples and faults to the clock, and logs changes of state.
type reporter struct {
	pace
	clock  *clock.Clock
	source clock.Source
	log    hclog.Logger
	limit  *rate.Limiter
	logged string
}

// named reports a time t whose report arrived, at that boot time, up to delay after t.
func (r *reporter) named(t time.Time, arrived, delay time.Duration) {
	r.sample(t.Add(delay/2), delay/2, arrived)
}

func (r *reporter) sample(t time.Time, bound, boot time.Duration) {
	err := r.clock.Observe(clock.Sample{Source: r.source, Time: t, Bound: bound, Boot: boot})
	switch {
	case err == nil && r.changed("accepted"):
		r.log.Info("time source accepted", "bound", bound)
	case err != nil && r.changed("refused"):
		r.log.Warn("time source refused", "reason", err)
	}
}

func (r *reporter) fault(err error) {
	r.clock.Fault(r.source, err)
	if r.changed(err.Error()) {
		level := hclog.Warn
		if errors.Is(err, errUnsynchronised) { // usual in a vehicle
			level = hclog.Info
		}
		r.log.Log(level, "time source gives no time", "reason", err)
	}
}

func (r *reporter) changed(state string) bool {
	if state == r.logged || !r.limit.Allow() {
		return false
	}
	r.logged = state
	return true
}
