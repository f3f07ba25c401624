package server

import (
	"context"
	"time"
)

// vehicleSignals wakes one vehicle's long polls, and those of the few others that
// share its signal.
type vehicleSignals [4096]signal

func (v *vehicleSignals) of(vehicle uint32) *signal { return &v[vehicle%uint32(len(v))] }

func (v *vehicleSignals) wakeAll() {
	for i := range v {
		v[i].wake()
	}
}

// A bell wakes a loop. It needs a capacity of one; rings that find it full count as one.
type bell chan struct{}

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// every runs work now, at each interval and at each nudge, until ctx ends.
func every(ctx context.Context, interval, timeout time.Duration, nudge bell, work func(context.Context)) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		limited, cancel := context.WithTimeout(ctx, timeout)
		work(limited)
		cancel()
		select {
		case <-ticker.C:
		case <-nudge:
		case <-ctx.Done():
		}
	}
}
