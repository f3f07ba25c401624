package server

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/authority/clusters"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// endedShown is how long an ended cluster stays among its members' memberships.
	endedShown = 10 * time.Minute
	// maxCfmAge leaves a vehicle time to fail over.
	maxCfmAge = 2 * time.Minute
	// A vehicle may ask to form or join twenty times at once, and then once in each
	// cfmInterval. That is also how fast it can guess invitation codes.
	cfmInterval = 6 * time.Second
	cfmBurst    = 20 * cfmInterval

	maxCachedDeals = 128 // each about 90 kB with the default terms
)

// clusterDesk serves the routes of clusters.
type clusterDesk struct {
	issuer   *pseudonym.Issuer
	store    *store.Store
	complain func(message string, args ...any)

	cfms    limiter[uint32]
	saved   bell // this process has changed a cluster
	members vehicleSignals

	mu    sync.Mutex
	deals map[dealKey]func() (*cluster.Deal, error)
}

type dealKey struct {
	charter cluster.Charter
	store.Deal
}

func (d *clusterDesk) enter(c *call) ([]byte, error) {
	r, err := d.readCfm(c)
	if err != nil {
		return nil, err
	}
	return nil, d.change(c, func(ch clusters.Change) error { return ch.Enter(c.vehicle, r, c.path == uplink.PathClusterForm) })
}

func (d *clusterDesk) leave(c *call) ([]byte, error) {
	return nil, d.change(c, func(ch clusters.Change) error { return ch.Leave(c.vehicle, c.query.Get("seat")) })
}

func (d *clusterDesk) dissolve(c *call) ([]byte, error) {
	return nil, d.change(c, func(ch clusters.Change) error { return ch.Vote(c.vehicle, c.query.Get("seat")) })
}

// readCfm returns the request that the caller has sealed.
func (d *clusterDesk) readCfm(c *call) (r uplink.ClusterRequest, err error) {
	sealed, reason := d.issuer.Params().Split(c.body)
	if reason != pseudonym.Accepted {
		return r, uplink.ErrBadRequest.Saying("the cfm is not sealed for this fleet (%s)", reason)
	}
	if wait := d.cfms.take(c.vehicle.Number, 1, 1/cfmInterval.Seconds(), cfmBurst); wait > 0 {
		return r, uplink.ErrRateLimited.Saying("this vehicle has asked to form or join too often; try again in %v", cfmInterval).After(wait)
	}
	defer c.pad(time.Now())
	found, err := c.trace(d.issuer, uplink.CfmPSID, c.body)
	if err != nil {
		return r, err
	}
	if found.Verdict != pseudonym.Proven || !found.Intact || found.Vehicle != c.vehicle.Scheme() ||
		c.received.Sub(found.Tick.Time()).Abs() > maxCfmAge+d.issuer.Params().Freshness {
		return r, uplink.ErrBadCfm
	}
	return uplink.ParseClusterRequest(c.path, sealed.Payload)
}

func (d *clusterDesk) change(c *call, change func(clusters.Change) error) error {
	err := d.store.Update(c.ctx, func(tx *store.Tx) error {
		// A revocation since the caller was authenticated would have missed a new seat.
		v, err := tx.ByKey(c.ctx, c.key)
		if err != nil {
			return err
		}
		if !v.Revoked.IsZero() {
			return uplink.ErrRevoked
		}
		return change(clusters.Begin(c.ctx, tx, d.issuer, "vehicle "+v.Name))
	})
	if err == nil {
		d.saved.ring()
	}
	return err
}

// deal computes a deal once for all the members that ask for it.
func (d *clusterDesk) deal(key dealKey) (*cluster.Deal, error) {
	d.mu.Lock()
	get := d.deals[key]
	if get == nil {
		get = sync.OnceValues(func() (*cluster.Deal, error) {
			return clusters.Dealer(d.issuer).Deal(key.charter, key.Number, key.From)
		})
		d.deals = putBounded(d.deals, maxCachedDeals, key, get)
	}
	d.mu.Unlock()
	return get()
}

// liveDeals returns the deals that a seat can still use.
func (d *clusterDesk) liveDeals(ctx context.Context, c store.Cluster, seat store.Seat, now time.Time) ([]store.Deal, error) {
	if len(c.ID) == 0 || !now.Before(c.Ends) {
		return nil, nil
	}
	step := max(clusters.StepAt(d.issuer.Params(), now.Add(-d.issuer.Params().Freshness)), clusters.StepAt(d.issuer.Params(), pseudonym.Tick(seat.Admitted).Time()))
	return store.Collect(d.store.Clusters().DealsFor(ctx, seat.Key, step))
}

