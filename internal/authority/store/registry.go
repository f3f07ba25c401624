package store

import (
	"context"
	"slices"
	"time"
)

const registrySchema = `
ALTER TABLE generations ADD COLUMN retired BIGINT NOT NULL DEFAULT 0; -- 1 if the revocation is a retirement
ALTER TABLE reports ADD COLUMN handled BIGINT;                        -- NULL while it is open
ALTER TABLE reports ADD COLUMN handled_by TEXT NOT NULL DEFAULT '';
CREATE TABLE labels (
	vehicle BIGINT NOT NULL REFERENCES vehicles,
	name    TEXT NOT NULL,
	value   TEXT NOT NULL,
	PRIMARY KEY (vehicle, name)
);
CREATE INDEX labels_by_value ON labels (name, value);
CREATE TABLE removed_vehicles (
	number BIGINT PRIMARY KEY, -- never given again
	name   TEXT NOT NULL,      -- for the audit log; another vehicle may take it
	class  BIGINT NOT NULL
);
`

const formerNamesSchema = `
CREATE TABLE former_names (
	name    TEXT PRIMARY KEY,
	vehicle BIGINT NOT NULL REFERENCES vehicles
);
`

// The actions that keep the fleet's records in order.
const (
	Renamed   Action = "rename"
	Removed   Action = "remove"
	Retired   Action = "retire"
	Labelled  Action = "label"
	Handled   Action = "handle"
	Reopened  Action = "reopen"
	Dissolved Action = "dissolve"
)

// A Label is one named value of a vehicle.
type Label struct {
	Vehicle     uint32
	Name, Value string
}

// Labels returns the labels of the vehicles numbered from first to last, by number and name.
func (r Reader) Labels(ctx context.Context, first, last uint32) (map[uint32]map[string]string, error) {
	scan := func(r row) (l Label, err error) { err = get(r, &l.Vehicle, &l.Name, &l.Value); return }
	all := make(map[uint32]map[string]string)
	for l, err := range each(ctx, r.db, scan, `SELECT vehicle, name, value FROM labels WHERE vehicle BETWEEN $1 AND $2`, first, last) {
		if err != nil {
			return nil, err
		}
		if all[l.Vehicle] == nil {
			all[l.Vehicle] = make(map[string]string)
		}
		all[l.Vehicle][l.Name] = l.Value
	}
	return all, nil
}

// RegistryTx holds the operator's changes to vehicles' records and reports.
type RegistryTx struct{ tx *Tx }

// Registry returns the operator's changes.
func (tx *Tx) Registry() RegistryTx { return RegistryTx{tx} }

// AddLabels stores labels whose names their vehicles do not have yet.
func (w RegistryTx) AddLabels(ctx context.Context, labels ...Label) error {
	rows, numbers := make([][]any, len(labels)), make([]uint32, len(labels))
	for i, l := range labels {
		rows[i], numbers[i] = []any{l.Vehicle, l.Name, l.Value}, l.Vehicle
	}
	if err := w.tx.insert(ctx, "labels", "vehicle, name, value", rows...); err != nil || len(labels) == 0 {
		return err
	}
	return w.tx.relabel(ctx, slices.Compact(numbers)...)
}

// DropLabels removes all of a vehicle's labels.
func (w RegistryTx) DropLabels(ctx context.Context, vehicle uint32) error {
	if _, err := w.tx.exec(ctx, `DELETE FROM labels WHERE vehicle = $1`, vehicle); err != nil {
		return err
	}
	return w.tx.relabel(ctx, vehicle)
}

// Rename gives v another name, and remembers the one that it had. Everything else
// refers to a vehicle by its number.
func (w RegistryTx) Rename(ctx context.Context, v Vehicle, name string) error {
	if _, err := w.tx.exec(ctx, `UPDATE vehicles SET name = $1 WHERE number = $2`, name, v.Number); err != nil {
		return err
	}
	_, err := w.tx.exec(ctx, `INSERT INTO former_names (name, vehicle) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET vehicle = $2`, v.Name, v.Number)
	return err
}

// FormerNames returns, for each name given up in a renaming, the present name of the vehicle that had it last.
func (r Reader) FormerNames(ctx context.Context) (map[string]string, error) {
	scan := func(r row) (pair [2]string, err error) { err = get(r, &pair[0], &pair[1]); return }
	pairs, err := Collect(each(ctx, r.db, scan, `SELECT f.name, v.name FROM former_names f JOIN vehicles v ON v.number = f.vehicle`))
	names := make(map[string]string, len(pairs))
	for _, pair := range pairs {
		names[pair[0]] = pair[1]
	}
	return names, err
}

// SetRetired stores the Retired of a generation that is revoked.
func (w RegistryTx) SetRetired(ctx context.Context, v Vehicle) error {
	_, err := w.tx.exec(ctx, `UPDATE generations SET retired = $3 WHERE vehicle = $1 AND generation = $2 AND revoked IS NOT NULL`, v.Number, v.Generation, flag(v.Retired))
	return err
}

// Remove deletes a vehicle that has never enrolled, and keeps its number taken.
func (w RegistryTx) Remove(ctx context.Context, v Vehicle) error {
	for _, from := range []string{`labels WHERE vehicle`, `former_names WHERE vehicle`, `generations WHERE vehicle`, `vehicles WHERE number`} {
		if _, err := w.tx.exec(ctx, `DELETE FROM `+from+` = $1`, v.Number); err != nil {
			return err
		}
	}
	return w.tx.insert(ctx, "removed_vehicles", "number, name, class", []any{v.Number, v.Name, v.Class})
}

// ClassesAfter returns the classes given to the vehicles numbered above after, removed ones included.
func (w RegistryTx) ClassesAfter(ctx context.Context, after uint32) ([]int, error) {
	return Collect(each(ctx, w.tx.db, column[int],
		`SELECT class FROM vehicles WHERE number > $1 UNION ALL SELECT class FROM removed_vehicles WHERE number > $1`, after))
}

// AddedSinceRestore reports whether a vehicle was added after the last restore.
func (w RegistryTx) AddedSinceRestore(ctx context.Context, vehicle uint32) (bool, error) {
	return column[bool](w.tx.db.QueryRowContext(ctx, `SELECT `+addedSinceRestore, vehicle))
}

// ReportVehicle returns the number of the vehicle that a report traced to, or zero.
func (w RegistryTx) ReportVehicle(ctx context.Context, id int64) (uint32, error) {
	return column[uint32](w.tx.db.QueryRowContext(ctx, `SELECT vehicle FROM reports WHERE id = $1`, id))
}

// Handle marks as handled a vehicle's open reports with ids from first to last, and
// returns how many there were.
func (w RegistryTx) Handle(ctx context.Context, vehicle uint32, first, last int64, by string) (int64, error) {
	return w.tx.exec(ctx, `UPDATE reports SET handled = $4, handled_by = $5 WHERE vehicle = $1 AND id BETWEEN $2 AND $3 AND handled IS NULL`,
		vehicle, first, last, time.Now().UnixMilli(), by)
}

// Reopen undoes Handle.
func (w RegistryTx) Reopen(ctx context.Context, vehicle uint32, first, last int64) (int64, error) {
	return w.tx.exec(ctx, `UPDATE reports SET handled = NULL, handled_by = '' WHERE vehicle = $1 AND id BETWEEN $2 AND $3 AND handled IS NOT NULL`,
		vehicle, first, last)
}
