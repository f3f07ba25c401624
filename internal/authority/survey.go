package authority

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/internal/version"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	defaultPage = 50
	maxPage     = 1000
	maxHistory  = 200
	maxCounts   = 20
)

// Status is where a vehicle stands.
type Status string

// The statuses.
const (
	Waiting  Status = "waiting" // its token is unused
	Expired  Status = "expired" // its token is unused and too old
	Enrolled Status = "enrolled"
	Revoked  Status = "revoked"
	Retired  Status = "retired" // revoked, because it has left the fleet
)

// Attention is something about a vehicle that the operator should act on.
type Attention string

// The reasons for attention.
const (
	Cloned       Attention = "cloned"
	Silent       Attention = "silent"
	NotReady     Attention = "not_ready"
	Warnings     Attention = "warnings"
	Outdated     Attention = "outdated"
	TokenExpired Attention = "token_expired"
)

// Attentions lists the reasons, worst first.
var Attentions = []Attention{Cloned, Silent, NotReady, Warnings, Outdated, TokenExpired}

// Explain says what the reason means, and what to do.
func (a Attention) Explain() string {
	return map[Attention]string{
		Cloned:       "Two units have used its key. Revoke and rejoin it, or clear it if only one unit has the keystore.",
		Silent:       "It has been out of contact for longer than silent_after. Check its power and modem, or retire it.",
		NotReady:     "Its unit last said that it was not ready. Its state says why, and `obud doctor` on the unit says what to do.",
		Warnings:     "Its unit last had warnings. `obud status` on the unit gives their text.",
		Outdated:     "Its unit runs a version older than min_version, which is aad's own unless set. Upgrade obud.",
		TokenExpired: "Its enrolment token expired unused. Issue a new one, or remove the vehicle.",
	}[a]
}

// Vehicle is what an operator sees of a vehicle's latest generation.
type Vehicle struct {
	Name             string      `json:"name"`
	Number           uint32      `json:"number"`
	Status           Status      `json:"status"`
	Generation       uint32      `json:"generation"`
	Class            int         `json:"class"`
	Key              string      `json:"key,omitempty"`
	Added            time.Time   `json:"added"`
	TokenExpires     time.Time   `json:"token_expires,omitzero"`
	Enrolled         time.Time   `json:"enrolled,omitzero"`
	ProvisionedUntil time.Time   `json:"provisioned_until,omitzero"`
	Revoked          time.Time   `json:"revoked,omitzero"`
	Online           bool        `json:"online"`
	LastSeen         time.Time   `json:"last_seen,omitzero"`
	Version          string      `json:"version"` // empty, as is State, if the unit has told none
	State            string      `json:"state"`
	Told             time.Time   `json:"told,omitzero"` // when it last told them
	Attention        []Attention `json:"attention"`
	Labels           Labels      `json:"labels"`
}

// Fleet answers questions about the whole fleet, the same at every replica.
type Fleet struct{ s *Service }

// Fleet returns the fleet's queries.
func (s *Service) Fleet() Fleet { return Fleet{s} }

// Vehicles yields the fleet, in the order in which it was added.
func (s *Service) Vehicles(ctx context.Context) iter.Seq2[Vehicle, error] {
	return s.Fleet().All(ctx, VehicleQuery{})
}

func (f Fleet) survey(ctx context.Context) (*store.Survey, error) {
	c := f.s.Config()
	return f.s.store.Survey(ctx, store.Standards{SilentAfter: c.SilentAfter, MinVersion: cmp.Or(c.MinVersion, version.String()), Addresses: uplink.TagOf(c.Addresses)})
}

func (f Fleet) describe(ctx context.Context, survey *store.Survey, numbers []uint32) ([]Vehicle, error) {
	standings, err := survey.Standings(ctx, numbers)
	vehicles := make([]Vehicle, len(standings))
	for i, v := range standings {
		out := Vehicle{
			Name: v.Name, Number: v.Number, Status: Status(v.Status), Generation: v.Generation, Class: v.Class, Key: store.Fingerprint(v.Key),
			Added: v.Added, Enrolled: v.Enrolled, Revoked: v.Revoked, Online: v.Online, LastSeen: v.LastSeen,
			Version: v.Version, State: v.State, Told: v.Told, Attention: []Attention{}, Labels: v.Labels,
		}
		for _, concern := range v.Concerns {
			out.Attention = append(out.Attention, Attention(concern))
		}
		if v.ProvisionedUntil.Valid {
			out.ProvisionedUntil = f.s.params.PeriodStart(pseudonym.Period(v.ProvisionedUntil.V) + 1).Time()
		}
		if out.Status == Waiting || out.Status == Expired {
			out.TokenExpires = v.TokenExpires
		}
		vehicles[i] = out
	}
	return vehicles, err
}

