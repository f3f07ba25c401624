package authority

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"math"
	"math/big"
	"time"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// formingTime is how long a cluster's first founder waits for the others.
	formingTime = 10 * time.Minute
	// noticeTime is the least warning of a new deal or of dissolution: enough for
	// members to fetch the deal and have its first token ready.
	noticeTime = 2 * time.Second
	// maxCfmAge leaves a vehicle time to fail over.
	maxCfmAge = 2 * time.Minute
	// maxStays bounds the deals that one vehicle can force by leaving and joining.
	maxStays = 8
	// A vehicle may ask to form or join twenty times at once, and then once in each
	// cfmInterval. That is also how fast it can guess invitation codes.
	cfmInterval = 6 * time.Second
	cfmBurst    = 20 * cfmInterval
)

func (s *Service) formCluster(c *call) ([]byte, error) {
	return nil, s.enter(c, uplink.PathClusterForm)
}
func (s *Service) joinCluster(c *call) ([]byte, error) {
	return nil, s.enter(c, uplink.PathClusterJoin)
}

// readCfm returns the request that the caller has sealed.
func (s *Service) readCfm(c *call, path string) (r uplink.ClusterRequest, err error) {
	sealed, reason := s.params.Split(c.body)
	if reason != pseudonym.Accepted {
		return r, uplink.ErrBadRequest.Saying("the cfm is not sealed for this fleet (%s)", reason)
	}
	if wait := s.clusters.cfms.take(c.vehicle.Number, 1, 1/cfmInterval.Seconds(), cfmBurst); wait > 0 {
		return r, uplink.ErrRateLimited.Saying("this vehicle has asked to form or join too often; try again in %v", cfmInterval).After(wait)
	}
	var found pseudonym.Finding
	if err := s.compute(c, func() (err error) { found, err = s.trace(c.ctx, uplink.CfmPSID, c.body); return }); err != nil {
		return r, err
	}
	if found.Verdict != pseudonym.Proven || !found.Intact || found.Vehicle != scheme(c.vehicle) ||
		c.received.Sub(sealed.Tick.Time()).Abs() > maxCfmAge+s.params.Freshness {
		return r, uplink.ErrBadCfm
	}
	return uplink.ParseClusterRequest(path, sealed.Payload)
}

func (s *Service) enter(c *call, path string) error {
	r, err := s.readCfm(c, path)
	if err != nil {
		return err
	}
	return s.changeClusters(c, func(ch clusterChange) error {
		cl, err := ch.ClusterByName(c.ctx, r.Name)
		unknown := errors.Is(err, store.ErrNotFound)
		switch {
		case err != nil && !unknown:
			return err
		case path == uplink.PathClusterForm && (unknown || !ch.now.Before(cl.Ends)):
			if cl, err = ch.propose(r); err != nil {
				return err
			}
		case unknown:
			return uplink.ErrClusterUnknown.Saying("there is no cluster named %q; `obud cluster list --all` shows those that exist", r.Name)
		case cl.Dissolved || !ch.now.Add(pseudonym.TickLength).Before(cl.Ends):
			return endedError(cl, ch.now)
		case path == uplink.PathClusterJoin && len(cl.ID) == 0:
			return uplink.ErrClusterForming.Saying("cluster %q has %d of its %d founders; become one with `obud cluster form`, or join once it has formed",
				cl.Name, cl.Members, cl.Founders)
		}
		return ch.seat(cl, r, c.vehicle)
	})
}

func endedError(c store.Cluster, now time.Time) error {
	how := "ended at"
	switch {
	case len(c.ID) == 0:
		how = "never formed, and was given up at"
	case now.Before(c.Ends):
		how = "takes no more members, for it ends at"
	}
	return uplink.ErrClusterEnded.Saying("cluster %q %s %s; after its end, `obud cluster form` starts another of that name", c.Name, how, c.Ends.Format(time.RFC3339))
}

func (s *Service) leaveCluster(c *call) ([]byte, error) {
	return nil, s.changeClusters(c, func(ch clusterChange) error {
		seat, err := ownSeat(c, ch.Reader)
		if err != nil || seat.Gone {
			return err
		}
		return ch.vacate(seat, c.vehicle, "left")
	})
}

func (s *Service) dissolveCluster(c *call) ([]byte, error) {
	return nil, s.changeClusters(c, func(ch clusterChange) error {
		seat, err := ownSeat(c, ch.Reader)
		if err != nil {
			return err
		}
		cl, err := ch.Cluster(c.ctx, seat.Cluster)
		switch {
		case err != nil:
			return err
		case seat.Gone:
			return uplink.ErrNotMember
		case seat.Voted:
			return nil
		case !ch.now.Before(cl.Ends):
			return endedError(cl, ch.now)
		case len(cl.ID) == 0:
			return uplink.ErrClusterForming.Saying("cluster %q has not formed; withdraw with `obud cluster leave`", cl.Name)
		case !seat.Founder:
			return uplink.ErrNotFounder.Saying("only the founders of %q can vote to dissolve it; to go, use `obud cluster leave`", cl.Name)
		}
		seat.Voted = true
		return ch.settle(seat, c.vehicle, "voted to dissolve")
	})
}

