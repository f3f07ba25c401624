package cluster

import (
	"cmp"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/format/fields"
)

// maxDeals is how many deals a member keeps. It needs those that are over only to
// tell members who still use them.
const maxDeals = 8

// ErrNoToken is returned by [Member.Seal]; [Member.Status] says what is awaited.
var ErrNoToken = errors.New("cluster: no cluster token")

// Config is what a [Member] needs from the vehicle.
type Config struct {
	// Authority verifies notices.
	Authority ed25519.PublicKey
	// Freshness is how far from now the tick of a received frame can be.
	Freshness time.Duration
	// StepSecret gives the secret derived from a step's t, if the vehicle holds it.
	StepSecret func(step uint64) ([32]byte, bool)
	// Jitter spreads the members' frames in time. No key depends on it.
	Jitter rand.Source
}

// Member is one vehicle's state in one cluster. Times are the V2V clock's. It is
// not safe for concurrent use.
type Member struct {
	config  Config
	jitter  *rand.Rand
	charter Charter
	deals   []*holding // by number
	ending  *Notice    // of dissolution
	now     time.Time  // at the last Poll or Receive
}

// NewMember returns a member that holds its first grant.
func NewMember(config Config, g *Grant) (*Member, error) {
	if len(config.Authority) != ed25519.PublicKeySize || config.StepSecret == nil || config.Jitter == nil {
		return nil, errors.New("cluster: Config needs Authority, StepSecret and Jitter")
	}
	m := &Member{config: config, jitter: rand.New(config.Jitter), charter: g.charter}
	if err := m.Install(g); err != nil {
		return nil, err
	}
	return m, nil
}

// Install adds the grant of another deal. One that is held already is ignored.
func (m *Member) Install(g *Grant) error {
	if g.charter != m.charter {
		return errors.New("cluster: the grant is for another cluster")
	}
	if _, err := m.Notify(g.notice); err != nil {
		return err
	}
	i, held := slices.BinarySearchFunc(m.deals, g.notice.number, func(h *holding, number uint32) int {
		return cmp.Compare(h.notice.number, number)
	})
	if held {
		return nil
	}
	h := newHolding(g)
	for _, later := range m.deals[i:] {
		h.endAt(&later.notice)
		h.endAt(later.until)
	}
	h.endAt(m.ending)
	m.deals = slices.Insert(m.deals, i, h)
	if len(m.deals) > maxDeals {
		// A deal that was replaced before it began goes first, then the oldest.
		i := max(0, slices.IndexFunc(m.deals, func(h *holding) bool { return h.over(h.notice.from) }))
		m.deals = slices.Delete(m.deals, i, i+1)
	}
	return nil
}

// Holds reports whether the member has the grant of a deal.
func (m *Member) Holds(deal uint32) bool {
	return slices.ContainsFunc(m.deals, func(h *holding) bool { return h.notice.number == deal })
}

// Notify takes in a notice from the authority, which the member will relay. If it
// is news, store the member again.
func (m *Member) Notify(n Notice) (news bool, err error) {
	if !ed25519.Verify(m.config.Authority, n.signed(m.charter.ID), n.signature[:]) {
		return false, errors.New("cluster: the notice is not signed by the authority")
	}
	if n.number == dissolved && n.from < m.end() {
		m.ending, news = &n, true
	}
	for _, h := range m.deals {
		news = h.endAt(&n) || news
	}
	return news, nil
}

// endAt keeps the notice that ends the deal soonest. Of two for one step it keeps
// the later, which also ends the deal that the earlier one announced.
func (h *holding) endAt(n *Notice) bool {
	if n == nil || n.number <= h.notice.number {
		return false
	}
	if u := h.until; u != nil && (u.from < n.from || u.from == n.from && u.number >= n.number) {
		return false
	}
	h.until, h.relayAt, h.lastRelay = n, time.Time{}, time.Time{}
	return true
}

// end is the first step in which the cluster no longer exists.
func (m *Member) end() uint64 {
	if m.ending != nil {
		return m.ending.from
	}
	return m.charter.end()
}

// round returns the state for a step, or nil if the member has no part in it.
// Steps that no fresh frame could concern are refused, so that no member can draw
// out the others' points ahead of time.
func (m *Member) round(h *holding, step uint64) *round {
	if first, last := m.window(); step < first || step > last || !h.covers(step) {
		return nil
	}
	if r := h.rounds[step]; r != nil {
		return r
	}
	secret, ok := m.config.StepSecret(step)
	if !ok {
		return nil
	}
	given := h.steps[step-h.firstStep()]
	r := &round{step: step, xuth: given.xuth, reply: replyKey(h.replySecret, step)}
	r.own = point{h.x, [32]byte(h.share.at(stepY(secret, m.charter.ID, step)).Bytes())}
	if r.check, ok = parseCheck(given.h); !ok || !r.check.passes(r.own) {
		return nil // a damaged grant, or another authority's t
	}
	h.rounds[step] = r
	return r
}

