package main

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	psid = 0x20
	// steadyRate is the frames in a second from 250 vehicles.
	steadyRate = 2500
)

// pace calls send count times, evenly from start. It sleeps in the kernel, because
// Go's timers would bunch frames together, which spares the receiver work.
func pace(ctx context.Context, start time.Time, rate, count int, send func(i int) error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for i := 0; i < count && ctx.Err() == nil; {
		if behind := time.Since(due(start, rate, i)); behind < 0 {
			wait := unix.NsecToTimespec(min(-behind, 100*time.Millisecond).Nanoseconds())
			_ = unix.Nanosleep(&wait, nil) // if a signal cuts it short, it is repeated
			continue
		}
		if err := send(i); err != nil {
			return err
		}
		i++
	}
	return ctx.Err()
}

func due(start time.Time, rate, i int) time.Time {
	return start.Add(time.Duration(i) * time.Second / time.Duration(rate))
}

// A road is one daemon with a listening application, among simulated neighbours.
type road struct {
	*fleet
	unit       *unit
	air        *net.UDPConn
	neighbours map[pseudonym.Period][]*pseudonym.Keys
	skip       int           // bytes of headers that the unit leaves before a payload
	sealed     uint64        // frames so far; each payload starts with its number
	heard      atomic.Uint64 // by the application, in order and once each
}

// withRoad runs a test on a new daemon, with the default parameters.
func (l *lab) withRoad(ctx context.Context, test func(*road) error) error {
	f, err := l.newFleet(ctx)
	defer f.close()
	if err != nil {
		return err
	}
	r := &road{fleet: f, neighbours: map[pseudonym.Period][]*pseudonym.Keys{}}
	if err := r.meetNeighbours(ctx); err != nil {
		return err
	}
	if r.unit, err = f.newUnit(ctx, nil, 0); err != nil {
		return err
	}
	return r.connect(ctx, test)
}

// connect runs a test while the unit has its neighbours and its listener.
func (r *road) connect(ctx context.Context, test func(*road) error) (err error) {
	if r.air, err = net.DialUDP("udp4", nil, r.unit.radio); err != nil {
		return err
	}
	defer r.air.Close()
	stream, err := r.unit.Listen(ctx, client.Filter{})
	if err != nil {
		return err
	}
	defer stream.Close()
	go func() {
		var last uint64
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			if e.Verified && len(e.Payload) == bench.PayloadSize && binary.BigEndian.Uint64(e.Payload[r.skip:]) > last {
				last = binary.BigEndian.Uint64(e.Payload[r.skip:])
				r.heard.Add(1)
			}
		}
	}()
	return test(r)
}

// meetNeighbours prepares keys for every period until the test's deadline.
func (r *road) meetNeighbours(ctx context.Context) error {
	p := r.issuer.Params()
	end, _ := ctx.Deadline()
	first, last := p.PeriodOf(pseudonym.TickAt(time.Now())), p.PeriodOf(pseudonym.TickAt(end))
	for i := range bench.Neighbours {
		v, err := r.stranger(i)
		if err != nil {
			return err
		}
		credentials, err := r.issuer.Credentials(v, first, int(last-first)+2)
		if err != nil {
			return err
		}
		for _, c := range credentials {
			keys, err := pseudonym.NewKeys(c)
			if err != nil {
				return err
			}
			r.neighbours[c.Period()] = append(r.neighbours[c.Period()], keys)
		}
	}
	return nil
}

// seal appends the next neighbour's datagram, sealed for a time.
func (r *road) seal(dst []byte, at time.Time) ([]byte, error) {
	r.sealed++
	var payload [bench.PayloadSize]byte
	var nonce pseudonym.Nonce
	binary.BigEndian.PutUint64(payload[:], r.sealed)
	rand.Read(nonce[:])
	tick := pseudonym.TickAt(at)
	// A few frames from each in turn, or fetching their keys would slow the sender.
	keys := r.neighbours[r.issuer.Params().PeriodOf(tick)][r.sealed/10%bench.Neighbours]
	dst, _, err := frame.Seal(append(dst, 1), keys, psid, payload[:], tick, nonce)
	return dst, err
}

// An outcome is what became of a run of traffic.
type outcome struct {
	sent, lost int
	rate       int           // what the sender managed, if that was 5% short or more
	cpu        time.Duration // the daemon's
	load       float64       // its share of one core
	peak       int64         // bytes resident
	status     client.Status
}

// whole reports whether every frame was sent on time, and arrived.
func (o outcome) whole() bool { return o.lost == 0 && o.rate == 0 }

func (o outcome) losses() string {
	text := fmt.Sprintf("%s of %s lost", grouped(o.lost), grouped(o.sent))
	if o.lost > 0 {
		text += fmt.Sprintf(" (%s at the socket, %s at the listener)", grouped(o.status.Radio.Overruns), grouped(o.status.Lost))
	}
	if o.rate > 0 {
		text += fmt.Sprintf(", but the sender managed only %s frames/s", grouped(o.rate))
	}
	return text
}

// play sends count datagrams from start, and waits for the application to get them.
func (r *road) play(ctx context.Context, start time.Time, rate, count int, datagram func(i int) ([]byte, error)) (o outcome, err error) {
	if err := pause(ctx, time.Until(start)); err != nil {
		return o, err
	}
	before, err := r.unit.usage()
	if err != nil {
		return o, err
	}
	heard := r.heard.Load()
	err = pace(ctx, start, rate, count, func(i int) error {
		b, err := datagram(i)
		if err == nil {
			_, err = r.air.Write(b)
		}
		return err
	})
	if err != nil {
		return o, err
	}
	elapsed := time.Since(start)
	if managed := int(float64(count) / elapsed.Seconds()); managed <= rate*95/100 {
		o.rate = max(1, managed)
	}
	for waited := 0; waited < 200 && r.heard.Load()-heard < uint64(count); waited++ {
		time.Sleep(5 * time.Millisecond)
	}
	after, err := r.unit.usage()
	if err != nil {
		return o, err
	}
	o.sent, o.lost = count, count-int(r.heard.Load()-heard)
	o.cpu, o.peak = after.cpu-before.cpu, after.peak
	o.load = float64(o.cpu) / float64(elapsed)
	if r.unit.keystore != "" { // the bare relay has no status
		o.status, err = r.unit.Status(ctx)
	}
	return o, err
}

// playLive seals each frame as it is due.
func (r *road) playLive(ctx context.Context, rate int, length time.Duration) (outcome, error) {
	var buf []byte
	return r.play(ctx, time.Now(), rate, int(float64(rate)*length.Seconds()), func(int) (_ []byte, err error) {
		buf, err = r.seal(buf[:0], time.Now())
		return buf, err
	})
}
