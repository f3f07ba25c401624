package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
)

func steady(ctx context.Context, l *lab) error {
	return l.withRoad(ctx, func(r *road) error {
		o, err := r.playLive(ctx, steadyRate, l.size.hold)
		if err != nil {
			return err
		}
		l.check(fmt.Sprintf("2,500 frames/s for %.0f s", l.size.hold.Seconds()), o.losses(), "none lost", o.whole())
		l.check("... CPU", fmt.Sprintf("%.1f%% of one core", 100*o.load), "under 10%", o.load < 0.1)
		if err := l.checkMemory("... peak resident memory", r.unit); err != nil {
			return err
		}

		var size, blocks int64
		err = filepath.Walk(r.unit.keystore, func(_ string, info fs.FileInfo, err error) error {
			if err == nil {
				size, blocks = size+info.Size(), blocks+info.Sys().(*syscall.Stat_t).Blocks
			}
			return err
		})
		l.note("... its 7-day keystore", fmt.Sprintf("%s, in %s of disk blocks", megabytes(size), megabytes(512*blocks)))
		return err
	})
}

// checkMemory holds a unit to the target for 2,500 frames a second.
func (l *lab) checkMemory(what string, u *unit) error {
	used, err := u.usage()
	if err == nil {
		l.check(what, megabytes(used.peak), "at most 32 MB", used.peak <= 32e6)
	}
	return err
}

// stalled has listeners stop reading, one after another, until their queues are at
// the bound that they share.
func stalled(ctx context.Context, l *lab) error {
	const listeners, each = 8, 1500 * time.Millisecond
	return l.withRoad(ctx, func(r *road) error {
		var all outcome
		for range listeners {
			stream, err := r.unit.Listen(ctx, client.Filter{Frames: true})
			if err != nil {
				return err
			}
			defer stream.Close()
			o, err := r.playLive(ctx, steadyRate, each)
			if err != nil {
				return err
			}
			all.sent, all.lost, all.rate, all.status = all.sent+o.sent, all.lost+o.lost, max(all.rate, o.rate), o.status
		}
		if all.status.Lost == 0 {
			return errors.New("the stalled listeners' queues did not fill")
		}
		l.check(fmt.Sprintf("2,500 frames/s, while %d more listeners stall", listeners), all.losses(), "none lost", all.whole())
		return l.checkMemory("... peak resident memory", r.unit)
	})
}

func fast(ctx context.Context, l *lab) error {
	return l.withRoad(ctx, func(r *road) error {
		o, err := r.playLive(ctx, 25_000, l.size.hold)
		if err != nil {
			return err
		}
		l.check(fmt.Sprintf("25,000 frames/s for %.0f s", l.size.hold.Seconds()), o.losses(), "none lost", o.whole())
		l.note("... CPU", fmt.Sprintf("%.0f%% of one core", 100*o.load))
		l.check("... peak resident memory", megabytes(o.peak), "under 60 MB", o.peak < 60e6)
		return nil
	})
}

// limit raises the rate until frames are lost. It seals them beforehand, so that
// the sender is not what runs out.
func limit(ctx context.Context, l *lab) error {
	const (
		what                = "Rate at which loss starts, in steps of 2 s"
		seconds             = 2
		step, highest, warm = 15_000, 150_000, 5000
	)
	return l.withRoad(ctx, func(r *road) error {
		var all []byte
		sealAll := func(start time.Time, rate, count int) (each time.Duration, err error) {
			began := time.Now()
			all = all[:0]
			for i := 0; i < count && err == nil; i++ {
				all, err = r.seal(all, due(start, rate, i))
			}
			return time.Since(began) / time.Duration(count), err
		}
		each, err := sealAll(time.Now(), step, warm)
		if err != nil {
			return err
		}
		size := len(all) / warm
		all = make([]byte, 0, size*highest*seconds)

		passed := "no step was completed"
		until := time.Now().Add(l.size.search)
		for rate := 2 * step; rate <= highest && time.Now().Before(until); rate += step {
			count := rate * seconds
			start := time.Now().Add(each * time.Duration(count) * 3 / 2)
			if each, err = sealAll(start, rate, count); err != nil {
				return err
			}
			if time.Now().After(start) && ctx.Err() == nil { // the machine got busier; the frames would go stale
				rate -= step
				continue
			}
			o, err := r.play(ctx, start, rate, count, func(i int) ([]byte, error) { return all[i*size:][:size], nil })
			if err != nil {
				return err
			}
			if o.lost > 0 {
				l.note(what, fmt.Sprintf("%s; at %s frames/s, %s", passed, grouped(rate), o.losses()))
				return nil
			}
			if !o.whole() {
				l.note(what, passed+", and the sender goes no faster")
				return nil
			}
			passed = fmt.Sprintf("none lost at %s frames/s", grouped(rate))
		}
		l.note(what, passed+", where the search ended")
		return nil
	})
}

