package processes

import (
	"flag"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/poorlink"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/internal/testutil/tuntest"
	"github.com/v2vauth/obud/keystore"
)

var cellularTime = flag.Duration("cellular", 0, "measure a unit's IP traffic, and leave it idle for this long")

// A cellular is a unit and its authority, each in a network namespace with the kernel's
// own TCP. The test carries the IPv4 packets between them, and counts them.
type cellular struct {
	*Unit
	aa             *Authority
	car, office    *radiotest.Namespace
	rate           atomic.Int64 // bits a second, each way
	lose           atomic.Bool
	bytes, packets atomic.Int64
}

func newCellular(t *testing.T, delay time.Duration, args ...string) *cellular {
	c := &cellular{car: radiotest.NewNamespace(t), office: radiotest.NewNamespace(t), aa: NewAuthority(t, 1, args...)}
	c.rate.Store(10_000_000)
	var ends [2]*tuntest.Device
	for i, ns := range []*radiotest.Namespace{c.car, c.office} {
		ends[i] = tuntest.New(t, ns, "cell0")
		testutil.OK(t, ns.LinkSetMTU(ns.Link("cell0"), 1400))
		ns.AddAddress("cell0", fmt.Sprintf("192.0.2.%d/24", i+1))
	}
	c.carry(t, ends[0], ends[1], delay)
	c.carry(t, ends[1], ends[0], delay)
	c.aa.Addresses[0] = "192.0.2.2:7447"
	c.office.Do(func() { c.aa.Start(0) })
	c.Unit = c.aa.NewUnit("car")
	c.Settings = `authority = "192.0.2.2:7447"`
	return c
}

// carry moves packets one way, through a queue as deep as a modem's.
func (c *cellular) carry(t *testing.T, from, to *tuntest.Device, delay time.Duration) {
	type packet struct {
		data []byte
		due  time.Time
	}
	queue := make(chan packet, 256)
	var free time.Time
	from.Serve(func(data []byte) {
		if c.lose.Load() || len(queue) == cap(queue) {
			return
		}
		free = time.Now().Add(max(time.Until(free), 0) + time.Duration(len(data))*8*time.Second/time.Duration(c.rate.Load()))
		queue <- packet{data, free.Add(delay)}
	})
	go func() {
		for {
			select {
			case p := <-queue:
				time.Sleep(time.Until(p.due))
				c.bytes.Add(int64(len(p.data)))
				c.packets.Add(1)
				to.Deliver(unix.ETH_P_IP, p.data)
			case <-t.Context().Done():
				return
			}
		}
	}()
}

// enrol stores a whole window, and returns a credential's size.
func (c *cellular) enrol() int64 {
	c.car.Do(func() { c.Run("enroll", c.aa.Token("add", c.Name)) })
	store := testutil.Must(keystore.Open(c.Keystore))
	defer store.Close()
	unit := testutil.Must(store.Unit())
	credential := testutil.Must(unit.Credential(testutil.Must(unit.Periods())[0]))
	return int64(len(testutil.Must(credential.MarshalBinary())))
}

func inContact(s client.Status) bool { return s.State == client.Ready && s.Authority.Connected }

func TestAConnectionThatANATHasDroppedIsNoticedBeforeThePollEnds(t *testing.T) {
	t.Parallel()
	c := newCellular(t, 0, lenient)
	c.enrol()
	c.car.Do(c.Start)
	c.Await("contact", inContact)
	time.Sleep(2 * time.Second) // no event marks the start of the long poll
	c.lose.Store(true)
	began := time.Now()
	s := c.Await("the loss", func(s client.Status) bool { return !s.Authority.Connected }) // the poll would take over a minute
	t.Logf("after %v: %s", time.Since(began).Round(time.Second), s.Authority.Error)
	if s.State != client.Ready || !strings.Contains(s.Authority.Error, "no answer") {
		t.Errorf("the status is %+v", s)
	}
}

func needCellular(t *testing.T) {
	if *cellularTime == 0 {
		t.Skip("a measurement: give -cellular=20m")
	}
	t.Parallel()
}

// TestCellularData measures the parts of a month's data that docs/uplink.md adds up.
func TestCellularData(t *testing.T) {
	needCellular(t)
	c := newCellular(t, 30*time.Millisecond, "--window=168h")
	size := c.enrol()
	periods := int64(len(stored(c.Unit, credentialFiles)))
	perByte := float64(c.bytes.Swap(0)) / float64(periods*size)
	t.Logf("enrolment: %d credentials of %d bytes, at %.3f IP bytes for each byte", periods, size, perByte)

	c.car.Do(c.Start)
	c.Await("contact", inContact)
	time.Sleep(10 * time.Second)
	until := c.Status().Credentials.Until
	t.Logf("a start: %d bytes", c.bytes.Swap(0))

	c.packets.Store(0)
	time.Sleep(*cellularTime)
	fetched := int64(c.Status().Credentials.Until.Sub(until) / (5 * time.Minute))
	days := cellularTime.Hours() / 24
	daily := (float64(c.bytes.Load()) - float64(fetched*size)) / days
	t.Logf("idle: %.0f bytes and %.0f packets a day, besides %d credentials", daily, float64(c.packets.Load())/days, fetched)
	if daily >= 1.5e6 {
		t.Error("that is too much")
	}
}

// TestCellularPoorLinks repeats the simulated fleet's test of poor uplinks on real TCP.
func TestCellularPoorLinks(t *testing.T) {
	needCellular(t)
	for name, link := range map[string]poorlink.Config{"cut": cutLink, "slow": {Rate: 9600, Delay: 300 * time.Millisecond}} {
		for _, fleet := range []string{"--protocol=1", "--threshold=8", "--threshold=32"} {
			t.Run(name+fleet, func(t *testing.T) {
				t.Parallel()
				c := newCellular(t, link.Delay, fleet, map[string]string{"cut": "--window=6h", "slow": "--window=1h"}[name])
				size := c.enrol()
				removeAll(t, append(stored(c.Unit, credentialFiles), stored(c.Unit, "clock.note")...))
				if link.CutEvery > 0 {
					c.cutEvery(t, link.CutEvery)
				}
				c.rate.Store(int64(link.Rate))
				began := time.Now()
				c.car.Do(c.Start)
				c.AwaitState(client.Ready)
				ready := time.Since(began)
				s := c.Status().Credentials
				first := s.Until
				c.bytes.Store(0)
				for s.Downloading || s.Periods < s.Wanted-1 {
					s = c.Await("another credential", func(now client.Status) bool { return now.Credentials != s }).Credentials
				}
				kept := size * int64(s.Until.Sub(first)/(5*time.Minute))
				t.Logf("ready in %v, full in %v; %.1f%% of the IP bytes in between were not credentials",
					ready.Round(100*time.Millisecond), time.Since(began).Round(time.Second), 100-100*float64(kept)/float64(c.bytes.Load()))
			})
		}
	}
}

// cutEvery puts a proxy that hangs up in front of the authority.
func (c *cellular) cutEvery(t *testing.T, d time.Duration) {
	var listener net.Listener
	c.office.Do(func() { listener = testutil.Must(net.Listen("tcp", "192.0.2.2:7448")) })
	link := poorlink.New(poorlink.Config{CutEvery: d}, new(net.Dialer).DialContext)
	t.Cleanup(link.Close)
	t.Cleanup(func() { listener.Close() })
	go c.office.Do(func() { link.Proxy(listener, c.aa.Addresses[0]) })
	c.Settings = `authority = "192.0.2.2:7448"`
}
