package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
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

// followClusters holds a long poll while the unit is in any cluster. Otherwise it
// asks once, in case a seat was lost with a file or with an answer.
func (s *session) followClusters(ctx context.Context) {
	var retry backoff
	for wait := time.Duration(0); sleep(ctx, wait, s.clusters.uplink); {
		if err := s.pollClusters(ctx); err != nil {
			wait = retry.after(err)
			continue
		}
		retry.reset()
		s.clusters.mu.Lock()
		if wait = 0; len(s.clusters.seats) == 0 {
			wait = 24 * time.Hour
		}
		s.clusters.mu.Unlock()
	}
}

func (s *session) pollClusters(ctx context.Context) error {
	c, f := &s.clusters, &s.clusters.follower
	c.mu.Lock()
	seated, leaving := len(c.seats) > 0, slices.ContainsFunc(c.seats, func(st *seat) bool { return st.Leaving })
	c.mu.Unlock()
	refreshes, version := f.refreshes.Load(), f.version.Load()
	if !seated || leaving || version == nil {
		return s.refreshClusters(ctx)
	}
	answer, err := s.link.Load().Memberships(ctx, *version, clusterPollWait)
	return s.inClusterTurn(ctx, func() error {
		if err != nil || f.refreshes.Load() != refreshes {
			return err
		}
		return s.applyMemberships(ctx, answer)
	})
}

// refreshClusters tells the authority of any leaves, and fetches the memberships.
func (s *session) refreshClusters(ctx context.Context) error {
	c := &s.clusters
	return s.inClusterTurn(ctx, func() error {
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
			if err := s.link.Load().LeaveCluster(ctx, key); err != nil && !errors.Is(err, uplink.ErrNotMember) {
				return err
			}
		}
		answer, err := s.link.Load().Memberships(ctx, "", 0)
		if err != nil {
			return err
		}
		return s.applyMemberships(ctx, answer)
	})
}

