package daemon

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

const clusterKind controlKind = 2 // the body is package cluster's

// Applications are warned of a cluster's end this long before, or in its last
// quarter if that is shorter.
const endWarning = time.Minute

// clusters is a session's part in clusters.
type clusters struct {
	unit     *keystore.Unit
	params   pseudonym.Params
	keys     *keyring
	clock    fleetClock
	uplink   *contact
	sender   *sender
	events   *hub
	warnings *warnings
	log      hclog.Logger

	due, unsaved, wake bell // for exchangeTokens, keepSaved and follow

	// mu guards seats and all that they hold. The send and receive paths take it,
	// so nothing under it waits for the authority or writes to disk.
	mu    sync.Mutex
	seats []*seat

	follower  clusterFollower
	files     clusterFiles
	abandoned []*seat // for the enrolment that replaces this one to give up
}

// A seat is the unit's stay in one cluster.
type seat struct {
	uplink.Membership
	// Leaving is set from when the unit leaves until the authority knows.
	Leaving bool `json:"leaving,omitzero"`

	member  *cluster.Member // nil until the first grant
	changed bool            // member has to be stored again
	traffic client.ClusterTraffic
	told    clusterNews
}

// clusterNews is the part of a Membership whose changes are events.
type clusterNews struct {
	state    client.ClusterState
	waitsFor client.Awaited
	ending   bool
	ends     int64
	dealEnds int64
}

func (c *clusters) run(ctx context.Context) { together(ctx, c.exchangeTokens, c.follow, c.keepSaved) }

// named returns the seat in the cluster with a name. The caller holds mu.
func (c *clusters) named(typed string) (*seat, error) {
	name, err := uplink.ClusterName(typed)
	if err != nil {
		return nil, refuse(client.BadRequest, "%v", err)
	}
	if i := slices.IndexFunc(c.seats, func(s *seat) bool { return s.Name == name && !s.Leaving }); i >= 0 {
		return c.seats[i], nil
	}
	return nil, refuse(client.NotFound, "this unit is not in a cluster named %q; see `obud cluster list`, and enter one with `obud cluster join`", name)
}

func (c *clusters) memberConfig() cluster.Config {
	var seed [32]byte
	rand.Read(seed[:])
	return cluster.Config{
		Authority: c.unit.Identity.Authority(),
		Freshness: c.params.Freshness,
		Jitter:    mathrand.NewChaCha8(seed),
		StepSecret: func(step uint64) ([32]byte, bool) {
			keys, _ := c.keys.lookup(c.params.PeriodOf(c.params.StepStart(pseudonym.Step(step))))
			if keys == nil {
				return [32]byte{}, false
			}
			return keys.StepSecret(pseudonym.Step(step))
		},
	}
}

func (c *clusters) maxPayload(link radio.Status) int {
	return max(0, frame.MaxPayload(c.params, ControlPSID, link.MaxWSM)-controlHeaderSize-cluster.Overhead)
}

// send is Send for a message that names a cluster.
func (c *clusters) send(m client.Outgoing) (client.Sent, error) {
	if link := c.sender.air.radio.Status(); link.Up && len(m.Payload) > c.maxPayload(link) {
		return client.Sent{}, refuse(client.TooLarge, "the payload is %d bytes, and the limit in a cluster is %d on the %s radio; %s",
			len(m.Payload), c.maxPayload(link), link.Kind, howToFit(c.sender.air.radio, c.params, len(m.Payload)-c.maxPayload(link)))
	}
	var st *seat
	sent, err := c.sender.sendMessage(ControlPSID, m, func(payload []byte, tick pseudonym.Tick, nonce pseudonym.Nonce) (_ []byte, err error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if st, err = c.named(m.Cluster); err != nil {
			return nil, err
		}
		if st.member != nil {
			if body, err := st.member.Seal(cluster.Stamp{Tick: uint64(tick), Nonce: nonce}, m.PSID, payload); err == nil {
				return controlPayload(clusterKind, body), nil
			}
		}
		status, code := c.describe(st, c.timeIn(tick), true), client.NotReady
		if status.State == client.ClusterEnded {
			code = client.Conflict
		}
		return nil, refuse(code, "cannot send to cluster %q: %s", st.Name, status.Problem)
	})
	if err == nil {
		c.mu.Lock()
		st.traffic.Sent++
		c.mu.Unlock()
	}
	return sent, err
}

