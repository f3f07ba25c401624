package daemon

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/uplink"
)

const (
	clusterPollWait = time.Minute
	// endedKept is how long a unit that cannot reach the authority keeps an ended
	// cluster, to show in its status and to tell members that missed the end.
	endedKept = 15 * time.Minute
	// leavePatience is how long an application waits for the authority to hear of a leave.
	leavePatience = 3 * time.Second
)

// A clusterFollower keeps the seats in line with the authority's. Its long poll and
// applications' requests both bring answers, which must not be applied out of order.
type clusterFollower struct {
	turn      chan struct{} // held while an answer is applied
	refreshes atomic.Uint64 // an answer that was asked for before the latest is stale
	version   atomic.Pointer[string]
}

// follow holds a long poll while the unit is in any cluster. Otherwise it
// asks once, in case a seat was lost with a file or with an answer.
func (c *clusters) follow(ctx context.Context) {
	var retry backoff
	for wait := time.Duration(0); sleep(ctx, wait, c.wake); {
		if err := c.poll(ctx); err != nil {
			wait = retry.after(err)
			continue
		}
		retry.reset()
		c.mu.Lock()
		wait = 0
		if len(c.seats) == 0 {
			wait = 24 * time.Hour
		}
		c.mu.Unlock()
	}
}

func (c *clusters) poll(ctx context.Context) error {
	f := &c.follower
	c.mu.Lock()
	seated, leaving := len(c.seats) > 0, slices.ContainsFunc(c.seats, func(st *seat) bool { return st.Leaving })
	c.mu.Unlock()
	refreshes, version := f.refreshes.Load(), f.version.Load()
	if !seated || leaving || version == nil {
		return c.refresh(ctx)
	}
	answer, err := c.uplink.client().Memberships(ctx, *version, clusterPollWait)
	return c.inTurn(ctx, func() error {
		if err != nil || f.refreshes.Load() != refreshes {
			return err
		}
		return c.applyMemberships(ctx, answer)
	})
}

// refresh tells the authority of any leaves, and fetches the memberships.
func (c *clusters) refresh(ctx context.Context) error {
	return c.inTurn(ctx, func() error {
		defer c.follower.refreshes.Add(1)
		c.follower.version.Store(nil)
		var leaving []string
		c.mu.Lock()
		for _, st := range c.seats {
			if st.Leaving {
				leaving = append(leaving, st.Seat)
			}
		}
		c.mu.Unlock()
		for _, key := range leaving {
			if err := c.uplink.client().LeaveCluster(ctx, key); err != nil && !errors.Is(err, uplink.ErrNotMember) {
				return err
			}
		}
		answer, err := c.uplink.client().Memberships(ctx, "", 0)
		if err != nil {
			return err
		}
		return c.applyMemberships(ctx, answer)
	})
}

func (c *clusters) inTurn(ctx context.Context, exchange func() error) error {
	select {
	case c.follower.turn <- struct{}{}:
		defer func() { <-c.follower.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := c.uplink.exchanged(ctx, exchange())
	if errors.Is(err, uplink.ErrRevoked) {
		c.mu.Lock()
		c.dropSeats(func(*seat) bool { return true }, "the vehicle is revoked")
		c.mu.Unlock()
	}
	c.due.ring()
	c.save()
	return err
}

func (c *clusters) applyMemberships(ctx context.Context, answer uplink.Memberships) error {
	c.mu.Lock()
	c.dropSeats(func(st *seat) bool {
		return !slices.ContainsFunc(answer.Items, func(m uplink.Membership) bool { return m.Seat == st.Seat })
	}, "the authority no longer counts the unit as a member")
	c.mu.Unlock()
	var err error
	for _, m := range answer.Items {
		err = errors.Join(err, c.applyMembership(ctx, m))
	}
	if err == nil {
		c.follower.version.Store(&answer.Version)
	}
	return err
}

func (c *clusters) applyMembership(ctx context.Context, m uplink.Membership) error {
	c.mu.Lock()
	st := new(seat)
	i := slices.IndexFunc(c.seats, func(st *seat) bool { return st.Seat == m.Seat })
	if i >= 0 {
		st = c.seats[i]
	}
	missing := slices.DeleteFunc(slices.Clone(m.Deals), func(deal uint32) bool { return st.Leaving || st.member != nil && st.member.Holds(deal) })
	err := st.notify(m.Notices) // before the grants, whose download may fail
	if st.changed {
		c.unsaved.ring()
	}
	c.mu.Unlock()

	var grants []*cluster.Grant
	for ; err == nil && len(missing) > 0; missing = missing[1:] {
		var g *cluster.Grant
		if g, err = c.uplink.client().ClusterGrant(ctx, m.Seat, missing[0]); err == nil {
			grants = append(grants, g)
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	st.Membership = m
	if i < 0 {
		c.seats = append(c.seats, st)
	}
	if st.Leaving || len(grants) == 0 {
		return err
	}
	return errors.Join(err, c.install(st, grants))
}

func (c *clusters) install(st *seat, grants []*cluster.Grant) (err error) {
	for _, g := range grants {
		st.changed = true
		if st.member == nil {
			st.member, err = cluster.NewMember(c.memberConfig(), g)
		} else {
			err = st.member.Install(g)
		}
		if err != nil {
			return err
		}
	}
	return st.notify(st.Notices)
}

func (st *seat) notify(notices [][]byte) error {
	if st.member == nil {
		return nil
	}
	for _, encoded := range notices {
		var notice cluster.Notice
		if err := notice.UnmarshalBinary(encoded); err != nil {
			return err
		}
		news, err := st.member.Notify(notice)
		if err != nil {
			return err
		}
		st.changed = st.changed || news
	}
	return nil
}