func (s *session) inClusterTurn(ctx context.Context, exchange func() error) error {
	c := &s.clusters
	select {
	case c.follower.turn <- struct{}{}:
		defer func() { <-c.follower.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := s.exchanged(ctx, exchange())
	if errors.Is(err, uplink.ErrRevoked) {
		c.mu.Lock()
		s.dropSeats(func(*seat) bool { return true }, "the vehicle is revoked")
		c.mu.Unlock()
	}
	c.due.ring()
	s.saveClusters()
	return err
}

func (s *session) applyMemberships(ctx context.Context, answer uplink.Memberships) error {
	c := &s.clusters
	c.mu.Lock()
	s.dropSeats(func(st *seat) bool {
		return !slices.ContainsFunc(answer.Items, func(m uplink.Membership) bool { return m.Seat == st.Seat })
	}, "the authority no longer counts the unit as a member")
	c.mu.Unlock()
	var err error
	for _, m := range answer.Items {
		err = errors.Join(err, s.applyMembership(ctx, m))
	}
	if err == nil {
		c.follower.version.Store(&answer.Version)
	}
	return err
}

func (s *session) applyMembership(ctx context.Context, m uplink.Membership) error {
	c := &s.clusters
	c.mu.Lock()
	st := new(seat)
	i := slices.IndexFunc(c.seats, func(st *seat) bool { return st.Seat == m.Seat })
	if i >= 0 {
		st = c.seats[i]
	}
	missing := slices.DeleteFunc(slices.Clone(m.Deals), func(deal uint32) bool { return st.Leaving || st.member != nil && st.member.Holds(deal) })
	err := st.notify(m.Notices) // first, for the grants may never come
	if st.changed {
		c.unsaved.ring()
	}
	c.mu.Unlock()

	var grants []*cluster.Grant
	for ; err == nil && len(missing) > 0; missing = missing[1:] {
		var g *cluster.Grant
		if g, err = s.link.Load().ClusterGrant(ctx, m.Seat, missing[0]); err == nil {
			grants = append(grants, g)
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if st.Membership = m; i < 0 {
		c.seats = append(c.seats, st)
	}
	if st.Leaving || len(grants) == 0 {
		return err
	}
	return errors.Join(err, s.install(st, grants))
}

func (s *session) install(st *seat, grants []*cluster.Grant) (err error) {
	for _, g := range grants {
		if st.changed = true; st.member == nil {
			st.member, err = cluster.NewMember(s.memberConfig(), g)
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

// clusterRefusal turns the outcome of a call to the authority into a *client.Error.
func clusterRefusal(err error) error {
	refusal, ok := errors.AsType[*uplink.Error](err)
	if errors.Is(err, uplink.ErrUnreachable) {
		return refuse(client.NotReady, "%v; this needs the authority, so try again when it is in reach", err)
	} else if !ok {
		return refuse(client.Failed, "%v", err)
	}
	code := client.Failed
	switch refusal.Status {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge:
		code = client.BadRequest
	case http.StatusForbidden:
		code = client.Forbidden
	case http.StatusNotFound:
		code = client.NotFound
	case http.StatusConflict, http.StatusGone:
		code = client.Conflict
	case http.StatusTooManyRequests:
		code = client.Busy
	}
	return refuse(code, "%v", refusal)
}

// FormCluster makes the unit a founder. Like all the cluster methods, its errors are *client.Error.
func (d *Daemon) FormCluster(ctx context.Context, r client.ClusterRequest) (client.Membership, error) {
	return d.enterCluster(ctx, uplink.PathClusterForm, r)
}

// JoinCluster admits the unit to a cluster that has formed.
func (d *Daemon) JoinCluster(ctx context.Context, r client.ClusterRequest) (client.Membership, error) {
	return d.enterCluster(ctx, uplink.PathClusterJoin, r)
}

func (d *Daemon) enterCluster(ctx context.Context, path string, r client.ClusterRequest) (none client.Membership, _ error) {
	payload, err := uplink.ClusterRequest{Name: r.Name, Invitation: r.Invitation, ClusterTerms: uplink.ClusterTerms(r.ClusterTerms)}.Payload(path)
	if err != nil {
		return none, clusterRefusal(err)
	}
	s := d.session.Load()
	if s == nil {
		return none, d.whyNoSession()
	}
	// The authority must hear of an earlier leave first, or it would undo this request.
	if err := s.refreshClusters(ctx); err != nil {
		return none, clusterRefusal(err)
	}
	keys, tick, err := s.sealingKeys()
	if err != nil {
		return none, err
	}
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	cfm, _, err := keys.Seal(nil, uplink.CfmPSID, payload, tick, nonce)
	if err != nil {
		return none, clusterRefusal(err)
	}
	return s.afterClusterRequest(ctx, r.Name, s.link.Load().EnterCluster(ctx, path, cfm))
}

// afterClusterRequest returns the membership as a request to the authority has left it.
func (s *session) afterClusterRequest(ctx context.Context, name string, err error) (none client.Membership, _ error) {
	c := &s.clusters
	defer c.uplink.ring() // even a request that failed may have arrived
	if err == nil {       // a refusal is no fault of the connection, and stays out of its status
		err = s.refreshClusters(ctx)
	}
	if err != nil {
		return none, clusterRefusal(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	st, err := c.named(name)
	if err != nil {
		return none, err
	}
	now, usable := s.now()
	return s.describe(st, now.Time, usable), nil
}

// withSeat calls use, under the lock, with the unit's seat in the named cluster.
func (d *Daemon) withSeat(name string, use func(*session, *seat)) (*session, error) {
	s := d.session.Load()
	if s == nil {
		return nil, d.whyNoSession()
	}
	s.clusters.mu.Lock()
	defer s.clusters.mu.Unlock()
	st, err := s.clusters.named(name)
	if err == nil {
		use(s, st)
	}
	return s, err
}

// DissolveCluster casts a founder's vote to end a cluster.
func (d *Daemon) DissolveCluster(ctx context.Context, name string) (client.Membership, error) {
	var key string
	s, err := d.withSeat(name, func(_ *session, st *seat) { key = st.Seat })
	if err != nil {
		return client.Membership{}, err
	}
	return s.afterClusterRequest(ctx, name, s.link.Load().DissolveCluster(ctx, key))
}

// LeaveCluster erases the unit's keys to a cluster, and tells the authority now or later.
func (d *Daemon) LeaveCluster(ctx context.Context, name string) (m client.Membership, _ error) {
	s, err := d.withSeat(name, func(s *session, st *seat) {
		st.Leaving, st.member = true, nil
		m = s.describe(st, time.Time{}, false)
		told := m
		told.Problem = "the unit has left"
		s.tell(st, told)
	})
	if err != nil {
		return m, err
	}
	s.saveClusters()
	defer s.clusters.uplink.ring()
	ctx, cancel := context.WithTimeout(ctx, leavePatience)
	defer cancel()
	if s.refreshClusters(ctx) == nil {
		m.Problem = ""
	}
	return m, nil
}

// abandonSeats ends the memberships of a stopped session whose enrolment is given up.
func (s *session) abandonSeats() {
	c := &s.clusters
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abandoned = slices.Clone(c.seats)
	s.dropSeats(func(*seat) bool { return true }, "the unit has been enrolled anew")
}

// vacateSeats tells the authority of the abandoned seats. It is the last use of the
// old key, so there is no second try.
func (s *session) vacateSeats(ctx context.Context) {
	if len(s.clusters.abandoned) == 0 || s.revoked.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, leavePatience)
	defer cancel()
	err := s.connect(s.settings.Load().Authority)
	defer s.link.Load().Close()
	for _, st := range s.clusters.abandoned {
		if err == nil {
			err = s.link.Load().LeaveCluster(ctx, st.Seat)
		}
		if errors.Is(err, uplink.ErrNotMember) {
			err = nil
		}
	}
	if err != nil && !errors.Is(err, uplink.ErrRevoked) && !errors.Is(err, uplink.ErrUnknownKey) {
		s.log.Warn("cannot leave the old enrolment's clusters; `aad vehicle revoke` frees its seats", "vehicle", text.Safe(s.unit.Name), "error", err)
	}
}

// Clusters asks the authority for all the current clusters.
func (d *Daemon) Clusters(ctx context.Context) ([]client.Cluster, error) {
	s := d.session.Load()
	if s == nil {
		return nil, d.whyNoSession()
	}
	all, err := s.link.Load().Clusters(ctx)
	if err := s.exchanged(ctx, err); err != nil {
		return nil, clusterRefusal(err)
	}
	list := make([]client.Cluster, len(all))
	for i, c := range all {
		list[i] = publicCluster(c)
	}
	return list, nil
}
