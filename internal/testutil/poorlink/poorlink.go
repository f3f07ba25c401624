// Package poorlink is a slow cellular link that gets cut. It relays streams: those
// of an in-memory network under testing/synctest, or real ones as a TCP proxy. It
// models no TCP, so it counts payload and not packets.
package poorlink

import (
	"context"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/v2vauth/obud/internal/tool/sim/memnet"
)

const (
	segment = 1400 // bytes that cross the link together
	window  = 48   // segments of one stream that may queue in each direction
)

// Config describes a link. The zero value is a perfect one.
type Config struct {
	Rate     int           // bits a second in each direction, shared by all connections; zero is unlimited
	Delay    time.Duration // one way
	CutEvery time.Duration // how long the link lasts between cuts; zero is for ever
	Outage   time.Duration // how long after a cut it refuses connections
	// Seed, unless it is zero, varies each CutEvery and Outage from half to one and
	// a half times its value.
	Seed uint64
}

// A DialFunc opens a connection, as net.Dialer.DialContext does.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// A Link is safe for concurrent use.
type Link struct {
	far      DialFunc
	up, down direction
	relays   sync.WaitGroup

	mu          sync.Mutex
	config      Config
	random      *rand.Rand
	nextCut     *time.Timer
	downUntil   time.Time
	streams     map[*stream]bool
	connections int
}

// A direction is one first-in, first-out queue, as in a modem.
type direction struct {
	freeAt time.Time // guarded by Link.mu
	bytes  atomic.Int64
}

type stream struct {
	near, far net.Conn
	cut       chan struct{}
	dropped   atomic.Bool
}

// New returns a link whose far end connects with dial. The caller must Close it.
func New(config Config, dial DialFunc) *Link {
	l := &Link{far: dial, streams: map[*stream]bool{}}
	l.Set(config)
	return l
}

// Set changes the link. Bytes that are queued keep their pace.
func (l *Link) Set(config Config) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.config, l.random, l.downUntil = config, rand.New(rand.NewPCG(config.Seed, 0)), time.Time{}
	l.scheduleCut(0)
}

func (l *Link) vary(d time.Duration) time.Duration {
	if l.config.Seed == 0 {
		return d
	}
	return d/2 + time.Duration(l.random.Int64N(int64(d)+1))
}

func (l *Link) scheduleCut(after time.Duration) {
	if l.nextCut != nil {
		l.nextCut.Stop()
	}
	if l.config.CutEvery > 0 {
		l.nextCut = time.AfterFunc(after+l.vary(l.config.CutEvery), l.Cut)
	}
}

// Cut closes every connection at both ends, and loses what is queued.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.streams {
		close(s.cut)
		s.near.Close()
		s.far.Close()
	}
	clear(l.streams)
	outage := l.vary(l.config.Outage)
	l.downUntil, l.up.freeAt, l.down.freeAt = time.Now().Add(outage), time.Time{}, time.Time{}
	l.scheduleCut(outage)
}

// Forget makes the open connections lose everything and tell neither end, as a NAT
// does when it drops its mappings. New connections work.
func (l *Link) Forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for s := range l.streams {
		s.dropped.Store(true)
	}
}

// Close cuts the link for good.
func (l *Link) Close() {
	l.Set(Config{Outage: 100 * 365 * 24 * time.Hour})
	l.Cut()
	l.relays.Wait()
}

// Usage returns the bytes that have crossed in both directions, and the number of
// connections that were made.
func (l *Link) Usage() (bytes int64, connections int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.up.bytes.Load() + l.down.bytes.Load(), l.connections
}

// Dial connects through the link, in memory.
func (l *Link) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	l.mu.Lock()
	roundTrip := 2 * l.config.Delay
	l.mu.Unlock()
	select {
	case <-time.After(roundTrip):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	ours, theirs := memnet.Pipe()
	if err := l.relay(ctx, ours, network, address); err != nil {
		return nil, err
	}
	return theirs, nil
}

// Proxy relays the connections of a listener to a TCP address, until the listener closes.
func (l *Link) Proxy(listener net.Listener, address string) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		if l.relay(context.Background(), near, "tcp", address) != nil {
			near.Close()
		}
	}
}

func (l *Link) relay(ctx context.Context, near net.Conn, network, address string) error {
	far, err := l.far(ctx, network, address)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Now().Before(l.downUntil) {
		far.Close()
		return syscall.ENETUNREACH
	}
	s := &stream{near: near, far: far, cut: make(chan struct{})}
	l.streams[s] = true
	l.connections++
	l.carry(s, near, far, &l.up)
	l.carry(s, far, near, &l.down)
	return nil
}

// carry starts to move one direction of a stream.
func (l *Link) carry(s *stream, from, to net.Conn, d *direction) {
	type packet struct {
		data []byte
		due  time.Time
	}
	queue := make(chan packet, window)
	l.relays.Go(func() {
		defer close(queue)
		for {
			data := make([]byte, segment)
			n, err := from.Read(data)
			if err != nil {
				return
			}
			select {
			case queue <- packet{data[:n], l.enqueue(d, n)}:
			case <-s.cut:
				return
			}
		}
	})
	l.relays.Go(func() {
		for p := range queue {
			select {
			case <-time.After(time.Until(p.due)):
			case <-s.cut:
				return
			}
			if !s.dropped.Load() {
				d.bytes.Add(int64(len(p.data)))
				_, _ = to.Write(p.data) // the other direction finds a closed connection too
			}
		}
		if !s.dropped.Load() {
			to.Close()
		}
	})
}

// enqueue returns when n more bytes will have arrived.
func (l *Link) enqueue(d *direction, n int) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now := time.Now(); d.freeAt.Before(now) {
		d.freeAt = now
	}
	if l.config.Rate > 0 {
		d.freeAt = d.freeAt.Add(time.Duration(n) * 8 * time.Second / time.Duration(l.config.Rate))
	}
	return d.freeAt.Add(l.config.Delay)
}
