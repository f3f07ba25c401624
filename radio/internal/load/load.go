// Package load turns what radios report of their channel's load into the running
// totals of a radio.LoadMeter.
package load

import (
	"sync"
	"time"
)

// Lasts is how long a report stands for the channel, if no other follows it.
const Lasts = 2 * time.Second

// A Meter is fed with either totals or ratios. The zero value has no measurement. It
// is safe for concurrent use.
type Meter struct {
	mu          sync.Mutex
	busy, total time.Duration // at the last report
	at          time.Time
	ratio       float64
	byRatio     bool
}

// SetTotals reports the radio's own counters.
func (m *Meter) SetTotals(busy, total time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.busy, m.total, m.at = busy, total, time.Now()
}

// SetRatio reports the share of time, from 0 to 1, that the channel is busy from now on.
func (m *Meter) SetRatio(ratio float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	m.busy, m.total = m.totals(now)
	m.at, m.ratio, m.byRatio = now, ratio, true
}

// ChannelTime implements radio.LoadMeter.
func (m *Meter) ChannelTime() (busy, total time.Duration, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	busy, total = m.totals(now)
	return busy, total, now.Sub(m.at) < Lasts
}

func (m *Meter) totals(now time.Time) (busy, total time.Duration) {
	if !m.byRatio {
		return m.busy, m.total
	}
	passed := min(now.Sub(m.at), Lasts)
	return m.busy + time.Duration(m.ratio*float64(passed)), m.total + passed
}

// Poll calls read every 100 ms until stop is closed, but only once a second while
// read returns false.
func Poll(stop <-chan struct{}, read func() bool) {
	for {
		pause := time.Second
		if read() {
			pause = 100 * time.Millisecond
		}
		select {
		case <-time.After(pause):
		case <-stop:
			return
		}
	}
}