// ownSeat returns the seat that a request names, if it is the caller's.
func ownSeat(c *call, r store.Reader) (store.Seat, error) {
	key := c.query.Get("seat")
	if !text.Printable(key) { // PostgreSQL would call it an error
		return store.Seat{}, uplink.ErrNotMember
	}
	seat, err := r.Seat(c.ctx, c.vehicle.Number, key)
	if errors.Is(err, store.ErrNotFound) {
		return seat, uplink.ErrNotMember
	}
	return seat, err
}

// leaveAllClusters is a revocation hook.
func (s *Service) leaveAllClusters(ctx context.Context, tx *store.Tx, v store.Vehicle) error {
	ch := clusterChange{tx, s, ctx, time.Now(), s.options.Operator}
	seats, err := store.Collect(tx.SeatsOf(ctx, v.Number, time.Time{}))
	for _, seat := range seats {
		if err := ch.vacate(seat, v, "was revoked"); err != nil {
			return err
		}
	}
	return err
}

// dissolveAllClusters follows a restore, which may have forgotten that a member left.
func dissolveAllClusters(ctx context.Context, tx *store.Tx, params pseudonym.Params) error {
	now := time.Now()
	clusters, err := store.Collect(tx.Clusters(ctx, now, math.MaxInt32))
	for _, c := range clusters {
		c.Ends, c.Dissolved = stepStart(params, stepAt(params, now)), len(c.ID) > 0
		if err := tx.SaveCluster(ctx, &c); err != nil {
			return err
		}
	}
	return err
}

// clusterChange is a transaction on clusters.
type clusterChange struct {
	*store.Tx
	s     *Service
	ctx   context.Context
	now   time.Time
	actor string
}

func (s *Service) changeClusters(c *call, change func(clusterChange) error) error {
	err := s.store.Update(c.ctx, func(tx *store.Tx) error {
		// A revocation since the caller was authenticated would have missed a new seat.
		v, err := tx.ByKey(c.ctx, c.key)
		if err != nil {
			return err
		}
		if !v.Revoked.IsZero() {
			return uplink.ErrRevoked
		}
		return change(clusterChange{tx, s, c.ctx, time.Now(), "vehicle " + v.Name})
	})
	if err == nil {
		s.clusters.saved.wake()
	}
	return err
}

func (ch clusterChange) save(c *store.Cluster, v store.Vehicle, what string) error {
	if err := ch.SaveCluster(ch.ctx, c); err != nil {
		return err
	}
	return ch.Audit(ch.ctx, event(store.ClusterChanged, v, ch.actor, c.Name+": "+what))
}

func (s *Service) invitationHash(r uplink.ClusterRequest) []byte {
	if r.Invitation == "" {
		return nil
	}
	key := s.issuer.Secret("cluster invitation")
	sum := blake2b.Sum256(append(key[:], r.Name+"\x00"+r.Invitation...))
	return sum[:]
}

func (ch clusterChange) propose(r uplink.ClusterRequest) (store.Cluster, error) {
	terms, err := r.WithDefaults()
	if err != nil {
		return store.Cluster{}, err
	}
	c := store.Cluster{
		Name: r.Name, Founders: terms.Founders, Threshold: terms.Threshold, Steps: terms.Steps, MaxMembers: terms.MaxMembers,
		Invitation: ch.s.invitationHash(r), Ends: ch.now.Add(formingTime),
	}
	err = ch.SaveCluster(ch.ctx, &c)
	return c, err
}

// agrees checks what a request expects of a cluster against what it is.
func (s *Service) agrees(c store.Cluster, r uplink.ClusterRequest) error {
	switch {
	case subtle.ConstantTimeCompare(c.Invitation, s.invitationHash(r)) == 1:
	case len(c.Invitation) == 0:
		return uplink.ErrWrongInvitation.Saying("cluster %q has no invitation code, so any vehicle can join it; leave the code out, or form a cluster of another name", c.Name)
	case r.Invitation == "":
		return uplink.ErrWrongInvitation.Saying("cluster %q needs an invitation code; ask a founder, and give it with --invitation", c.Name)
	default:
		return uplink.ErrWrongInvitation.Saying("the invitation code for cluster %q is wrong; ask a founder for it", c.Name)
	}
	for _, term := range [][2]int{{r.Founders, c.Founders}, {r.Threshold, c.Threshold}, {r.Steps, c.Steps}, {r.MaxMembers, c.MaxMembers}} {
		if term[0] != 0 && term[0] != term[1] {
			return uplink.ErrClusterTerms.Saying("cluster %q has %d founders, threshold %d, %d steps and at most %d members; ask for those terms, or for none",
				c.Name, c.Founders, c.Threshold, c.Steps, c.MaxMembers)
		}
	}
	return nil
}

