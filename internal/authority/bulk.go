package authority

import (
	"context"

	"github.com/v2vauth/obud/internal/authority/store"
)

// Delivery takes the tokens of a change to many vehicles.
type Delivery struct {
	// Save must put the tokens somewhere safe. It runs before the change commits, so
	// that no vehicle is ever left with a token that nobody has. If the change then
	// fails, the tokens are void.
	Save func([]Ticket) error
	// Progress hears how many vehicles are done, of how many. It may be nil.
	Progress func(done, total int)
}

func (d Delivery) progress(done, total int) {
	if d.Progress != nil {
		d.Progress(done, total)
	}
}

// ReissueAll replaces the token of every vehicle that has yet to enrol, or of none.
func (s *Service) ReissueAll(ctx context.Context, to Delivery) error {
	var names []string
	for v, err := range s.Vehicles(ctx) {
		if err != nil {
			return err
		}
		if v.Status == Waiting || v.Status == Expired {
			names = append(names, v.Name)
		}
	}
	if len(names) == 0 {
		return refuse(ErrConflict, "no vehicle is waiting to enrol")
	}
	tickets := s.tickets(names...)
	if err := to.Save(tickets); err != nil {
		return err
	}
	return s.store.Update(ctx, func(tx *store.Tx) error {
		for i, ticket := range tickets {
			v, err := tx.ByName(ctx, ticket.Name)
			if err != nil {
				return err
			}
			if err := s.reissue(ctx, tx, v, ticket); err != nil {
				return err
			}
			to.progress(i+1, len(tickets))
		}
		return nil
	})
}