func (d *clusterDesk) grant(c *call) ([]byte, error) {
	number, err := c.number("deal", math.MaxUint32)
	if err != nil {
		return nil, err
	}
	seat, err := clusters.OwnSeat(c.ctx, d.store.Clusters(), c.vehicle, c.query.Get("seat"))
	if err != nil {
		return nil, err
	}
	cl, err := d.store.Clusters().Cluster(c.ctx, seat.Cluster)
	if err != nil {
		return nil, err
	}
	deals, err := d.liveDeals(c.ctx, cl, seat, c.received)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(deals, func(d store.Deal) bool { return uint64(d.Number) == number })
	if i < 0 {
		return nil, uplink.ErrNotMember.Saying("this vehicle has no part in deal %d of cluster %q", number, cl.Name)
	}
	charter := cluster.Charter{ID: cluster.ID(cl.ID), Threshold: cl.Threshold, Steps: cl.Steps, First: cl.FirstStep, Step: d.issuer.Params().Step}
	var grant *cluster.Grant
	err = c.compute(func() error {
		deal, err := d.deal(dealKey{charter, deals[i]})
		if err == nil {
			grant, err = deal.Grant(seat.Vehicle, max(seat.Admitted, uint64(d.issuer.Params().StepStart(pseudonym.Step(cl.FirstStep)))))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return grant.MarshalBinary()
}

func (d *clusterDesk) list(c *call) ([]byte, error) {
	list := []uplink.Cluster{}
	for cl, err := range d.store.Clusters().EndingAfter(c.ctx, c.received, uplink.MaxListedClusters) {
		if err != nil {
			return nil, err
		}
		list = append(list, clusters.Describe(cl))
	}
	return json.Marshal(list)
}

func (d *clusterDesk) memberships(c *call) ([]byte, error) {
	var answer uplink.Memberships
	err := c.longPoll(d.members.of(c.vehicle.Number), func(ctx context.Context) (done bool, err error) {
		if answer.Items, err = d.membershipsOf(ctx, c.vehicle.Number); err != nil {
			return false, err
		}
		encoded, err := json.Marshal(answer.Items)
		sum := blake2b.Sum256(encoded)
		answer.Version = hex.EncodeToString(sum[:12])
		return answer.Version != c.query.Get("version"), err
	})
	if err != nil {
		return nil, err
	}
	return json.Marshal(answer)
}

// membershipsOf returns a vehicle's clusters, each name once, and a few that have ended.
func (d *clusterDesk) membershipsOf(ctx context.Context, vehicle uint32) ([]uplink.Membership, error) {
	now := time.Now()
	seats, err := store.Collect(d.store.Clusters().SeatsOf(ctx, vehicle, now.Add(-endedShown)))
	if err != nil {
		return nil, err
	}
	items := []uplink.Membership{}
	for _, seat := range seats[:min(len(seats), 2*uplink.MaxMemberships)] {
		c, err := d.store.Clusters().Cluster(ctx, seat.Cluster)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(items, func(m uplink.Membership) bool { return m.Name == c.Name }) {
			continue
		}
		m := uplink.Membership{Cluster: clusters.Describe(c), Seat: seat.Key, ID: hex.EncodeToString(c.ID), Founder: seat.Admitted == 0, Votes: c.Votes, Dissolved: c.Dissolved}
		deals, err := d.liveDeals(ctx, c, seat, now)
		if err != nil {
			return nil, err
		}
		var notices []cluster.Notice
		for _, deal := range deals {
			m.Deals = append(m.Deals, deal.Number)
			notices = append(notices, clusters.Dealer(d.issuer).Announce(cluster.ID(c.ID), deal.Number, deal.From))
		}
		if c.Dissolved {
			notices = append(notices, clusters.Dealer(d.issuer).Dissolve(cluster.ID(c.ID), clusters.StepAt(d.issuer.Params(), c.Ends)))
		}
		for _, n := range notices {
			encoded, _ := n.MarshalBinary()
			m.Notices = append(m.Notices, encoded)
		}
		items = append(items, m)
	}
	return items, nil
}

// watch wakes the members of the clusters that any process changes. Losing
// the database wakes them all, so that they move to another replica.
func (d *clusterDesk) watch(ctx context.Context, interval time.Duration) {
	const unknown = -1
	seen := int64(unknown)
	every(ctx, interval, workTimeout, d.saved, func(ctx context.Context) {
		latest, err := d.wakeMembers(ctx, seen)
		if err != nil {
			d.complain("cannot watch the clusters", "error", err)
			latest = unknown
		}
		if (seen == unknown) != (latest == unknown) {
			d.members.wakeAll()
		}
		seen = latest
	})
}

// wakeMembers wakes those whose clusters have changed since the count of changes
// was seen, unless that is negative, and returns the count now.
func (d *clusterDesk) wakeMembers(ctx context.Context, seen int64) (int64, error) {
	latest, err := d.store.Clusters().ClusterChanges(ctx)
	if err != nil || seen < 0 || latest == seen {
		return latest, err
	}
	seats, err := store.Collect(d.store.Clusters().SeatsChanged(ctx, seen))
	for _, seat := range seats {
		d.members.of(seat.Vehicle).wake()
	}
	return latest, err
}