// window is the range of steps that a fresh frame can concern.
func (m *Member) window() (first, last uint64) {
	margin := m.config.Freshness + tickLength
	return m.charter.stepAt(m.now.Add(-margin)), m.charter.stepAt(m.now.Add(margin)) + 1
}

// Seal returns the body of a frame that carries an application's message to the
// cluster. The PSID travels inside the ciphertext.
func (m *Member) Seal(stamp Stamp, psid uint32, payload []byte) ([]byte, error) {
	for _, h := range m.deals {
		if token, ok := h.token(stamp.Tick / m.charter.stepTicks()); ok {
			if base, ok := h.admissionKey(stamp.Tick); ok {
				return sealBody(kindTraffic, base, token, stamp, append(be32(psid), payload...)), nil
			}
		}
	}
	return nil, ErrNoToken
}

// State says whether a member holds the token and, if not, what it waits for.
type State int

// The states of a member.
const (
	Holding          State = iota + 1
	NeedsAdmission         // its clock has not reached the time of its admission
	NeedsMembers           // fewer than w points have been heard
	NeedsDeal              // its deal is over, and only the authority has the next
	NeedsCredentials       // the vehicle lacks this step's t
	Ended
)

// Status describes a member at one moment.
type Status struct {
	Charter Charter
	State   State
	Points  int    // toward this step's token, its own included
	Deal    uint32 // the newest that it holds
	// DealEnds is when the newest deal that it holds gives way to one that it does
	// not hold, or zero.
	DealEnds  time.Time
	Ends      time.Time
	Dissolved bool // Ends was brought forward by the founders
}

// Status describes the member at now.
func (m *Member) Status(now time.Time) Status {
	m.advance(now)
	c, newest := m.charter, m.deals[len(m.deals)-1]
	s := Status{Charter: c, State: NeedsDeal, Deal: newest.notice.number, Ends: c.startOf(m.end()), Dissolved: m.ending != nil}
	if u := newest.until; u != nil && u.from < m.end() {
		s.DealEnds = c.startOf(u.from)
	}
	step := c.stepAt(now)
	i := slices.IndexFunc(m.deals, func(h *holding) bool { return h.covers(step) })
	switch {
	case step >= m.end():
		s.State = Ended
	case tickAt(now) < newest.admitted || step < m.deals[0].firstStep():
		s.State = NeedsAdmission
	case i >= 0:
		r := m.round(m.deals[i], step)
		if r == nil {
			s.State = NeedsCredentials
			break
		}
		s.State, s.Points = NeedsMembers, min(len(r.others)+1, c.Threshold)
		if r.held {
			s.State = Holding
		}
	}
	return s
}

// MarshalBinary encodes the member's grants and notices. It stores no token: a
// restored member asks its neighbours again.
func (m *Member) MarshalBinary() ([]byte, error) {
	b := []byte{formatVersion, byte(len(m.deals))}
	var notices []*Notice
	for _, h := range m.deals {
		b = h.append(b)
		notices = append(notices, h.until)
	}
	notices = slices.DeleteFunc(append(notices, m.ending), func(n *Notice) bool { return n == nil })
	b = binary.BigEndian.AppendUint16(b, uint16(len(notices)))
	for _, n := range notices {
		b = n.append(b)
	}
	return b, nil
}

// ParseMember restores what [Member.MarshalBinary] wrote.
func ParseMember(config Config, data []byte) (*Member, error) {
	r := newReader("membership", data)
	m, err := readMember(config, r)
	r.Fail(err)
	if err := r.Finish(); err != nil {
		return nil, err
	}
	return m, nil
}

func readMember(config Config, r *fields.Reader) (m *Member, err error) {
	deals := r.Uint(1)
	if deals < 1 || deals > maxDeals {
		return nil, fmt.Errorf("cluster: the membership has %d deals", deals)
	}
	for range deals {
		g := new(Grant)
		if err = g.read(r); err != nil {
			return nil, err
		}
		if m == nil {
			m, err = NewMember(config, g)
		} else {
			err = m.Install(g)
		}
		if err != nil {
			return nil, err
		}
	}
	for range r.Uint(2) {
		var n Notice
		n.read(r)
		if _, err := m.Notify(n); err != nil {
			return nil, err
		}
	}
	return m, nil
}
