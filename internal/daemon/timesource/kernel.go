package timesource

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/clock"
)

const (
	kernelPoll = 5 * time.Second

	// kernelMargin is added to the kernel's figure, which is only what a time
	// daemon told it and may leave out the delay of the network.
	kernelMargin = 50 * time.Millisecond
)

var errUnsynchronised = errors.New("the kernel says that the system clock is not synchronised; run chrony with the rtcsync directive, or another NTP client, to use it")

// kernel is the system clock.
type kernel struct {
	adjtimex func() (state int, tx unix.Timex, err error)
}

// readAdjtimex sets no mode bit, so it changes nothing.
func readAdjtimex() (state int, tx unix.Timex, err error) {
	state, err = unix.Adjtimex(&tx)
	return state, tx, err
}

func (kernel) name() clock.Source { return clock.Kernel }

func (k kernel) check(context.Context) error {
	_, err := k.bound()
	return err
}

func (k kernel) watch(ctx context.Context, r *reporter) error {
	for {
		before := r.clock.Boot()
		bound, err := k.bound()
		now, after := time.Now(), r.clock.Boot()
		if err != nil {
			r.fault(err)
		} else {
			r.sample(now, bound+after-before, after)
		}
		if !sleep(ctx, kernelPoll) {
			return ctx.Err()
		}
	}
}

func (k kernel) bound() (time.Duration, error) {
	state, tx, err := k.adjtimex()
	switch {
	case err != nil:
		return 0, fmt.Errorf("cannot ask the kernel about its clock (%w); allow the adjtimex system call, or set kernel = false", err)
	case state == unix.TIME_ERROR || tx.Status&unix.STA_UNSYNC != 0:
		return 0, errUnsynchronised
	}
	unit := time.Microsecond
	if tx.Status&unix.STA_NANO != 0 {
		unit = time.Nanosecond
	}
	pending := (time.Duration(tx.Offset) * unit).Abs() // still to be slewed away
	return time.Duration(tx.Maxerror)*time.Microsecond + pending + kernelMargin, nil
}
