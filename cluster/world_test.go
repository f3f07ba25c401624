package cluster

import (
	"crypto/ed25519"
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

const (
	freshness = 2 * time.Second
	latency   = 2 * time.Millisecond
	testPSID  = 0x20
)

var epoch = time.Unix(1_800_000_000, 0)

func testDealer() Dealer {
	return Dealer{
		Secret:     [32]byte{1},
		SigningKey: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
		StepSecret: func(step uint64) [32]byte { return key{2}.derive("test t", be64(step)) },
	}
}

func testConfig(seed uint64) Config {
	d := testDealer()
	return Config{
		Authority:  d.SigningKey.Public().(ed25519.PublicKey),
		Freshness:  freshness,
		StepSecret: func(step uint64) ([32]byte, bool) { return d.StepSecret(step), true },
		Jitter:     rand.NewPCG(seed, 1),
	}
}

func testCharter(w, l int, step time.Duration) Charter {
	c := Charter{ID: NewID([32]byte{3}, []byte{4}, "platoon"), Threshold: w, Steps: l, Step: step}
	c.First = c.stepAt(epoch)
	return c
}

// world is a discrete-event simulation of members on a shared channel.
type world struct {
	t       *testing.T
	rng     *rand.Rand
	now     time.Time
	charter Charter
	deal    *Deal // the newest
	nodes   []*node
	loss    float64
	hears   func(to, from *node) bool
	air     []airFrame // all that was ever sent
	arrived int        // how much of it has been delivered
	onAir   func(f airFrame)
}

type node struct {
	*Member
	vehicle  uint32
	skew     time.Duration
	away     bool
	wake     time.Time
	outcomes map[Outcome]int
}

type airFrame struct {
	at      time.Time
	from    *node
	stamp   Stamp
	body    []byte
	traffic bool
}

func newWorld(t *testing.T, seed uint64, c Charter, founders int) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 0)), now: epoch, charter: c}
	w.deal = testutil.Must(testDealer().Deal(c, 0, c.First))
	for range founders {
		w.admit(tickAt(epoch))
	}
	return w
}

func (w *world) admit(tick uint64) *node {
	n := &node{vehicle: uint32(len(w.nodes) + 1), wake: w.now, outcomes: map[Outcome]int{}}
	n.Member = testutil.Must(NewMember(testConfig(w.rng.Uint64()), testutil.Must(w.deal.Grant(n.vehicle, tick))))
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) join() *node { return w.admit(tickAt(w.now) + 1) }

// redeal deals anew, two seconds ahead or more, to the given members.
func (w *world) redeal(to ...*node) (from time.Time) {
	step := w.charter.stepAt(w.now.Add(2*time.Second)) + 1
	w.deal = testutil.Must(testDealer().Deal(w.charter, w.deal.notice.number+1, step))
	for _, n := range to {
		w.install(n)
	}
	return w.charter.startOf(step)
}

func (w *world) install(n *node) {
	if err := n.Install(testutil.Must(w.deal.Grant(n.vehicle, n.deals[0].admitted))); err != nil {
		w.t.Fatal(err)
	}
	n.wake = w.now
}

func (w *world) clock(n *node) time.Time { return w.now.Add(n.skew) }
func (w *world) state(n *node) State     { return n.Status(w.clock(n)).State }

func (w *world) stamp(n *node) Stamp {
	s := Stamp{Tick: tickAt(w.clock(n))}
	binary.BigEndian.PutUint64(s.Nonce[:], w.rng.Uint64())
	return s
}

func (w *world) transmit(f airFrame) {
	f.at = w.now
	w.air = append(w.air, f)
	if w.onAir != nil {
		w.onAir(f)
	}
}

func (w *world) send(n *node, text string) bool {
	stamp := w.stamp(n)
	body, err := n.Seal(stamp, testPSID, []byte(text))
	if err == nil {
		w.transmit(airFrame{from: n, stamp: stamp, body: body, traffic: true})
	}
	return err == nil
}

func (w *world) reschedule(n *node) {
	if n.wake = n.Next(); !n.wake.IsZero() {
		n.wake = n.wake.Add(-n.skew)
	}
}

func (w *world) run(d time.Duration) { w.runTo(w.now.Add(d)) }

func (w *world) runTo(end time.Time) {
	for {
		var first *node
		for _, n := range w.nodes {
			if !n.wake.IsZero() && (first == nil || n.wake.Before(first.wake)) {
				first = n
			}
		}
		next := end
		if first != nil && first.wake.Before(end) {
			next = first.wake
		}
		if w.arrived < len(w.air) && !w.air[w.arrived].at.Add(latency).After(next) {
			w.arrived++
			w.deliver(w.air[w.arrived-1])
			continue
		}
		if w.now = latest(w.now, next); next.Equal(end) {
			return
		}
		for {
			stamp := w.stamp(first)
			body := first.Poll(w.clock(first), stamp.Nonce)
			if body == nil {
				break
			}
			w.transmit(airFrame{from: first, stamp: stamp, body: body})
		}
		w.reschedule(first)
	}
}

func (w *world) deliver(f airFrame) {
	w.now = latest(w.now, f.at.Add(latency))
	for _, n := range w.nodes {
		if n == f.from || n.away || f.from.away || w.hears != nil && !w.hears(n, f.from) || w.rng.Float64() < w.loss {
			continue
		}
		_, outcome := n.Receive(w.clock(n), f.stamp, f.body)
		n.outcomes[outcome]++
		w.reschedule(n)
	}
}

// expect fails unless every one of the nodes is in the state.
func (w *world) expect(want State, nodes ...*node) {
	w.t.Helper()
	for _, n := range nodes {
		if got := w.state(n); got != want {
			w.t.Fatalf("at %v vehicle %d is in state %d, want %d", w.now.Sub(epoch), n.vehicle, got, want)
		}
	}
}

// exchange has each of the nodes send once, and fails unless all the others read it.
func (w *world) exchange(nodes ...*node) {
	w.t.Helper()
	w.expect(Holding, nodes...)
	for _, n := range nodes {
		n.outcomes[Delivered] = 0
		w.send(n, "hello")
	}
	w.run(2 * latency)
	for _, n := range nodes {
		if got := n.outcomes[Delivered]; got != len(nodes)-1 {
			w.t.Fatalf("at %v vehicle %d read %d of %d messages", w.now.Sub(epoch), n.vehicle, got, len(nodes)-1)
		}
	}
}

func (w *world) protocolFrames() (count int) {
	for _, f := range w.air {
		if !f.traffic {
			count++
		}
	}
	return count
}

// trueToken is the dealer's own value, which no member is ever given.
func (d *Deal) trueToken(step uint64) key { return d.tokens[step-d.notice.from] }

// seeds runs a story under several seeds.
func seeds(t *testing.T, n uint64, story func(t *testing.T, seed uint64)) {
	for seed := range n {
		t.Run(string(rune('a'+seed)), func(t *testing.T) { story(t, seed) })
	}
}
