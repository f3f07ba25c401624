package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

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

// Memberships describes the unit's clusters. It does not wait for the authority.
func (d *Daemon) Memberships() []client.Membership {
	if s := d.session.Load(); s != nil {
		return s.clusters.memberships()
	}
	return []client.Membership{}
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
	return s.clusters.enter(ctx, path, r.Name, payload)
}

func (c *clusters) enter(ctx context.Context, path, name string, payload []byte) (none client.Membership, _ error) {
	// The authority must hear of an earlier leave first, or it would undo this request.
	if err := c.refresh(ctx); err != nil {
		return none, clusterRefusal(err)
	}
	keys, tick, err := c.sender.sealingKeys()
	if err != nil {
		return none, err
	}
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	cfm, _, err := keys.Seal(nil, uplink.CfmPSID, payload, tick, nonce)
	if err != nil {
		return none, clusterRefusal(err)
	}
	return c.afterRequest(ctx, name, c.uplink.client().EnterCluster(ctx, path, cfm))
}

// afterRequest returns the membership as a request to the authority has left it.
func (c *clusters) afterRequest(ctx context.Context, name string, err error) (none client.Membership, _ error) {
	defer c.wake.ring() // even a request that failed may have arrived
	if err == nil {     // a refusal is no fault of the connection, and stays out of its status
		err = c.refresh(ctx)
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
	now, usable := c.clock.usableNow()
	return c.describe(st, now.Time, usable), nil
}

// withSeat calls use, under the lock, with the unit's seat in the named cluster.
func (d *Daemon) withSeat(name string, use func(*clusters, *seat)) (*clusters, error) {
	s := d.session.Load()
	if s == nil {
		return nil, d.whyNoSession()
	}
	c := s.clusters
	c.mu.Lock()
	defer c.mu.Unlock()
	st, err := c.named(name)
	if err == nil {
		use(c, st)
	}
	return c, err
}

// DissolveCluster casts a founder's vote to end a cluster.
func (d *Daemon) DissolveCluster(ctx context.Context, name string) (client.Membership, error) {
	var key string
	c, err := d.withSeat(name, func(_ *clusters, st *seat) { key = st.Seat })
	if err != nil {
		return client.Membership{}, err
	}
	return c.afterRequest(ctx, name, c.uplink.client().DissolveCluster(ctx, key))
}

// LeaveCluster erases the unit's keys to a cluster, and tells the authority now or later.
func (d *Daemon) LeaveCluster(ctx context.Context, name string) (m client.Membership, _ error) {
	c, err := d.withSeat(name, func(c *clusters, st *seat) {
		st.Leaving, st.member = true, nil
		m = c.describe(st, time.Time{}, false)
		told := m
		told.Problem = "the unit has left"
		c.tell(st, told)
	})
	if err != nil {
		return m, err
	}
	c.save()
	defer c.wake.ring()
	ctx, cancel := context.WithTimeout(ctx, leavePatience)
	defer cancel()
	if c.refresh(ctx) == nil {
		m.Problem = ""
	}
	return m, nil
}

// Clusters asks the authority for all the current clusters.
func (d *Daemon) Clusters(ctx context.Context) ([]client.Cluster, error) {
	s := d.session.Load()
	if s == nil {
		return nil, d.whyNoSession()
	}
	all, err := s.uplink.client().Clusters(ctx)
	if err := s.uplink.exchanged(ctx, err); err != nil {
		return nil, clusterRefusal(err)
	}
	list := make([]client.Cluster, len(all))
	for i, c := range all {
		list[i] = publicCluster(c)
	}
	return list, nil
}

// abandonSeats ends the memberships of a stopped session whose enrolment is given up.
func (c *clusters) abandonSeats() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abandoned = slices.Clone(c.seats)
	c.dropSeats(func(*seat) bool { return true }, "the unit has been enrolled anew")
}

// vacateSeats tells the authority of the abandoned seats. It is the last use of the
// old key, so there is no second try.
func (c *clusters) vacateSeats(ctx context.Context, addresses []string) {
	if len(c.abandoned) == 0 || c.uplink.revoked.known() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, enrolPatience)
	defer cancel()
	err := c.uplink.connect(addresses)
	defer c.uplink.client().Close()
	for _, st := range c.abandoned {
		if err == nil {
			err = c.uplink.client().LeaveCluster(ctx, st.Seat)
		}
		if errors.Is(err, uplink.ErrNotMember) {
			err = nil
		}
	}
	if err != nil && !errors.Is(err, uplink.ErrRevoked) && !errors.Is(err, uplink.ErrUnknownKey) {
		c.log.Warn("cannot leave the old enrolment's clusters; `aad vehicle revoke` frees its seats", "vehicle", text.Safe(c.unit.Name), "error", err)
	}
}
