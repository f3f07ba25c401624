package processes

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/poorlink"
)

var (
	soakTime = flag.Duration("soak", 15*time.Second, "how long TestSoak does harm, up to 45m")
	soakSeed = flag.Uint64("soak-seed", 1, "the seed of TestSoak's choices")
)

var cutLink = poorlink.Config{Rate: 64000, Delay: 50 * time.Millisecond, CutEvery: 5 * time.Second}

// behind makes a unit that starts later reach its authority through a poor link.
func behind(t *testing.T, aa *Authority, u *Unit, config poorlink.Config) *poorlink.Link {
	listener := testutil.Must(net.Listen("tcp", "127.0.0.1:0"))
	link := poorlink.New(config, new(net.Dialer).DialContext)
	var proxy sync.WaitGroup
	proxy.Go(func() { link.Proxy(listener, aa.Addresses[0]) })
	t.Cleanup(func() {
		listener.Close()
		proxy.Wait()
		link.Close()
	})
	u.Settings += fmt.Sprintf("\nauthority = %q", listener.Addr())
	return link
}

// A soak is a fleet that is being harmed, and what its units have delivered.
type soak struct {
	t       *testing.T
	random  *rand.Rand
	aa      *Authority
	aad     *Process // nil while it is down
	cars    []*car
	done    map[string]int // how often each thing was done
	listed  int            // blacklist entries that every unit should end with
	readers sync.WaitGroup

	mu        sync.Mutex
	delivered map[[2]string]bool // by unit and payload; a unit's own messages count
	frames    [][]byte           // of each delivery, in order
}

type car struct {
	*Unit
	link    *poorlink.Link
	reboots bool      // each of its starts is a new boot
	offTill time.Time // zero while it runs
}

func (s *soak) start(c *car) {
	if c.reboots {
		c.startInNewBoot(0)
	} else {
		c.Start()
	}
	c.offTill = time.Time{}
	stream := testutil.Must(c.App.Listen(s.t.Context(), client.Filter{Frames: true}))
	s.readers.Go(func() {
		defer stream.Close()
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			if e.Type == client.MessageEvent {
				s.note(c, e.Payload, e.Frame)
			}
		}
	})
}

func (s *soak) note(c *car, payload, frame []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := [2]string{c.Name, string(payload)}
	if s.delivered[key] {
		s.t.Errorf("%s accepted a replay of %q", c.Name, payload)
	}
	s.delivered[key] = true
	if frame != nil {
		s.frames = append(s.frames, frame)
	}
}

// stopped keeps a car off for a while. A new boot's clock starts up to a second early.
func (s *soak) stopped(c *car) {
	off := time.Duration(s.random.Int64N(int64(2 * time.Second)))
	if c.reboots {
		off += time.Second
		s.done["reboots"]++
	}
	c.offTill = time.Now().Add(off)
}

func (s *soak) someLink() poorlink.Config {
	links := []poorlink.Config{
		cutLink,
		{Rate: 9600, Delay: 300 * time.Millisecond},
		{Rate: 1_000_000, Delay: 30 * time.Millisecond, CutEvery: 5 * time.Second, Outage: 2 * time.Second},
		{Rate: 256_000, Delay: 100 * time.Millisecond, CutEvery: time.Second, Outage: time.Second},
	}
	link := links[s.random.IntN(len(links))]
	link.Seed = s.random.Uint64()
	return link
}

// talk sends a message and replays recent ones: the latest, and any of the last hundred deliveries.
func (s *soak) talk(c *car) {
	s.done["messages"]++
	payload := fmt.Append(nil, c.Name, " says ", s.done["messages"])
	s.note(c, payload, nil)
	_, _ = c.App.Send(s.t.Context(), client.Outgoing{PSID: BSM, Payload: payload}) // it may be off, or not ready
	pick := s.random.IntN(100)
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := len(s.frames); n > 0 {
		broadcast(s.t, s.aa, s.frames[n-1])
		broadcast(s.t, s.aa, s.frames[max(n-1-pick, 0)])
		s.done["replays"] += 2
	}
}

