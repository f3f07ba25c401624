package authority

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

const addBatch = 512 // vehicles between reports of progress

// A Ticket is an enrolment token for one vehicle. The authority keeps only its hash.
type Ticket struct {
	Name    string
	Token   uplink.Token
	Expires time.Time
}

func (s *Service) tickets(names ...string) []Ticket {
	config, key := s.Config(), s.PublicKey()
	expires := time.Now().Add(config.TokenLifetime).UTC().Truncate(time.Second)
	tickets := make([]Ticket, len(names))
	for i, name := range names {
		tickets[i] = Ticket{name, uplink.Token{Addresses: config.Addresses, Authority: key, Secret: uplink.NewSecret()}, expires}
	}
	return tickets
}

// AddVehicle adds a vehicle to the fleet and returns its token.
func (s *Service) AddVehicle(ctx context.Context, name string) (Ticket, error) {
	name, err := cleanName(name)
	if err != nil {
		return Ticket{}, err
	}
	tickets := s.tickets(name)
	return tickets[0], s.store.Update(ctx, func(tx *store.Tx) error {
		if err := nameFree(ctx, tx.Reader, name); err != nil {
			return err
		}
		return s.add(ctx, tx, tickets, func(int) Labels { return nil }, func(int) {})
	})
}

func (s *Service) add(ctx context.Context, tx *store.Tx, tickets []Ticket, labelsOf func(index int) Labels, progress func(done int)) error {
	size, err := tx.FleetSize(ctx)
	if err != nil {
		return err
	}
	// Classes are assigned in rounds, each once a round in random order, which keeps
	// their sizes equal. First finish the round that the last vehicles began.
	round, err := tx.Registry().ClassesAfter(ctx, size-size%uint32(s.params.Classes))
	if err != nil {
		return err
	}
	smallest := slices.DeleteFunc(mathrand.Perm(s.params.Classes), func(class int) bool { return slices.Contains(round, class) })
	done := 0
	for batch := range slices.Chunk(tickets, addBatch) {
		var vehicles []store.Vehicle
		var events []store.Event
		var labels []store.Label
		for i, ticket := range batch {
			if len(smallest) == 0 {
				smallest = mathrand.Perm(s.params.Classes)
			}
			held, err := pseudonym.DrawTagSet(rand.Reader)
			if err != nil {
				return err
			}
			var pid pseudonym.PID
			rand.Read(pid[:])
			size++
			v := s.nextGeneration(store.Vehicle{Number: size, Name: ticket.Name, PID: pid[:], Class: smallest[0], Held: uint16(held)}, ticket)
			smallest, labels = smallest[1:], append(labels, labelsOf(done+i).rows(size)...)
			vehicles, events = append(vehicles, v), append(events, v.Event(store.Added, s.operator, ""))
		}
		if err := tx.AddVehicles(ctx, vehicles...); err != nil {
			return err
		}
		if err := tx.Registry().AddLabels(ctx, labels...); err != nil {
			return err
		}
		if err := tx.Audit(ctx, events...); err != nil {
			return err
		}
		done += len(batch)
		progress(done)
	}
	return nil
}

// nextGeneration keeps what a vehicle has for life, and starts the rest afresh.
func (s *Service) nextGeneration(old store.Vehicle, ticket Ticket) store.Vehicle {
	v := store.Vehicle{
		Number: old.Number, Name: old.Name, PID: old.PID, Class: old.Class, Held: old.Held,
		Generation: old.Generation + 1, Token: sha256.Sum256(ticket.Token.Secret[:]), TokenExpires: ticket.Expires, Added: time.Now(),
	}
	locator := s.issuer.Locator(v.Scheme())
	v.Locator = locator[:]
	return v
}

// Reissue replaces the enrolment token of a vehicle that has not enrolled.
func (s *Service) Reissue(ctx context.Context, name string) (Ticket, error) {
	return s.grant(ctx, name, func(tx *store.Tx, v store.Vehicle, ticket Ticket) error { return s.reissue(ctx, tx, v, ticket) })
}

// grant makes a ticket for an existing vehicle, which record stores.
func (s *Service) grant(ctx context.Context, name string, record func(*store.Tx, store.Vehicle, Ticket) error) (ticket Ticket, err error) {
	err = s.store.Update(ctx, func(tx *store.Tx) error {
		v, err := byName(ctx, tx.Reader, name)
		if err != nil {
			return err
		}
		ticket = s.tickets(v.Name)[0]
		return record(tx, v, ticket)
	})
	return ticket, err
}

func (s *Service) reissue(ctx context.Context, tx *store.Tx, v store.Vehicle, ticket Ticket) error {
	switch {
	case !v.Revoked.IsZero():
		return refuse(ErrConflict, "%q is %s; `aad vehicle rejoin` gives it a new enrolment token", v.Name, withdrawn(v))
	case v.Key != nil:
		return refuse(ErrConflict, "%q has already enrolled; if its unit is lost or replaced, use `aad vehicle revoke` and then `aad vehicle rejoin`", v.Name)
	}
	v.Token, v.TokenExpires = sha256.Sum256(ticket.Token.Secret[:]), ticket.Expires
	if err := tx.SetToken(ctx, v); err != nil {
		return err
	}
	return tx.Audit(ctx, v.Event(store.Reissued, s.operator, ""))
}
