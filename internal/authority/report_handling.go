package authority

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/v2vauth/obud/internal/authority/store"
)

const maxHandledIDs = 1000

// Handling picks reports, by exactly one of IDs, Vehicle and Untraceable.
type Handling struct {
	IDs         []int64
	Vehicle     string
	Untraceable bool
	// Through leaves out the reports with higher ids, which came after those that
	// the operator has read. Zero leaves out none.
	Through int64
	Reopen  bool
	Note    string // for the audit log
}

// Handle marks reports as handled, or with Reopen as open again, and returns how many
// changed. They remain evidence, and expire as other reports do.
func (a Actions) Handle(ctx context.Context, h Handling) (changed int, err error) {
	note, err := auditDetail("note", h.Note)
	switch byID, named := len(h.IDs) > 0, h.Vehicle != ""; {
	case err != nil:
		return 0, err
	case byID && named, h.Untraceable == (byID || named):
		return 0, refuse(ErrInvalid, "pick the reports in one way: by their vehicle, by their ids, or as the untraceable")
	case len(h.IDs) > maxHandledIDs:
		return 0, refuse(ErrInvalid, "%d reports are more than the limit of %d at once; pick them by their vehicle", len(h.IDs), maxHandledIDs)
	case h.Through < 0:
		return 0, refuse(ErrInvalid, "a report's id is never negative")
	}
	err = a.s.store.Update(ctx, func(tx *store.Tx) error {
		spans, err := h.spans(ctx, tx)
		if err != nil {
			return err
		}
		for _, vehicle := range slices.Sorted(maps.Keys(spans)) {
			n, err := a.mark(ctx, tx, vehicle, spans[vehicle], h.Reopen, note)
			if err != nil {
				return err
			}
			changed += n
		}
		return nil
	})
	return changed, err
}

// An idSpan is the reports with ids from first to last.
type idSpan struct{ first, last int64 }

// spans returns what h picks, by the number of the vehicle that it traced to.
func (h Handling) spans(ctx context.Context, tx *store.Tx) (map[uint32][]idSpan, error) {
	through := cmp.Or(h.Through, math.MaxInt64)
	switch {
	case h.Untraceable:
		return map[uint32][]idSpan{0: {{1, through}}}, nil
	case h.Vehicle != "":
		v, err := byName(ctx, tx.Reader, h.Vehicle)
		return map[uint32][]idSpan{v.Number: {{1, through}}}, err
	}
	spans := make(map[uint32][]idSpan)
	for _, id := range h.IDs {
		vehicle, err := tx.Registry().ReportVehicle(ctx, id)
		if errors.Is(err, store.ErrNotFound) {
			return nil, refuse(ErrNotFound, "there is no report %d; it may have expired, so see `aad report show`", id)
		} else if err != nil {
			return nil, err
		}
		spans[vehicle] = append(spans[vehicle], idSpan{id, min(id, through)})
	}
	return spans, nil
}

func (a Actions) mark(ctx context.Context, tx *store.Tx, vehicle uint32, spans []idSpan, reopen bool, note string) (int, error) {
	action, actor := store.Handled, a.s.operator
	if reopen {
		action = store.Reopened
	}
	changed := 0
	for _, span := range spans {
		var n int64
		var err error
		if reopen {
			n, err = tx.Registry().Reopen(ctx, vehicle, span.first, span.last)
		} else {
			n, err = tx.Registry().Handle(ctx, vehicle, span.first, span.last, actor)
		}
		if err != nil {
			return 0, err
		}
		changed += int(n)
	}
	if changed == 0 {
		return 0, nil
	}
	detail := fmt.Sprintf("reports: %d", changed)
	if note != "" {
		detail += "; " + note
	}
	return changed, tx.Audit(ctx, store.Vehicle{Number: vehicle}.Event(action, actor, detail))
}