// seat admits v, and forms the cluster if v is the last founder that it waits for.
func (ch clusterChange) seat(c store.Cluster, r uplink.ClusterRequest, v store.Vehicle) error {
	if err := ch.s.agrees(c, r); err != nil {
		return err
	}
	seats, err := store.Collect(ch.SeatsIn(ch.ctx, c.Number))
	if err != nil {
		return err
	}
	var present []store.Seat
	stays := 0
	for _, seat := range seats {
		switch {
		case seat.Vehicle == v.Number && !seat.Gone:
			return nil
		case seat.Vehicle == v.Number:
			stays++
		case !seat.Gone:
			present = append(present, seat)
		}
	}
	elsewhere, err := store.Collect(ch.SeatsOf(ch.ctx, v.Number, ch.now))
	switch {
	case err != nil:
		return err
	case len(elsewhere) >= uplink.MaxMemberships:
		return uplink.ErrClusterLimit.Saying("this vehicle is in %d clusters, which is the limit; leave one first", len(elsewhere))
	case stays >= maxStays:
		return uplink.ErrClusterLimit.Saying("this vehicle has left cluster %q %d times, and cannot enter it again", c.Name, stays)
	case len(present) >= c.MaxMembers:
		return uplink.ErrClusterFull.Saying("cluster %q is full: it has its limit of %d members", c.Name, c.MaxMembers)
	}

	seat, what := store.Seat{Key: rand.Text(), Cluster: c.Number, Vehicle: v.Number, Name: v.Name}, "asked to form it"
	if len(c.ID) > 0 {
		seat.Admitted, what = uint64(pseudonym.TickAt(ch.now))+1, "joined"
	}
	if err := ch.SaveSeat(ch.ctx, seat); err != nil {
		return err
	}
	if present = append(present, seat); len(c.ID) == 0 && len(present) == c.Founders {
		if err := ch.form(&c, present); err != nil {
			return err
		}
		what = "formed it, as its last founder"
	}
	return ch.save(&c, v, what)
}

func (ch clusterChange) form(c *store.Cluster, founders []store.Seat) error {
	// A tid is its locator encrypted under the period, and never leaves the issuer.
	sum := new(big.Int)
	for _, seat := range founders {
		v, err := ch.ByName(ch.ctx, seat.Name)
		if err != nil {
			return err
		}
		sum.Add(sum, new(big.Int).SetBytes(v.Locator))
		seat.Founder = true
		if err := ch.SaveSeat(ch.ctx, seat); err != nil {
			return err
		}
	}
	c.FirstStep = stepAt(ch.s.params, ch.now)
	id := cluster.NewID(ch.s.dealer().StepSecret(c.FirstStep), sum.Bytes(), c.Name)
	c.ID, c.Ends = id[:], stepStart(ch.s.params, c.FirstStep+uint64(c.Steps))
	return ch.AddDeal(ch.ctx, c.Number, store.Deal{From: c.FirstStep})
}

func (ch clusterChange) vacate(seat store.Seat, v store.Vehicle, what string) error {
	seat.Gone = true
	return ch.settle(seat, v, what)
}

// settle stores a seat that has gone or voted, and deals anew or ends the cluster.
func (ch clusterChange) settle(seat store.Seat, v store.Vehicle, what string) error {
	if err := ch.SaveSeat(ch.ctx, seat); err != nil {
		return err
	}
	c, err := ch.Cluster(ch.ctx, seat.Cluster)
	if err != nil {
		return err
	}
	if len(c.ID) == 0 {
		if c.Members == 0 && ch.now.Before(c.Ends) {
			c.Ends = ch.now
		}
		return ch.save(&c, v, what)
	}
	last, err := ch.LastDeal(ch.ctx, c.Number)
	if err != nil {
		return err
	}
	// Never before the last deal, even if another replica's clock is ahead.
	from := max(stepAt(ch.s.params, ch.now.Add(noticeTime))+1, last.From)
	start := stepStart(ch.s.params, from)
	switch {
	case !start.Before(c.Ends):
	case c.Votes >= c.Founders:
		c.Ends, c.Dissolved = start, true
		what += "; dissolved from " + start.Format(time.RFC3339)
	case seat.Gone:
		if err := ch.AddDeal(ch.ctx, c.Number, store.Deal{Number: last.Number + 1, From: from}); err != nil {
			return err
		}
		what += fmt.Sprintf("; deal %d from %s", last.Number+1, start.Format(time.RFC3339))
	}
	return ch.save(&c, v, what)
}

func stepAt(p pseudonym.Params, t time.Time) uint64 { return uint64(p.StepOf(pseudonym.TickAt(t))) }

func stepStart(p pseudonym.Params, step uint64) time.Time {
	return p.StepStart(pseudonym.Step(step)).Time().UTC()
}
