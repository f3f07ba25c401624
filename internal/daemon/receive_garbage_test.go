package daemon

import (
	"testing"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

func TestDroppingAFrameLeavesNoGarbage(t *testing.T) {
	d := &Daemon{counts: newCounters()}
	d.air.channel = newChannel(Options{Clock: clock.New(clock.Config{})}, func() Congestion { return Congestion{} }, &d.listeners)
	junk := []byte("junk")
	if n := testing.AllocsPerRun(100, func() { d.receive(junk, radio.Reception{}) }); n != 0 || d.counts.dropped[pseudonym.Malformed].Load() != 101 {
		t.Errorf("a drop makes %v allocations, and %d were counted", n, d.counts.dropped[pseudonym.Malformed].Load())
	}
}
