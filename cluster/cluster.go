// Package cluster implements V2VMulticast: private groups of vehicles with no
// cluster head.
//
// The authority's [Dealer] draws a polynomial P(x,y) and gives each member a
// [Grant] that holds its share. The cluster token of step k is P(0, y_k). Nobody
// is given it: a [Member] interpolates it from its own point and those of its
// neighbours. When someone leaves, the authority deals anew and signs a
// [Notice] that ends the old deal.
//
// The package does no I/O, reads no clock and starts no goroutine. It makes and
// reads frame bodies, which the caller seals and verifies like any broadcast
// payload. docs/protocol.md gives the formats.
package cluster

import (
	"encoding/hex"
	"fmt"
	"time"
)

// Limits on a [Charter].
const (
	MinThreshold = 2
	MaxThreshold = 8
	MaxSteps     = 1080
)

const (
	tickLength   = 100 * time.Millisecond
	maxStepTicks = 24 * 36000
	// maxTick is the first value that a frame's five-byte tick cannot hold.
	maxTick = 1 << 40
)

// ID identifies a cluster. It is never sent over the air.
type ID [16]byte

// NewID derives a cluster's id from the sum of its founders' tids and the step
// secret at its formation. The name keeps apart two clusters that the same
// vehicles found in one step.
func NewID(stepSecret [32]byte, tidSum []byte, name string) ID {
	k := key(stepSecret).derive("id", be64(uint64(len(tidSum))), tidSum, []byte(name))
	return ID(k[:len(ID{})])
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Charter is what stays the same for a cluster's whole life. Steps and ticks
// (100 ms) are counted from the Unix epoch.
type Charter struct {
	ID        ID
	Threshold int           // w: how many members' points make a token
	Steps     int           // l: the cluster's life
	First     uint64        // the first of those steps
	Step      time.Duration // the length of a step
}

func (c Charter) validate() error {
	switch {
	case c.Threshold < MinThreshold || c.Threshold > MaxThreshold:
		return fmt.Errorf("cluster: threshold %d is outside %d to %d", c.Threshold, MinThreshold, MaxThreshold)
	case c.Steps < 1 || c.Steps > MaxSteps:
		return fmt.Errorf("cluster: a life of %d steps is outside 1 to %d", c.Steps, MaxSteps)
	case c.Step < time.Second || c.Step%tickLength != 0 || c.stepTicks() > maxStepTicks:
		return fmt.Errorf("cluster: step %v is not a whole number of ticks from a second to a day", c.Step)
	case c.First >= maxTick || c.end()*c.stepTicks() > maxTick:
		return fmt.Errorf("cluster: first step %d is out of range", c.First)
	}
	return nil
}

// end is the first step after the cluster's life.
func (c Charter) end() uint64       { return c.First + uint64(c.Steps) }
func (c Charter) stepTicks() uint64 { return uint64(c.Step / tickLength) }

func (c Charter) stepAt(t time.Time) uint64     { return tickAt(t) / c.stepTicks() }
func (c Charter) startOf(step uint64) time.Time { return tickStart(step * c.stepTicks()) }

func tickAt(t time.Time) uint64 {
	return uint64(max(t.UnixMilli(), 0) / tickLength.Milliseconds())
}

func tickStart(tick uint64) time.Time {
	return time.UnixMilli(int64(tick) * tickLength.Milliseconds())
}

// Stamp is the true tick, and the nonce, of the frame that carries a body.
// A body opens only under the stamp that it was made for, so it cannot be
// sealed again as a new frame. The nonce must be random for each body.
type Stamp struct {
	Tick  uint64
	Nonce [8]byte
}
