package daemon

import (
	"context"
	"fmt"
	"time"

	"github.com/v2vauth/obud/clock"
)

const (
	clockNote = "clock"

	// The first exchange is often slow, behind a handshake or a waking modem. After
	// the second, more are made only while the error bound is over goodBound.
	minExchanges, maxExchanges = 2, 4
	goodBound                  = 50 * time.Millisecond
)

// synchronise sets the clock by the authority's. Each exchange counts as soon as it
// is complete, so a cut loses none.
func (r *renewal) synchronise(ctx context.Context) error {
	var exchanges []clock.Exchange
	var unusable error
	for len(exchanges) < maxExchanges {
		e, err := r.uplink.client().Time(ctx, r.clock.Boot)
		if err != nil {
			return r.uplink.exchanged(ctx, err)
		}
		exchanges = append(exchanges, clock.Exchange{Sent: e.Start, Arrived: e.Receive, Answered: e.Send, Received: e.End})
		var sample clock.Sample
		sample, unusable = clock.BestSample(exchanges)
		if unusable == nil && sample.Boot == e.End {
			unusable = r.clock.Observe(sample)
		}
		if unusable == nil && len(exchanges) >= minExchanges && sample.Bound <= goodBound {
			break
		}
	}
	if err := r.uplink.exchanged(ctx, unusable); err != nil {
		return err
	}
	r.warnings.set("clock_store", "cannot store the time", r.store.SetNote(clockNote, r.clock.Save()))
	now, usable := r.clock.usableNow()
	if !usable {
		return fmt.Errorf("the uplink's round trip is too long to set the clock, whose error bound is %v", now.Bound.Round(time.Millisecond))
	}
	r.synchronised = r.clock.Boot()
	return nil
}
