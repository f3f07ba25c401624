package server

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"math"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// periodsPerRequest is how many periods' credentials cost as much of a vehicle's
// rate as one more request.
const periodsPerRequest = 32

// provisioner enrols vehicles, and gives them their keys.
type provisioner struct {
	issuer  *pseudonym.Issuer
	store   *store.Store
	log     hclog.Logger
	issued  prometheus.Counter
	repeats limiter[uint32] // audit lines, by vehicle number
}

func (p *provisioner) enroll(c *call) ([]byte, error) {
	if len(c.body) != len(uplink.Secret{}) {
		return nil, uplink.ErrBadRequest.Saying("an enrolment token's secret has %d bytes", len(uplink.Secret{}))
	}
	// Judged first outside the transaction, so that only a good token takes the lock.
	v, err := judgeToken(c, p.store.Reader)
	switch {
	case errors.Is(err, uplink.ErrTokenUsed):
		p.auditRepeat(c, v, "refused: the enrolment token is spent, and was offered with key ")
	case err == nil && v.Key != nil:
		p.auditRepeat(c, v, "repeated with key ")
	case err == nil:
		err = p.store.Update(c.ctx, func(tx *store.Tx) (err error) {
			if v, err = judgeToken(c, tx.Reader); err != nil || v.Key != nil {
				return err
			}
			v.Key, v.Enrolled = c.key, time.Now()
			if err := tx.Enrol(c.ctx, v); err != nil {
				return err
			}
			return tx.Audit(c.ctx, v.Event(store.Enrolled, "vehicle "+v.Name, "key "+store.Fingerprint(c.key)))
		})
		if err == nil {
			p.log.Info("vehicle enrolled", "vehicle", v.Name, "generation", v.Generation)
		}
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(uplink.Enrolment{Name: v.Name, Generation: v.Generation})
}

// auditRepeat records another use of a spent enrolment token. These lines are never
// removed, so past the first 24 a vehicle gets one an hour. The request is answered
// even if the line cannot be written.
func (p *provisioner) auditRepeat(c *call, v store.Vehicle, what string) {
	if p.repeats.take(v.Number, 1, 1/time.Hour.Seconds(), 24*time.Hour) > 0 {
		return
	}
	detail := what + store.Fingerprint(c.key) + " from " + c.address()
	p.log.Warn("an enrolment token was used again", "vehicle", v.Name, "outcome", detail)
	err := p.store.Update(c.ctx, func(tx *store.Tx) error { return tx.Audit(c.ctx, v.Event(store.Reenrolled, "vehicle "+v.Name, detail)) })
	if err != nil {
		p.log.Error("cannot write to the audit log", "error", err)
	}
}

// judgeToken returns the vehicle that the caller may enrol as, or already has.
func judgeToken(c *call, db store.Reader) (store.Vehicle, error) {
	token := store.TokenHash(sha256.Sum256(c.body))
	v, err := db.ByKey(c.ctx, c.key)
	switch {
	case errors.Is(err, store.ErrNotFound):
	case err != nil:
		return v, err
	case !v.Revoked.IsZero():
		return v, uplink.ErrRevoked.Saying("this unit's key is revoked; it needs a new key, and a new enrolment token from `aad vehicle rejoin`")
	case v.Token == token:
		return v, nil
	default:
		return v, uplink.ErrKeyInUse
	}
	v, err = db.ByToken(c.ctx, token)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return v, uplink.ErrTokenUnknown
	case err != nil:
		return v, err
	case v.Key != nil && !v.Key.Equal(c.key):
		return v, uplink.ErrTokenUsed
	case !v.Revoked.IsZero():
		return v, uplink.ErrRevoked
	case v.Key == nil && !c.received.Before(v.TokenExpires):
		return v, uplink.ErrTokenExpired
	}
	return v, nil
}

func (p *provisioner) identity(c *call) ([]byte, error) {
	id, err := p.issuer.Identity(c.vehicle.Scheme())
	if err != nil {
		return nil, err
	}
	return id.MarshalBinary()
}

func timestamps(c *call) ([]byte, error) {
	// By the monotonic clock, so that a step of the system's cannot fall between the two.
	return uplink.Timestamps{Receive: c.received, Send: c.received.Add(time.Since(c.received))}.MarshalBinary()
}

func (p *provisioner) credentials(c *call) ([]byte, error) {
	from, err := c.number("from", math.MaxInt64)
	if err != nil {
		return nil, err
	}
	count, err := c.number("count", uplink.MaxCredentials)
	if err != nil {
		return nil, err
	}
	oldest, horizon := p.issuer.Params().Live(pseudonym.TickAt(time.Now()))
	first := max(pseudonym.Period(from), oldest)
	page := uplink.Credentials{First: uint64(first), Horizon: uint64(horizon)}
	if first > horizon || count == 0 {
		return page.MarshalBinary()
	}
	n := min(int(count), int(horizon-first)+1)
	if err := c.charge(n / periodsPerRequest); err != nil {
		return nil, err
	}
	err = c.compute(func() (err error) { page.Items, err = p.issue(c.vehicle, first, n); return })
	if err != nil {
		return nil, err
	}
	// A revocation must cover every period given out. If the record read during
	// authentication already reaches last, there is nothing to write.
	last, given := page.First+uint64(len(page.Items))-1, c.vehicle.ProvisionedUntil
	if !given.Valid || given.V < last {
		if err := p.store.Provision(c.ctx, c.vehicle, last); err != nil {
			return nil, err
		}
	}
	p.issued.Add(float64(len(page.Items)))
	return page.MarshalBinary()
}

// issue returns count periods' credentials, or as many as fit in an answer.
func (p *provisioner) issue(v store.Vehicle, first pseudonym.Period, count int) ([][]byte, error) {
	credentials, err := p.issuer.Credentials(v.Scheme(), first, count)
	if err != nil {
		return nil, err
	}
	var items [][]byte
	room := uplink.PageRoom
	for _, credential := range credentials {
		item, err := credential.MarshalBinary()
		if err != nil {
			return nil, err
		}
		room -= len(item)
		if room < 0 {
			break
		}
		items = append(items, item)
	}
	return items, nil
}
