package server

import (
	"container/list"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"
)

const (
	maxBuckets = 1 << 16

	// A limiter's burst is this long's worth of its rate.
	requestBurst = 20 * time.Second
	reportBurst  = 10 * time.Minute

	// maxPendingBytes is far more than a handshake and one request, and far less
	// than the certificate chain that TLS would otherwise buffer for a stranger.
	maxPendingBytes = 48 << 10
	// pendingSilence is how long a connection may send nothing before it has shown an enrolled key.
	pendingSilence = 10 * time.Second
)

// Limits are the settings that bound what vehicles can use. docs/authority.md describes each.
type Limits struct {
	MaxConnections        int
	MaxPending            int // connections that have not yet shown an enrolled key
	MaxVehicleConnections int
	AddressRate           int // new connections a second
	VehicleRate           int // requests a second
	ReportRate            int // reports a minute
	MaxReports            int
	MaxReporterReports    int
	ReportLifetime        time.Duration
	MaxAuditTraces        int
}

// limiter is a bounded table of token buckets. When full it forgets one at random,
// so a crowd can loosen a limit but cannot lock anyone out. Its zero value works.
type limiter[K comparable] struct {
	mu      sync.Mutex
	buckets map[K]*rate.Limiter
}

// take returns zero if key may spend cost now, and otherwise how long it must wait.
func (l *limiter[K]) take(key K, cost int, perSecond float64, burst time.Duration) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	limit, size := rate.Limit(perSecond), max(cost, int(perSecond*burst.Seconds()+0.5))
	bucket := l.buckets[key]
	if bucket == nil || bucket.Limit() != limit {
		bucket = rate.NewLimiter(limit, size)
		l.buckets = putBounded(l.buckets, maxBuckets, key, bucket)
	}
	now := time.Now()
	if bucket.AllowN(now, cost) {
		return 0
	}
	return max(time.Millisecond, time.Duration((float64(cost)-bucket.TokensAt(now))/perSecond*float64(time.Second)))
}

// putBounded adds to a map, which may be nil, and removes entries at random to keep it to size.
func putBounded[K comparable, V any](m map[K]V, size int, key K, value V) map[K]V {
	if m == nil {
		m = make(map[K]V)
	}
	for other := range m {
		if len(m) < size {
			break
		}
		delete(m, other)
	}
	m[key] = value
	return m
}

// gate bounds connections. One is pending until it shows an enrolled key, and gets
// a single request in that state, so the limit on new connections from an address
// is also the limit on strangers' requests. Enrolled vehicles that share an address
// are limited one by one.
type gate struct {
	limits    func() Limits
	refused   *prometheus.CounterVec
	addresses limiter[netip.Prefix]

	mu       sync.Mutex
	total    int
	pending  list.List // of *gatedConn, oldest first
	vehicles map[uint32][]*gatedConn
}

func newGate(limits func() Limits, add promauto.Factory) *gate {
	g := &gate{limits: limits, vehicles: make(map[uint32][]*gatedConn)}
	g.refused = add.NewCounterVec(prometheus.CounterOpts{Name: "aad_connections_refused_total", Help: "Connections refused or closed by a limit."}, []string{"limit"})
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: "aad_connections", Help: "Open connections."},
		func() float64 { n, _ := g.counts(); return float64(n) })
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: "aad_connected_vehicles", Help: "Enrolled vehicles with an open connection."},
		func() float64 { _, n := g.counts(); return float64(n) })
	return g
}

type gatedListener struct {
	net.Listener
	gate *gate
}

func (l gatedListener) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		// Keepalive probes would be half of an idle vehicle's bytes. A dead connection
		// ends anyway, an idleTimeout after its long poll.
		if tcp, ok := raw.(*net.TCPConn); ok {
			_ = tcp.SetKeepAlive(false) // fails only if the connection has closed
		}
		if conn := l.gate.enter(raw); conn != nil {
			return conn, nil
		}
		raw.Close()
	}
}

// network returns what one party is likely to hold: an IPv4 address or an IPv6 /64.
func network(address net.Addr) netip.Prefix {
	tcp, ok := address.(*net.TCPAddr)
	if !ok {
		return netip.Prefix{}
	}
	ip := tcp.AddrPort().Addr().Unmap()
	prefix, _ := ip.Prefix(min(ip.BitLen(), 64))
	return prefix
}

// enter returns nil to refuse a connection.
func (g *gate) enter(raw net.Conn) *gatedConn {
	limits := g.limits()
	if g.addresses.take(network(raw.RemoteAddr()), 1, float64(limits.AddressRate), requestBurst) > 0 {
		g.refused.WithLabelValues("address_rate").Inc()
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	// The oldest pending connection makes way, or idle strangers could hold every place.
	if oldest := g.pending.Front(); oldest != nil && (g.pending.Len() >= limits.MaxPending || g.total >= limits.MaxConnections) {
		g.evict(oldest.Value.(*gatedConn), "max_pending")
	}
	if g.total >= limits.MaxConnections {
		g.refused.WithLabelValues("max_connections").Inc()
		return nil
	}
	conn := &gatedConn{Conn: raw, gate: g}
	conn.place = g.pending.PushBack(conn)
	g.total++
	return conn
}

// admit notes that conn is an enrolled vehicle's. If that has too many, its oldest
// goes: after a loss of coverage those are dead, and must not lock it out.
func (g *gate) admit(conn *gatedConn, vehicle uint32) {
	if conn.vehicle.Load() != 0 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn.gone {
		return
	}
	g.pending.Remove(conn.place)
	conn.vehicle.Store(vehicle)
	g.vehicles[vehicle] = append(g.vehicles[vehicle], conn)
	if own := g.vehicles[vehicle]; len(own) > g.limits().MaxVehicleConnections {
		g.evict(own[0], "max_vehicle_connections")
	}
}

func (g *gate) evict(conn *gatedConn, limit string) {
	g.refused.WithLabelValues(limit).Inc()
	g.forget(conn)
	conn.Conn.Close()
}

func (g *gate) forget(conn *gatedConn) {
	if conn.gone {
		return
	}
	conn.gone = true
	g.total--
	g.pending.Remove(conn.place)
	vehicle := conn.vehicle.Load()
	if rest := slices.DeleteFunc(g.vehicles[vehicle], func(c *gatedConn) bool { return c == conn }); len(rest) > 0 {
		g.vehicles[vehicle] = rest
	} else {
		delete(g.vehicles, vehicle)
	}
}

func (g *gate) counts() (connections, vehicles int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.total, len(g.vehicles)
}

type gatedConn struct {
	net.Conn
	gate    *gate
	vehicle atomic.Uint32 // zero while pending
	read    int           // bytes, while pending; TLS never reads concurrently
	// directed and named are the addresses and the name that it was last given. Its requests come one at a time.
	directed []string
	named    string

	place *list.Element // guarded by gate.mu, as is gone
	gone  bool
}

func (c *gatedConn) Read(p []byte) (int, error) {
	if c.vehicle.Load() != 0 {
		return c.Conn.Read(p)
	}
	if c.read >= maxPendingBytes {
		return 0, errors.New("too many bytes before authentication")
	}
	defer time.AfterFunc(pendingSilence, func() {
		if c.vehicle.Load() == 0 { // the read may have lasted into a vehicle's long poll
			c.Conn.Close()
		}
	}).Stop()
	n, err := c.Conn.Read(p)
	c.read += n
	return n, err
}

func (c *gatedConn) Close() error {
	c.gate.mu.Lock()
	c.gate.forget(c)
	c.gate.mu.Unlock()
	return c.Conn.Close()
}