// timeIn returns the time, held within the tick that a frame is being sealed for.
func (c *clusters) timeIn(tick pseudonym.Tick) time.Time {
	start := tick.Time()
	return start.Add(min(max(c.clock.Now().Time.Sub(start), 0), pseudonym.TickLength-1))
}

// hear takes a verified cluster frame, and returns the application's
// message in it, if there is one that this unit can read.
func (c *clusters) hear(f *frame.Frame, body []byte) (_ client.Message, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, st := range c.seats {
		if st.member == nil {
			continue
		}
		m, outcome := st.member.Receive(c.clock.Now().Time, cluster.Stamp{Tick: uint64(f.Tick), Nonce: f.Nonce}, body)
		switch outcome {
		case cluster.Foreign:
			continue
		case cluster.Delivered:
			if psid := wsmp.PSID(m.PSID); psid <= wsmp.MaxPSID && psid != ControlPSID {
				st.traffic.Delivered++
				return client.Message{Cluster: st.Name, PSID: m.PSID, Payload: m.Payload}, true
			}
			st.traffic.Invalid++
		case cluster.Noticed:
			st.changed = true
			c.unsaved.ring()
			c.wake.ring()
		case cluster.Unreadable:
			st.traffic.Unreadable++
		case cluster.Superseded:
			st.traffic.Superseded++
		case cluster.Invalid:
			st.traffic.Invalid++
		}
		c.due.ring()
		break
	}
	return client.Message{}, false
}

// exchangeTokens sends the token protocol's frames, and tells applications of changes.
func (c *clusters) exchangeTokens(ctx context.Context) {
	for wait := time.Duration(0); sleep(ctx, wait, c.due); {
		var due []*seat
		due, wait = c.tend()
		for _, st := range due {
			wait = 0
			if c.sendTokenFrame(st) != nil {
				wait = pseudonym.TickLength
			}
		}
	}
}

// tend returns the seats that have a frame to send, and how long the others can wait.
func (c *clusters) tend() (due []*seat, wait time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.seats) == 0 {
		return nil, time.Hour
	}
	now, usable := c.clock.usableNow()
	if vouched, ok := c.clock.Vouched(); ok {
		c.dropSeats(func(st *seat) bool {
			// A cluster may have formed unheard, and then the leave is still to be told.
			return vouched.Sub(st.Ends) > endedKept && (st.Formed || !st.Leaving)
		}, "the cluster has ended")
	}
	wait = time.Second // the clock may jump
	for _, st := range c.seats {
		c.tell(st, c.describe(st, now.Time, usable))
		if st.member == nil || !usable {
			continue
		}
		if next := st.member.Next(); next.After(now.Time) {
			wait = min(wait, next.Sub(now.Time))
		} else if !next.IsZero() {
			due = append(due, st)
		}
	}
	return due, wait
}

func (c *clusters) sendTokenFrame(st *seat) error {
	return c.sender.sendControl(clusterKind, func(tick pseudonym.Tick, nonce pseudonym.Nonce) (body []byte) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if st.member != nil {
			body = st.member.Poll(c.timeIn(tick), nonce)
		}
		if body != nil {
			st.traffic.TokenSent++
		}
		return body
	})
}

// dropSeats forgets seats and erases their keys. The caller holds mu.
func (c *clusters) dropSeats(unwanted func(*seat) bool, why string) {
	c.seats = slices.DeleteFunc(c.seats, func(st *seat) bool {
		if !unwanted(st) {
			return false
		}
		if !st.Leaving && st.told.state != client.ClusterEnded {
			st.Leaving = true
			status := c.describe(st, time.Time{}, false)
			status.Problem = why
			c.tell(st, status)
		}
		st.member = nil
		c.unsaved.ring()
		return true
	})
}