// SortKeys are the orders of a VehicleQuery.
var SortKeys = store.Orders

// A VehicleQuery picks vehicles and orders them.
type VehicleQuery struct {
	Filter []Term // all must hold
	Sort   string // one of SortKeys, with "-" before it to descend; empty means "number"
	Offset int
	Limit  int // zero means 50; at most 1,000
}

func (q VehicleQuery) order() (key string, descending bool) {
	key, descending = strings.CutPrefix(q.Sort, "-")
	return cmp.Or(key, "number"), descending
}

// A VehiclePage is part of a query's result.
type VehiclePage struct {
	Vehicles []Vehicle `json:"vehicles"`
	Total    int       `json:"total"` // that match
	AsOf     time.Time `json:"as_of"`
}

// Query returns one page.
func (f Fleet) Query(ctx context.Context, q VehicleQuery) (VehiclePage, error) {
	filter, err := storeTerms(q.Filter)
	if err != nil {
		return VehiclePage{}, err
	}
	if q.Offset < 0 || q.Offset > math.MaxInt32 || q.Limit < 0 || q.Limit > maxPage {
		return VehiclePage{}, fmt.Errorf("%w: the offset must be from 0 to %d, and the limit from 1 to %d", ErrBadQuery, math.MaxInt32, maxPage)
	}
	survey, err := f.survey(ctx)
	if err != nil {
		return VehiclePage{}, err
	}
	numbers, total, err := pageOf(ctx, survey, filter, q)
	if err != nil {
		return VehiclePage{}, err
	}
	vehicles, err := f.describe(ctx, survey, numbers)
	return VehiclePage{vehicles, total, survey.Now}, err
}

func pageOf(ctx context.Context, survey *store.Survey, filter []store.Term, q VehicleQuery) (numbers []uint32, total int, err error) {
	key, descending := q.order()
	limit := cmp.Or(q.Limit, defaultPage)
	if q.Offset == 0 { // a first page that is not full needs no count
		if numbers, err = survey.Numbers(ctx, filter, key, descending, 0, limit); err != nil || len(numbers) < limit {
			return numbers, len(numbers), err
		}
	}
	if total, err = survey.Count(ctx, filter); err != nil || q.Offset == 0 {
		return numbers, total, err
	}
	limit = max(0, min(limit, total-q.Offset))
	// A sort keeps all the rows before the page, so a late page is read from the end.
	if after := max(0, total-q.Offset-limit); after < q.Offset {
		numbers, err = survey.Numbers(ctx, filter, key, !descending, after, limit)
		slices.Reverse(numbers)
		return numbers, total, err
	}
	numbers, err = survey.Numbers(ctx, filter, key, descending, q.Offset, limit)
	return numbers, total, err
}

// All yields every vehicle that matches, whatever the query's Offset and Limit. It
// holds no connection to the database while the caller works.
func (f Fleet) All(ctx context.Context, q VehicleQuery) iter.Seq2[Vehicle, error] {
	return func(yield func(Vehicle, error) bool) {
		if err := f.all(ctx, q, yield); err != nil {
			yield(Vehicle{}, err)
		}
	}
}

func (f Fleet) all(ctx context.Context, q VehicleQuery, yield func(Vehicle, error) bool) error {
	filter, err := storeTerms(q.Filter)
	if err != nil {
		return err
	}
	survey, err := f.survey(ctx)
	if err != nil {
		return err
	}
	key, descending := q.order()
	numbers, err := survey.Numbers(ctx, filter, key, descending, 0, math.MaxInt32)
	if err != nil {
		return err
	}
	for batch := range slices.Chunk(numbers, maxPage) {
		if survey, err = f.survey(ctx); err != nil { // the caller may be slow, and replicas come and go
			return err
		}
		vehicles, err := f.describe(ctx, survey, batch)
		if err != nil {
			return err
		}
		for _, v := range vehicles {
			if !yield(v, nil) {
				return nil
			}
		}
	}
	return nil
}

