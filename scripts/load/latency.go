package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
)

// latency times messages from one application's call of Send, through two
// daemons, to the return of another's Next. Periods are short, so as not to wait
// five minutes for a change.
func latency(ctx context.Context, l *lab) error {
	const (
		rate    = steadyRate
		senders = 4
		// A daemon indexes the blacklist five seconds before a period starts.
		before, after = 6 * time.Second, time.Second
	)
	length := l.size.period
	f, err := l.newFleet(ctx, "--period", length.String(), "--window", (1920 * length).String())
	defer f.close()
	if err != nil {
		return err
	}
	to, err := f.newUnit(ctx, nil, bench.BlacklistEntries)
	if err != nil {
		return err
	}
	from, err := f.newUnit(ctx, to.radio, bench.BlacklistEntries)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	stream, err := to.Listen(ctx, client.Filter{})
	if err != nil {
		return err
	}
	defer stream.Close()

	// This process's own collections would be charged to the daemons.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(256 << 20))

	ranBefore, stolenBefore, err := coreTime()
	if err != nil {
		return err
	}

	// The clock starts when a message is due, so time in this queue counts too.
	count, start := rate*int(length.Seconds()+1), time.Now()
	queue := make(chan time.Duration, count)
	group.Go(func() error {
		defer close(queue)
		return pace(ctx, start, rate, count, func(int) error {
			queue <- time.Since(start)
			return nil
		})
	})
	for range senders {
		group.Go(func() error {
			app, payload := client.New(from.socket), make([]byte, bench.PayloadSize)
			defer app.Close()
			for at := range queue {
				binary.BigEndian.PutUint64(payload, uint64(at))
				if _, err := app.Send(ctx, client.Outgoing{PSID: psid, Payload: payload}); err != nil {
					return err
				}
			}
			return nil
		})
	}

	all, change, changes := make([]time.Duration, 0, count), make([]time.Duration, 0, count), 0
	group.Go(func() error {
		defer time.AfterFunc(length+40*time.Second, func() { stream.Close() }).Stop()
		p := f.issuer.Params()
		for len(all) < count {
			e, err := stream.Next()
			if err != nil {
				return fmt.Errorf("only %d of %d messages arrived: %w", len(all), count, err)
			}
			switch e.Type {
			case client.PeriodEvent:
				changes++
			case client.MessageEvent:
				all = append(all, time.Since(start)-time.Duration(binary.BigEndian.Uint64(e.Payload)))
				if p.PeriodOf(pseudonym.TickAt(e.Time.Add(-after))) != p.PeriodOf(pseudonym.TickAt(e.Time.Add(before))) {
					change = append(change, all[len(all)-1])
				}
			}
		}
		return nil
	})
	if err := group.Wait(); err != nil {
		return err
	}
	if changes == 0 {
		return errors.New("the period did not change")
	}

	report := func(what string, times []time.Duration) {
		slices.Sort(times)
		p99 := times[len(times)*99/100]
		l.check(what, fmt.Sprintf("median %s, p99 %s, worst %s", milliseconds(times[len(times)/2]), milliseconds(p99), milliseconds(times[len(times)-1])),
			"p99 under 2 ms", p99 < 2*time.Millisecond)
	}
	report("Send to delivery at 2,500 frames/s, with 10,000 blacklist entries", all)
	report("... in the 7 s around a period change", change)
	ran, stolen, coresErr := coreTime()
	sender, senderErr := from.usage()
	receiver, receiverErr := to.usage()
	if err := errors.Join(coresErr, senderErr, receiverErr); err != nil {
		return err
	}
	l.note("... peak resident memory", fmt.Sprintf("%s in the sender, %s in the receiver", megabytes(sender.peak), megabytes(receiver.peak)))
	l.note("... time that a hypervisor took from the cores", fmt.Sprintf("%.1f%%", 100*(stolen-stolenBefore)/(ran-ranBefore)))
	return nil
}
