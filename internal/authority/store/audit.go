package store

import (
	"context"
	"iter"
	"time"
)

// Action is the kind of an Event.
type Action string

// The actions.
const (
	Added      Action = "add"
	Reissued   Action = "token"
	Enrolled   Action = "enroll"
	Reenrolled Action = "reenroll" // a spent enrolment token was offered again
	Traced     Action = "trace"
	Revoked    Action = "revoke"
	Rejoined   Action = "rejoin"
	Restored   Action = "restore"
)

// Event is a line of the audit log.
type Event struct {
	ID         int64     `json:"id"` // filled in when read
	Time       time.Time `json:"time"`
	Action     Action    `json:"action"`
	Vehicle    uint32    `json:"-"`       // zero if none
	Name       string    `json:"vehicle"` // filled in when read
	Generation uint32    `json:"generation"`
	Actor      string    `json:"actor"`
	Detail     string    `json:"detail"`
}

// Event returns a line about v, dated now.
func (v Vehicle) Event(action Action, actor, detail string) Event {
	return Event{Time: time.Now(), Action: action, Vehicle: v.Number, Generation: v.Generation, Actor: actor, Detail: detail}
}

// Audit appends to the audit log. Call it after the changes that it describes: see restate.
func (tx *Tx) Audit(ctx context.Context, events ...Event) error {
	var id int64
	if err := get(tx.db.QueryRowContext(ctx, `SELECT COALESCE(MAX(id), 0) FROM audit`), &id); err != nil {
		return err
	}
	var rows [][]any
	for _, e := range events {
		id++
		rows = append(rows, []any{id, e.Time.UnixMilli(), string(e.Action), e.Vehicle, e.Generation, e.Actor, e.Detail})
	}
	if err := tx.insert(ctx, "audit", "id, at, action, vehicle, generation, actor, detail", rows...); err != nil {
		return err
	}
	return tx.restate(ctx, events)
}

// Events yields the audit log from a time on, oldest first: one vehicle's part, or
// all of it if vehicle is zero.
func (r Reader) Events(ctx context.Context, vehicle uint32, since time.Time) iter.Seq2[Event, error] {
	scan := func(r row) (e Event, err error) {
		err = get(r, &e.ID, millis{&e.Time}, &e.Action, &e.Vehicle, &e.Name, &e.Generation, &e.Actor, &e.Detail)
		return
	}
	where, args := `a.at >= $1`, []any{since.UnixMilli()}
	if vehicle != 0 {
		where, args = where+` AND a.vehicle = $2`, append(args, vehicle)
	}
	return each(ctx, r.db, scan, `
		SELECT a.id, a.at, a.action, a.vehicle, COALESCE(v.name, x.name, ''), a.generation, a.actor, a.detail
		FROM audit a LEFT JOIN vehicles v ON v.number = a.vehicle LEFT JOIN removed_vehicles x ON x.number = a.vehicle
		WHERE `+where+` ORDER BY a.id`, args...)
}

// TrimTraces removes the traces that are not among the log's last keep lines.
// Vehicles can cause any number of those; the other lines stay for ever.
func (tx *Tx) TrimTraces(ctx context.Context, keep int) error {
	_, err := tx.exec(ctx, `DELETE FROM audit WHERE action = 'trace' AND id <= (SELECT MAX(id) FROM audit) - $1`, keep)
	return err
}