// Unit is what a vehicle's unit last told. A unit can claim anything, within the
// limits of uplink.Health.
type Unit struct {
	Version          string            `json:"version"`
	State            string            `json:"state"`
	Radio            string            `json:"radio"`
	Clock            string            `json:"clock"`
	Warnings         []string          `json:"warnings"`
	CredentialsUntil time.Time         `json:"credentials_until,omitzero"`
	Drops            map[string]uint64 `json:"drops"`           // by reason, since its daemon started
	KnowsAddresses   bool              `json:"knows_addresses"` // it has stored those that are configured now
}

// A Moment is a line of a vehicle's history.
type Moment = store.Moment

// VehicleDetail is all that is known of one vehicle.
type VehicleDetail struct {
	Vehicle
	Unit    *Unit     `json:"unit"`    // nil if it has told nothing
	History []Moment  `json:"history"` // newest first
	AsOf    time.Time `json:"as_of"`
}

// Vehicle returns one vehicle.
func (f Fleet) Vehicle(ctx context.Context, name string) (VehicleDetail, error) {
	v, err := byName(ctx, f.s.store.Reader, name)
	if err != nil {
		return VehicleDetail{}, err
	}
	survey, err := f.survey(ctx)
	if err != nil {
		return VehicleDetail{}, err
	}
	found, err := f.describe(ctx, survey, []uint32{v.Number})
	if err != nil || len(found) == 0 {
		return VehicleDetail{}, cmp.Or(err, fmt.Errorf("%q has just been removed: %w", v.Name, store.ErrNotFound))
	}
	unit, history, err := survey.Unit(ctx, v.Number, maxHistory-store.MaxMoments)
	slices.Reverse(unit.History)
	d := VehicleDetail{Vehicle: found[0], History: append(append([]Moment{}, unit.History...), history...), AsOf: survey.Now}
	slices.SortStableFunc(d.History, func(a, b Moment) int { return b.Time.Compare(a.Time) })
	if h := unit.Health; h.State != "" {
		d.Unit = &Unit{h.Version, h.State, h.Radio, h.Clock, append([]string{}, h.Warnings...), h.CredentialsUntil, h.Drops, h.Addresses == uplink.TagOf(f.s.Config().Addresses)}
		if h.Drops == nil {
			d.Unit.Drops = map[string]uint64{}
		}
	}
	return d, err
}

// A Replica is an aad that is serving.
type Replica = store.Replica

// A Count is how many vehicles have one version or state. An empty Name is for those that have not told.
type Count struct {
	Name     string `json:"name"`
	Vehicles int    `json:"vehicles"`
}

// Summary counts the fleet.
type Summary struct {
	AsOf          time.Time         `json:"as_of"`
	Vehicles      int               `json:"vehicles"`
	Online        int               `json:"online"`
	Offline       int               `json:"offline"` // of those enrolled
	NeedAttention int               `json:"need_attention"`
	OldAddresses  int               `json:"old_addresses"` // enrolled, and not known to have the configured addresses
	Status        map[Status]int    `json:"status"`
	Attention     map[Attention]int `json:"attention"`
	Versions      []Count           `json:"versions"` // of those enrolled; the 20 commonest
	States        []Count           `json:"states"`
	Replicas      []Replica         `json:"replicas"`
}

// Summary counts the fleet.
func (f Fleet) Summary(ctx context.Context) (Summary, error) {
	survey, err := f.survey(ctx)
	if err != nil {
		return Summary{}, err
	}
	c, err := survey.Census(ctx)
	s := Summary{AsOf: survey.Now, NeedAttention: c.Concerned, OldAddresses: c.OldAddresses, Status: map[Status]int{}, Attention: map[Attention]int{},
		Versions: commonest(c.Versions), States: commonest(c.States), Replicas: append([]Replica{}, c.Replicas...)}
	for _, status := range store.Statuses {
		s.Status[Status(status)] = c.Status[status]
		s.Vehicles += c.Status[status]
	}
	for _, reason := range Attentions {
		s.Attention[reason] = c.Concerns[string(reason)]
	}
	for _, r := range s.Replicas {
		s.Online += r.Online
	}
	s.Offline = max(0, s.Status[Enrolled]-s.Online)
	return s, err
}

func commonest(sizes map[string]int) []Count {
	counts := []Count{}
	for name, n := range sizes {
		counts = append(counts, Count{name, n})
	}
	slices.SortFunc(counts, func(a, b Count) int { return cmp.Or(b.Vehicles-a.Vehicles, cmp.Compare(a.Name, b.Name)) })
	return counts[:min(len(counts), maxCounts)]
}