// flood sends junk as fast as it can, while it watches the daemon.
func flood(ctx context.Context, l *lab) error {
	length := l.size.flood
	return l.withRoad(ctx, func(r *road) error {
		var sent uint64
		var group errgroup.Group
		start := time.Now()
		group.Go(func() (err error) {
			sent, err = r.sendJunk(ctx, start.Add(length))
			return err
		})
		var early, late usage
		var slowest time.Duration
		group.Go(func() (err error) {
			for time.Since(start) < length && err == nil {
				asked := time.Now()
				if _, err := r.unit.Status(ctx); err != nil {
					return err
				}
				slowest = max(slowest, time.Since(asked))
				late, err = r.unit.usage()
				if time.Since(start) < length/4 {
					early = late
				}
				time.Sleep(250 * time.Millisecond)
			}
			return err
		})
		if err := group.Wait(); err != nil {
			return err
		}
		time.Sleep(time.Second)
		s, err := r.unit.Status(ctx)
		if err != nil {
			return err
		}
		var dropped uint64
		for _, n := range s.Dropped {
			dropped += n
		}
		perSecond := func(n uint64) string { return grouped(n / uint64(length.Seconds()) / 1000 * 1000) }
		l.check(fmt.Sprintf("A flood of junk for %.0f s", length.Seconds()),
			fmt.Sprintf("%s frames/s sent, and %s read", perSecond(sent), perSecond(s.Received)), "more than it can read", s.Radio.Overruns > 0)
		l.check("... frames that no counter holds", fmt.Sprint(int64(sent-s.Radio.Overruns-dropped-s.Delivered)), "0", sent == s.Radio.Overruns+dropped+s.Delivered)
		l.check("... peak resident memory", fmt.Sprintf("%s after %.0f s, %s at the end", megabytes(early.peak), length.Seconds()/4, megabytes(late.peak)),
			"flat, within 2 MB", late.peak-early.peak < 2e6)
		l.check("... slowest answer to status", milliseconds(slowest), "under 1 s", slowest < time.Second)

		o, err := r.playLive(ctx, steadyRate, time.Second)
		if err == nil {
			l.check("... honest frames afterwards", o.losses(), "none lost", o.whole())
		}
		return err
	})
}

// sendJunk sends, in equal parts, random bytes, frames with no trailer, fresh
// frames with a wrong vno, and replays. The kernel cuts each write into many
// datagrams, or one sender could not outrun the daemon.
func (r *road) sendJunk(ctx context.Context, until time.Time) (sent uint64, _ error) {
	const copies = 16 // of each kind in a write
	honest, err := r.seal(nil, time.Now())
	if err != nil {
		return 0, err
	}
	size := len(honest)
	raw, err := r.air.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, size) })
	if err := errors.Join(controlErr, err); err != nil {
		return 0, fmt.Errorf("UDP segmentation, which needs Linux 4.18: %w", err)
	}

	var burst []byte
	for time.Now().Before(until) && ctx.Err() == nil {
		if honest, err = r.seal(honest[:0], time.Now()); err != nil {
			return 0, err
		}
		burst = burst[:0]
		for i := range 4 * copies {
			burst = append(burst, honest...)
			switch datagram := burst[i*size:]; i % 4 {
			case 1:
				rand.Read(datagram[1:])
			case 2:
				datagram[size-1]++
			case 3:
				datagram[size-3]++
			}
		}
		for range 100 {
			if _, err := r.air.Write(burst); err != nil {
				return 0, err
			}
			sent += 4 * copies
		}
	}
	return sent, ctx.Err()
}
