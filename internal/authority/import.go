package authority

import (
	"context"
	"fmt"
	"maps"
	"math"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
)

// namesShown is how many of a sheet's first names an ImportResult has.
const namesShown = 3

// ImportOptions change what Import does.
type ImportOptions struct {
	DryRun       bool // check everything, and change nothing
	SkipExisting bool // pass over the rows whose names the fleet has, which are otherwise refused
	// UpdateLabels is SkipExisting, except that those vehicles take the rows' labels.
	// An empty cell deletes its label, and labels with no column stay.
	UpdateLabels bool
}

// ImportResult says what Import did, or in a dry run would do.
type ImportResult struct {
	DryRun   bool     `json:"dry_run"`
	Column   string   `json:"column"` // the heading above the names
	First    []string `json:"first"`  // the first few names
	Labels   []string `json:"labels"`
	Added    int      `json:"added"`
	Existing int      `json:"existing"`
	Warnings []string `json:"warnings"`
}

// Import adds all of a sheet's vehicles, or none. An error names the row at fault.
// The Delivery has nothing to save in a dry run, or if no vehicle is new.
func (s *Service) Import(ctx context.Context, sheet Sheet, options ImportOptions, to Delivery) (ImportResult, error) {
	plan, err := planImport(ctx, s.store.Reader, sheet, options)
	var stale []Row
	if err == nil && options.UpdateLabels {
		stale, err = staleRows(ctx, s.store.Reader, sheet, plan.existing)
	}
	if err != nil || options.DryRun {
		return plan.ImportResult, err
	}
	names := make([]string, len(plan.fresh))
	for i, row := range plan.fresh {
		names[i] = row.Name
	}
	tickets := s.tickets(names...)
	if len(tickets) > 0 {
		if err := to.Save(tickets); err != nil {
			return ImportResult{}, err
		}
	}
	return plan.ImportResult, s.store.Update(ctx, func(tx *store.Tx) error {
		// Another process may have added one of the names while the tokens were saved.
		taken, err := takenNames(ctx, tx.Reader)
		if err != nil {
			return err
		}
		for _, row := range plan.fresh {
			if taken[row.Name] {
				return errRowTaken(row)
			}
		}
		if err := s.Actions().relabelRows(ctx, tx, sheet, stale, to); err != nil {
			return err
		}
		labels := func(i int) Labels { return sheet.labelsOf(plan.fresh[i]) }
		return s.add(ctx, tx, tickets, labels, func(done int) { to.progress(done, len(tickets)) })
	})
}

func (a Actions) relabelRows(ctx context.Context, tx *store.Tx, sheet Sheet, rows []Row, to Delivery) error {
	for i, row := range rows {
		v, err := byName(ctx, tx.Reader, row.Name)
		if err == nil {
			_, err = a.relabel(ctx, tx, v, sheet.labelsOf(row))
		}
		if err != nil {
			return fmt.Errorf("row %d: %w", row.Number, err)
		}
		to.progress(i+1, len(rows))
	}
	return nil
}

// staleRows returns the rows whose vehicles have other labels than the sheet gives. It runs
// before the transaction, so that a sheet with few changes holds up other writes only briefly.
func staleRows(ctx context.Context, db store.Reader, sheet Sheet, rows []Row) (stale []Row, _ error) {
	stored, err := db.Labels(ctx, 0, math.MaxUint32)
	if err != nil {
		return nil, err
	}
	labelsOf := make(map[string]Labels, len(stored))
	for v, err := range db.Vehicles(ctx, 0) {
		if err != nil {
			return nil, err
		}
		labelsOf[v.Name] = stored[v.Number]
	}
	for _, row := range rows {
		all := Labels{}
		maps.Copy(all, labelsOf[row.Name])
		if changed := all.apply(sheet.labelsOf(row)); len(all) > maxLabels {
			return nil, fmt.Errorf("row %d: %w", row.Number, errManyLabels(row.Name, all))
		} else if len(changed) > 0 {
			stale = append(stale, row)
		}
	}
	return stale, nil
}

func errRowTaken(row Row) error {
	return refuse(ErrConflict, "row %d: there is already a vehicle called %q; to add only the new rows, use --skip-existing", row.Number, row.Name)
}

func takenNames(ctx context.Context, db store.Reader) (map[string]bool, error) {
	taken := make(map[string]bool)
	for name, err := range db.Names(ctx) {
		if err != nil {
			return nil, err
		}
		taken[name] = true
	}
	return taken, nil
}

type importPlan struct {
	ImportResult
	fresh, existing []Row // with clean names
}

func planImport(ctx context.Context, db store.Reader, sheet Sheet, options ImportOptions) (importPlan, error) {
	taken, err := takenNames(ctx, db)
	if err != nil {
		return importPlan{}, err
	}
	renamed, err := db.FormerNames(ctx)
	if err != nil {
		return importPlan{}, err
	}
	alike := make(map[string]string, len(taken)+len(sheet.Rows))
	for name := range taken {
		alike[text.Fold(name)] = name
	}
	plan := importPlan{ImportResult: ImportResult{DryRun: options.DryRun, Column: sheet.Column, Labels: append([]string{}, sheet.Labels...)}}
	seen := make(map[string]int, len(sheet.Rows))
	var doubts warnings
	for _, row := range sheet.Rows {
		if row.Name, err = cleanName(row.Name); err != nil {
			return importPlan{}, fmt.Errorf("row %d: %w", row.Number, err)
		}
		if first, ok := seen[row.Name]; ok {
			return importPlan{}, refuse(ErrInvalid, "row %d: the name %q is already in row %d; each vehicle needs its own", row.Number, row.Name, first)
		}
		seen[row.Name] = row.Number
		if len(plan.First) < namesShown {
			plan.First = append(plan.First, row.Name)
		}
		if taken[row.Name] {
			if !options.SkipExisting && !options.UpdateLabels {
				return importPlan{}, errRowTaken(row)
			}
			plan.existing = append(plan.existing, row)
			continue
		}
		folded := text.Fold(row.Name)
		if now, ok := renamed[row.Name]; ok {
			doubts.add("row %d: %q is taken for a new vehicle, though %q once had that name", row.Number, row.Name, now)
		} else if other, ok := alike[folded]; ok {
			doubts.add("row %d: %s", row.Number, lookalike(row.Name, other))
		}
		alike[folded], plan.fresh = row.Name, append(plan.fresh, row)
	}
	plan.Added, plan.Existing = len(plan.fresh), len(plan.existing)
	plan.Warnings = append(append([]string{}, sheet.Warnings...), doubts.list()...)
	return plan, nil
}