// tell publishes a membership's status if it is news. The caller holds mu.
func (c *clusters) tell(st *seat, m client.Membership) {
	news := clusterNews{m.State, m.WaitsFor, m.Ending, m.Ends.UnixMilli(), m.DealEnds.UnixMilli()}
	if news == st.told {
		return
	}
	st.told = news
	c.log.Debug("cluster", "name", m.Name, "state", m.State, "problem", m.Problem)
	c.events.publish(&client.Event{Type: client.ClusterEvent, Time: c.clock.Now().Time, Message: client.Message{Cluster: m.Name}, Membership: new(m)})
}

func publicCluster(c uplink.Cluster) client.Cluster {
	return client.Cluster{
		Name: c.Name, ClusterTerms: client.ClusterTerms(c.ClusterTerms), Formed: c.Formed, Members: c.Members, Invitation: c.Invitation, Ends: c.Ends,
	}
}

// describe gives a seat's status at now, if the clock is usable. The caller holds mu.
func (c *clusters) describe(st *seat, now time.Time, usable bool) client.Membership {
	m := client.Membership{
		Cluster: publicCluster(st.Cluster), ID: st.ID, Founder: st.Founder, Votes: st.Votes,
		MaxPayload: c.maxPayload(c.sender.air.radio.Status()), ClusterTraffic: st.traffic,
	}
	var own cluster.Status
	if st.member != nil && usable {
		own = st.member.Status(now)
		m.Ends, m.Deal, m.DealEnds = own.Ends.UTC(), own.Deal, own.DealEnds.UTC()
	}
	dissolved := own.Dissolved || st.Dissolved
	waits := func(what client.Awaited, format string, args ...any) {
		m.State, m.WaitsFor, m.Problem = client.ClusterWaiting, what, fmt.Sprintf(format, args...)
	}
	switch ended := usable && !now.Before(m.Ends); {
	case st.Leaving:
		m.State, m.Problem = client.ClusterLeft, "the unit has left, and will tell the authority when it is in reach"
		return m
	case ended && !st.Formed:
		m.State, m.Problem = client.ClusterEnded, "too few founders came in time; start again with `obud cluster form`"
	case ended && dissolved:
		m.State, m.Problem = client.ClusterEnded, "the cluster was dissolved"
	case ended:
		m.State, m.Problem = client.ClusterEnded, fmt.Sprintf("the cluster has run its %d steps; form another", st.Steps)
	case !st.Formed:
		waits(client.AwaitsFounders, "%d of its %d founders have come; run `obud cluster form %s` on the others", st.Members, st.Founders, st.Name)
	case !usable:
		waits(client.AwaitsClock, "the clock is not synchronised; see `obud status`")
	case st.member == nil || own.State == cluster.NeedsDeal:
		waits(client.AwaitsAuthority, "the unit lacks its share of the current deal; bring it in reach of the authority")
	case own.State == cluster.NeedsAdmission:
		waits(client.AwaitsAdmission, "the unit's admission takes effect in a moment")
	case own.State == cluster.NeedsCredentials:
		waits(client.AwaitsCredentials, "the unit has no credential for the current period; bring it in reach of the authority")
	case own.State == cluster.NeedsMembers:
		waits(client.AwaitsMembers, "the cluster token takes %d members and the unit hears %d, itself included; bring it in range of more", st.Threshold, own.Points)
	default:
		m.State = client.ClusterReady
	}
	warning := min(endWarning, max(c.params.Step, time.Duration(st.Steps)*c.params.Step/4))
	m.Ending = st.Formed && usable && m.State != client.ClusterEnded && (dissolved || m.Ends.Sub(now) <= warning)
	return m
}

func (c *clusters) memberships() []client.Membership {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, usable := c.clock.usableNow()
	list := []client.Membership{}
	for _, st := range c.seats {
		list = append(list, c.describe(st, now.Time, usable))
	}
	return list
}
