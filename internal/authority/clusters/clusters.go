// Package clusters holds the authority's rules for entering, leaving and ending a
// cluster. Vehicles' requests, revocations and restores all change clusters through it.
package clusters

import (
	"cmp"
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
	// maxStays bounds the deals that one vehicle can force by leaving and joining.
	maxStays = 8
	// EndedKept is how long an ended cluster stays in the database.
	EndedKept = 24 * time.Hour
)

// A Change is one actor's changes to clusters, within a transaction.
type Change struct {
	db     store.ClusterTx
	tx     *store.Tx
	issuer *pseudonym.Issuer
	ctx    context.Context
	now    time.Time
	actor  string
}

// Begin starts a Change. The audit log names the actor.
func Begin(ctx context.Context, tx *store.Tx, issuer *pseudonym.Issuer, actor string) Change {
	return Change{tx.Clusters(), tx, issuer, ctx, time.Now(), actor}
}

// Enter seats v in the cluster that r names. With form, it starts one if there is none.
func (ch Change) Enter(v store.Vehicle, r uplink.ClusterRequest, form bool) error {
	cl, err := ch.db.ClusterByName(ch.ctx, r.Name)
	unknown := errors.Is(err, store.ErrNotFound)
	switch {
	case err != nil && !unknown:
		return err
	case form && (unknown || !ch.now.Before(cl.Ends)):
		if cl, err = ch.propose(r); err != nil {
			return err
		}
	case unknown:
		near, _ := Suggest(ch.ctx, ch.db.ClusterReader, r.Name) // the refusal stands without it
		return uplink.ErrClusterUnknown.Saying("there is no cluster named %q%s", r.Name, cmp.Or(near, "; `obud cluster list --all` shows those that exist"))
	case cl.Dissolved || !ch.now.Add(pseudonym.TickLength).Before(cl.Ends):
		return endedError(cl, ch.now)
	case !form && len(cl.ID) == 0:
		return uplink.ErrClusterForming.Saying("cluster %q has %d of its %d founders; become one with `obud cluster form`, or join once it has formed",
			cl.Name, cl.Members, cl.Founders)
	}
	return ch.seat(cl, r, v)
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

// Leave gives up one of v's seats.
func (ch Change) Leave(v store.Vehicle, key string) error {
	seat, err := OwnSeat(ch.ctx, ch.db.ClusterReader, v, key)
	if err != nil || seat.Gone {
		return err
	}
	return ch.vacate(seat, v, "left")
}

// Vote records a founder's vote to dissolve the cluster.
func (ch Change) Vote(v store.Vehicle, key string) error {
	seat, err := OwnSeat(ch.ctx, ch.db.ClusterReader, v, key)
	if err != nil {
		return err
	}
	cl, err := ch.db.Cluster(ch.ctx, seat.Cluster)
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
	return ch.settle(seat, v, "voted to dissolve")
}

// OwnSeat returns the seat with a key, if it is v's.
func OwnSeat(ctx context.Context, r store.ClusterReader, v store.Vehicle, key string) (store.Seat, error) {
	if !text.Printable(key) { // PostgreSQL would call it an error
		return store.Seat{}, uplink.ErrNotMember
	}
	seat, err := r.Seat(ctx, v.Number, key)
	if errors.Is(err, store.ErrNotFound) {
		return seat, uplink.ErrNotMember
	}
	return seat, err
}

// LeaveAll gives up every seat of a vehicle that is being revoked. why goes into the audit log.
func (ch Change) LeaveAll(v store.Vehicle, why string) error {
	seats, err := store.Collect(ch.db.SeatsOf(ch.ctx, v.Number, time.Time{}))
	for _, seat := range seats {
		if err := ch.vacate(seat, v, why); err != nil {
			return err
		}
	}
	return err
}

// DissolveAll follows a restore, which may have forgotten that a member left.
func (ch Change) DissolveAll() error {
	params := ch.issuer.Params()
	clusters, err := store.Collect(ch.db.EndingAfter(ch.ctx, ch.now, math.MaxInt32))
	for _, c := range clusters {
		c.Ends, c.Dissolved = stepStart(params, StepAt(params, ch.now)), len(c.ID) > 0
		if err := ch.db.SaveCluster(ch.ctx, &c); err != nil {
			return err
		}
	}
	return err
}

func (ch Change) save(c *store.Cluster, v store.Vehicle, what string) error {
	if err := ch.db.SaveCluster(ch.ctx, c); err != nil {
		return err
	}
	return ch.tx.Audit(ch.ctx, v.Event(store.ClusterChanged, ch.actor, c.Name+": "+what))
}

func (ch Change) invitationHash(r uplink.ClusterRequest) []byte {
	if r.Invitation == "" {
		return nil
	}
	key := ch.issuer.Secret("cluster invitation")
	sum := blake2b.Sum256(append(key[:], r.Name+"\x00"+r.Invitation...))
	return sum[:]
}

func (ch Change) propose(r uplink.ClusterRequest) (store.Cluster, error) {
	terms, err := r.WithDefaults()
	if err != nil {
		return store.Cluster{}, err
	}
	c := store.Cluster{
		Name: r.Name, Founders: terms.Founders, Threshold: terms.Threshold, Steps: terms.Steps, MaxMembers: terms.MaxMembers,
		Invitation: ch.invitationHash(r), Ends: ch.now.Add(formingTime),
	}
	err = ch.db.SaveCluster(ch.ctx, &c)
	return c, err
}

// agrees checks what a request expects of a cluster against what it is.
func (ch Change) agrees(c store.Cluster, r uplink.ClusterRequest) error {
	switch {
	case subtle.ConstantTimeCompare(c.Invitation, ch.invitationHash(r)) == 1:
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
func (ch Change) seat(c store.Cluster, r uplink.ClusterRequest, v store.Vehicle) error {
	if err := ch.agrees(c, r); err != nil {
		return err
	}
	seats, err := store.Collect(ch.db.SeatsIn(ch.ctx, c.Number))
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
	elsewhere, err := store.Collect(ch.db.SeatsOf(ch.ctx, v.Number, ch.now))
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
	if err := ch.db.SaveSeat(ch.ctx, seat); err != nil {
		return err
	}
	present = append(present, seat)
	if len(c.ID) == 0 && len(present) == c.Founders {
		if err := ch.form(&c, present); err != nil {
			return err
		}
		what = "formed it, as its last founder"
	}
	return ch.save(&c, v, what)
}

func (ch Change) form(c *store.Cluster, founders []store.Seat) error {
	// The id sums the founders' locators in place of their tids, which never leave the issuer.
	sum := new(big.Int)
	for _, seat := range founders {
		v, err := ch.tx.ByName(ch.ctx, seat.Name)
		if err != nil {
			return err
		}
		sum.Add(sum, new(big.Int).SetBytes(v.Locator))
		seat.Founder = true
		if err := ch.db.SaveSeat(ch.ctx, seat); err != nil {
			return err
		}
	}
	c.FirstStep = StepAt(ch.issuer.Params(), ch.now)
	id := cluster.NewID(Dealer(ch.issuer).StepSecret(c.FirstStep), sum.Bytes(), c.Name)
	c.ID, c.Ends = id[:], stepStart(ch.issuer.Params(), c.FirstStep+uint64(c.Steps))
	return ch.db.AddDeal(ch.ctx, c.Number, store.Deal{From: c.FirstStep})
}

func (ch Change) vacate(seat store.Seat, v store.Vehicle, what string) error {
	seat.Gone = true
	return ch.settle(seat, v, what)
}

// settle stores a seat that has gone or voted, and deals anew or ends the cluster.
func (ch Change) settle(seat store.Seat, v store.Vehicle, what string) error {
	if err := ch.db.SaveSeat(ch.ctx, seat); err != nil {
		return err
	}
	c, err := ch.db.Cluster(ch.ctx, seat.Cluster)
	if err != nil {
		return err
	}
	if len(c.ID) == 0 {
		if c.Members == 0 && ch.now.Before(c.Ends) {
			c.Ends = ch.now
		}
		return ch.save(&c, v, what)
	}
	last, err := ch.db.LastDeal(ch.ctx, c.Number)
	if err != nil {
		return err
	}
	from := ch.nextChange(last)
	start := stepStart(ch.issuer.Params(), from)
	switch {
	case !start.Before(c.Ends):
	case c.Votes >= c.Founders:
		c.Ends, c.Dissolved = start, true
		what += "; dissolved from " + start.Format(time.RFC3339)
	case seat.Gone:
		if err := ch.db.AddDeal(ch.ctx, c.Number, store.Deal{Number: last.Number + 1, From: from}); err != nil {
			return err
		}
		what += fmt.Sprintf("; deal %d from %s", last.Number+1, start.Format(time.RFC3339))
	}
	return ch.save(&c, v, what)
}

// StepAt returns the step that a time falls in.
func StepAt(p pseudonym.Params, t time.Time) uint64 { return uint64(p.StepOf(pseudonym.TickAt(t))) }

func stepStart(p pseudonym.Params, step uint64) time.Time {
	return p.StepStart(pseudonym.Step(step)).Time().UTC()
}

// Dealer returns the dealer of the issuer's clusters.
func Dealer(issuer *pseudonym.Issuer) cluster.Dealer {
	return cluster.Dealer{
		Secret:     issuer.Secret("cluster dealer"),
		SigningKey: issuer.SigningKey(),
		StepSecret: func(step uint64) [32]byte { return issuer.StepSecret(pseudonym.Step(step)) },
	}
}

// Describe returns what any vehicle may know of a cluster.
func Describe(c store.Cluster) uplink.Cluster {
	return uplink.Cluster{
		Name: c.Name, Formed: len(c.ID) > 0, Members: c.Members, Invitation: len(c.Invitation) > 0, Ends: c.Ends,
		ClusterTerms: uplink.ClusterTerms{Founders: c.Founders, Threshold: c.Threshold, Steps: c.Steps, MaxMembers: c.MaxMembers},
	}
}