// harms are what can happen to a running car, or to the fleet.
var harms = map[string]func(*soak, *car){
	"cuts":            func(_ *soak, c *car) { c.link.Cut() },
	"NAT drops":       func(_ *soak, c *car) { c.link.Forget() },
	"changes of link": func(s *soak, c *car) { c.link.Set(s.someLink()) },
	"kills":           func(s *soak, c *car) { c.Daemon.Kill(); s.stopped(c) },
	"stops":           func(s *soak, c *car) { c.Daemon.Stop(); s.stopped(c) },
	"kills that lose the credentials": func(s *soak, c *car) {
		c.Daemon.Kill()
		removeAll(s.t, stored(c.Unit, credentialFiles))
		s.stopped(c)
	},
	"kills of the authority": func(s *soak, _ *car) {
		if s.aad != nil {
			s.aad.Kill()
			s.aad = nil
		}
	},
	"revocations": func(s *soak, _ *car) {
		s.startAuthority()
		name := fmt.Sprint("rogue-", s.listed)
		s.aa.Enrol(name)
		s.aa.Run("vehicle", "revoke", name)
		s.listed++
	},
}

func (s *soak) startAuthority() {
	if s.aad == nil {
		s.aad = s.aa.Start(0)
	}
}

// rejoin revokes a running car and enrols it again, over a link that gets cut.
func (s *soak) rejoin(c *car) {
	s.startAuthority()
	c.link.Set(cutLink)
	s.aa.Run("vehicle", "revoke", c.Name)
	s.listed++
	c.Run("enroll", "--replace", s.aa.Token("rejoin", c.Name))
}

func TestSoak(t *testing.T) {
	t.Parallel()
	testutil.NeedRoot(t)
	s := &soak{t: t, random: rand.New(rand.NewPCG(*soakSeed, 0)), aa: NewAuthority(t, 1, lenient, "--period=1m"),
		done: map[string]int{}, delivered: map[[2]string]bool{}}
	t.Cleanup(s.readers.Wait)
	s.startAuthority()
	for i := range 10 {
		c := &car{Unit: s.aa.Enrol(fmt.Sprint("car-", i)), reboots: i%2 == 1}
		c.link = behind(t, s.aa, c.Unit, s.someLink())
		s.cars = append(s.cars, c)
	}
	for _, c := range s.cars {
		s.start(c)
	}
	s.rejoin(s.cars[0])

	// The harms are dealt like cards, so that a short soak has them all.
	const tick = 100 * time.Millisecond
	var deck []string
	for i := range int(*soakTime / tick) {
		time.Sleep(tick)
		s.talk(s.cars[s.random.IntN(len(s.cars))])
		for _, c := range s.cars {
			if !c.offTill.IsZero() && time.Now().After(c.offTill) {
				s.start(c)
			}
		}
		if i%30 == 0 {
			s.startAuthority()
		}
		c := s.cars[s.random.IntN(len(s.cars))]
		if i%8 != 0 || !c.offTill.IsZero() {
			continue
		}
		if len(deck) == 0 {
			deck = slices.Sorted(maps.Keys(harms))
			s.random.Shuffle(len(deck), func(a, b int) { deck[a], deck[b] = deck[b], deck[a] })
		}
		harms[deck[0]](s, c)
		s.done[deck[0]]++
		deck = deck[1:]
	}
	s.settle()
}

// settle ends the harm, though not the cuts, and checks what the fleet comes to.
func (s *soak) settle() {
	s.startAuthority()
	for _, c := range s.cars {
		c.link.Set(cutLink)
		if !c.offTill.IsZero() {
			time.Sleep(time.Until(c.offTill))
			s.start(c)
		}
	}
	var refused uint64
	for _, c := range s.cars {
		status := c.Await(fmt.Sprint("ready, in contact, and ", s.listed, " entries"), func(status client.Status) bool {
			return status.State == client.Ready && status.Authority.Connected && status.Blacklist.Entries == s.listed
		})
		refused += status.Dropped["replay"]
		if slices.Contains(status.WarningKinds, "cloned") {
			s.t.Errorf("%s warns: %q", c.Name, status.Warnings)
		}
	}
	for _, v := range Lines[struct {
		Name      string
		Attention []string
	}](s.t, s.aa.Run("vehicle", "list", "--json")) {
		if slices.Contains(v.Attention, "cloned") {
			s.t.Errorf("%s is marked as cloned", v.Name)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.t.Logf("seed %d: %v; %d deliveries", *soakSeed, s.done, len(s.frames))
	if len(s.frames) == 0 || refused == 0 {
		s.t.Errorf("%d deliveries and %d refused replays show nothing", len(s.frames), refused)
	}
}
