package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/mod/semver"

	"github.com/v2vauth/obud/internal/uplink"
)

// The new columns of vehicles repeat what other tables hold, so that a query of the
// whole fleet scans one table. restate and Record keep them current.
const unitsSchema = `
ALTER TABLE authority ADD COLUMN watched BIGINT;                          -- since when last_seen has been kept
ALTER TABLE vehicles ADD COLUMN stage TEXT NOT NULL DEFAULT 'waiting';    -- or enrolled, revoked or retired
ALTER TABLE vehicles ADD COLUMN token_expiry BIGINT NOT NULL DEFAULT 0;
ALTER TABLE vehicles ADD COLUMN copied BIGINT NOT NULL DEFAULT 0;         -- 1 if it is cloned
ALTER TABLE vehicles ADD COLUMN replica BIGINT NOT NULL DEFAULT 0;        -- one that has it online; 0 if none
ALTER TABLE vehicles ADD COLUMN last_seen BIGINT NOT NULL DEFAULT 0;
ALTER TABLE vehicles ADD COLUMN told BIGINT NOT NULL DEFAULT 0;
ALTER TABLE vehicles ADD COLUMN unit_version TEXT NOT NULL DEFAULT '';
ALTER TABLE vehicles ADD COLUMN unit_rank BIGINT NOT NULL DEFAULT 0;      -- see Rank
ALTER TABLE vehicles ADD COLUMN unit_state TEXT NOT NULL DEFAULT '';
ALTER TABLE vehicles ADD COLUMN unit_warnings TEXT NOT NULL DEFAULT '';   -- each between spaces
ALTER TABLE vehicles ADD COLUMN unit_addresses BIGINT NOT NULL DEFAULT 0; -- an uplink.AddressTag
UPDATE vehicles SET token_expiry = g.token_expires,
	stage = CASE WHEN g.retired = 1 THEN 'retired' WHEN g.revoked IS NOT NULL THEN 'revoked' WHEN g.public_key IS NOT NULL THEN 'enrolled' ELSE 'waiting' END
	FROM generations g WHERE g.vehicle = vehicles.number AND g.generation = vehicles.generation;
UPDATE vehicles SET copied = 1 FROM runs r WHERE r.vehicle = vehicles.number AND r.generation = vehicles.generation AND r.cloned IS NOT NULL;
CREATE INDEX vehicles_online ON vehicles (replica, stage) WHERE replica <> 0;
CREATE INDEX vehicles_by_health ON vehicles (stage, unit_version, unit_state);
CREATE TABLE units (
	vehicle BIGINT PRIMARY KEY,
	record  BYTEA NOT NULL -- JSON
);
CREATE TABLE replicas (
	id      BIGINT PRIMARY KEY, -- drawn at each start
	name    TEXT NOT NULL,
	version TEXT NOT NULL,
	started BIGINT NOT NULL,
	seen    BIGINT NOT NULL,
	expires BIGINT NOT NULL
);
CREATE TABLE samples (
	step   BIGINT NOT NULL,
	at     BIGINT NOT NULL,
	reason TEXT NOT NULL, -- of drops; empty for the number online
	amount BIGINT NOT NULL,
	PRIMARY KEY (step, at, reason)
);
`

// restate brings up to date what vehicles repeats about the subjects of events. Every
// change to those facts is audited.
func (tx *Tx) restate(ctx context.Context, events []Event) error {
	var numbers []uint32
	for _, e := range events {
		if e.Vehicle != 0 && e.Action != Traced && e.Action != ClusterChanged {
			numbers = append(numbers, e.Vehicle)
		}
		if e.Action == Rejoined { // what the last unit told is not true of the next
			_, err := tx.exec(ctx, `UPDATE vehicles SET replica = 0, told = 0, unit_version = '', unit_rank = 0, unit_state = '', unit_warnings = '', unit_addresses = 0 WHERE number = $1`, e.Vehicle)
			if err != nil {
				return err
			}
		}
	}
	if len(numbers) == 0 {
		return nil
	}
	_, err := tx.exec(ctx, `
		UPDATE vehicles SET token_expiry = g.token_expires,
			stage = CASE WHEN g.retired = 1 THEN 'retired' WHEN g.revoked IS NOT NULL THEN 'revoked' WHEN g.public_key IS NOT NULL THEN 'enrolled' ELSE 'waiting' END,
			last_seen = CASE WHEN g.enrolled > last_seen AND stage = 'waiting' THEN g.enrolled ELSE last_seen END,
			copied = (SELECT COUNT(r.cloned) FROM runs r WHERE r.vehicle = g.vehicle AND r.generation = g.generation)
		FROM generations g WHERE g.vehicle = vehicles.number AND g.generation = vehicles.generation AND vehicles.number IN `+list(numbers)+` AND g.vehicle IN `+list(numbers))
	return err
}

// list returns numbers as SQL, in brackets. An empty list matches nothing that is not negative.
func list[T uint32 | int64](numbers []T) string {
	if len(numbers) == 0 {
		return "(-1)"
	}
	b := []byte{'('}
	for _, n := range numbers {
		b = append(strconv.AppendInt(b, int64(n), 10), ',')
	}
	b[len(b)-1] = ')'
	return string(b)
}

// rankAncient is the Rank of a unit from before units told their version.
const rankAncient = 1

// Rank orders versions such as 1.2.0 and v1.3.0-rc1. The prereleases of one version
// are equal. It is zero for any other text, such as "devel".
func Rank(version string) int64 {
	v := semver.Canonical("v" + strings.Replace(strings.TrimPrefix(version, "v"), "~", "-", 1))
	if v == "" {
		return 0
	}
	core, _, early := strings.Cut(v[1:], "-")
	var rank int64
	for part := range strings.SplitSeq(core, ".") {
		n, _ := strconv.ParseInt(part, 10, 64) // digits; too many give the largest number
		rank = rank<<20 | min(n, 1<<20-1)
	}
	return rankAncient + 1 + 2*rank + flag(!early)
}

// MaxMoments is how many of a unit's comings, goings and changes are kept.
const MaxMoments = 50

// A Moment is a line of a vehicle's history.
type Moment struct {
	Time   time.Time `json:"time"`
	What   string    `json:"what"` // "online", "offline", "told" or an Action
	Actor  string    `json:"actor,omitempty"`
	Detail string    `json:"detail,omitempty"`
}

// A Unit is what is known of the unit in a vehicle.
type Unit struct {
	Generation uint32        `json:"generation"`
	Holders    []int64       `json:"holders,omitempty"` // the replicas that have it online
	Health     uplink.Health `json:"health,omitzero"`
	Told       time.Time     `json:"told,omitzero"`
	Ancient    bool          `json:"ancient,omitempty"` // it is too old to tell
	History    []Moment      `json:"history,omitempty"` // oldest first
}

// A Sighting is one replica's news of a vehicle.
type Sighting struct {
	Vehicle, Generation uint32
	Online              bool      // at that replica
	Seen                time.Time // its last sign of life there
	Health              *uplink.Health
	Told                time.Time
	// Mute is a run that polls and has told that replica nothing. A unit that is too
	// old to tell has the zero Mark.
	Mute *uplink.Mark
}

func (u *Unit) note(at time.Time, what, detail string) {
	u.History = append(u.History[max(0, len(u.History)+1-MaxMoments):], Moment{Time: at.UTC().Truncate(time.Millisecond), What: what, Detail: detail})
}

// apply takes in a sighting, and adds the frames that the unit has dropped since it last told.
func (u *unitRow) apply(s Sighting, replica int64, known []int64, drops map[string]uint64) {
	if s.Generation != u.Generation {
		u.Unit = Unit{Generation: s.Generation, History: u.History}
	}
	was := len(u.Holders) > 0
	u.Holders = slices.DeleteFunc(u.Holders, func(id int64) bool { return id == replica || !slices.Contains(known, id) })
	if s.Online {
		u.Holders = append(u.Holders, replica)
	}
	if s.Online && !was {
		u.note(s.Seen, "online", "")
	}
	switch {
	case s.Health != nil && u.copied: // its units tell in turn, so a difference between two tellings means nothing
		u.Health, u.Told, u.Ancient = *s.Health, s.Told.UTC().Truncate(time.Millisecond), false
	case s.Health != nil && !s.Told.Before(u.Told):
		for reason, n := range s.Health.Drops {
			if s.Health.Run == u.Health.Run {
				n -= min(n, u.Health.Drops[reason])
			}
			drops[reason] += n
		}
		if now := gist(*s.Health); s.Health.State != "" && now != gist(u.Health) {
			u.note(s.Told, "told", now)
		}
		u.Health, u.Told, u.Ancient = *s.Health, s.Told.UTC().Truncate(time.Millisecond), false
	case s.Mute != nil && (*s.Mute != u.Health.Run || *s.Mute == uplink.Mark{}):
		u.Health, u.Ancient = uplink.Health{}, *s.Mute == uplink.Mark{}
	}
	if u.Health.State == "" {
		u.Health, u.Told = uplink.Health{}, time.Time{}
	}
	if was && len(u.Holders) == 0 {
		u.note(s.Seen, "offline", "")
	}
}

// gist is the part of a unit's health whose changes go into its history.
func gist(h uplink.Health) string {
	parts := slices.DeleteFunc([]string{h.State, h.Version}, func(s string) bool { return s == "" })
	if len(h.Warnings) > 0 {
		parts = append(parts, "warnings: "+strings.Join(h.Warnings, " "))
	}
	return strings.Join(parts, ", ")
}

// FleetTx holds the changes to what is known of units and replicas.
type FleetTx struct{ tx *Tx }

// Fleet returns those changes.
func (tx *Tx) Fleet() FleetTx { return FleetTx{tx} }

// A unitRow is a Unit with its vehicle's own columns.
type unitRow struct {
	Unit
	number, generation uint32
	lastSeen           int64
	copied             bool
}

func units(ctx context.Context, db querier, numbers []uint32) ([]unitRow, error) {
	scan := func(r row) (u unitRow, err error) {
		var record []byte
		if err = get(r, &u.number, &u.generation, &u.lastSeen, &u.copied, &record); json.Unmarshal(record, &u.Unit) != nil {
			u.Unit = Unit{} // none yet; and a damaged one must not stop the whole fleet's news
		}
		return u, err
	}
	return Collect(each(ctx, db, scan, `SELECT number, generation, last_seen, copied, (SELECT record FROM units WHERE vehicle = number) FROM vehicles WHERE number IN `+list(numbers)))
}

// Record stores a replica's sightings, at most one of each vehicle. It ignores those
// of an earlier generation, and returns the drops that are new, by reason.
func (w FleetTx) Record(ctx context.Context, replica int64, sightings []Sighting) (drops map[string]uint64, err error) {
	known, err := Collect(each(ctx, w.tx.db, column[int64], `SELECT id FROM replicas`))
	if err != nil {
		return nil, err
	}
	drops = make(map[string]uint64)
	for batch := range slices.Chunk(sightings, 2*insertBatch) {
		var numbers []uint32
		for _, s := range batch {
			numbers = append(numbers, s.Vehicle)
		}
		found, err := units(ctx, w.tx.db, numbers)
		if err != nil {
			return nil, err
		}
		var changed []unitRow
		for _, u := range found {
			if s := batch[slices.Index(numbers, u.number)]; s.Generation == u.generation {
				u.apply(s, replica, known, drops)
				u.lastSeen = max(u.lastSeen, s.Seen.UnixMilli())
				changed = append(changed, u)
			}
		}
		if err := w.save(ctx, changed); err != nil {
			return nil, err
		}
	}
	return drops, nil
}

func (w FleetTx) save(ctx context.Context, changed []unitRow) error {
	if len(changed) == 0 {
		return nil
	}
	var records, columns []string
	var blobs, texts []any
	var numbers []uint32
	for _, u := range changed {
		record, err := json.Marshal(u.Unit)
		if err != nil {
			return err
		}
		blobs, numbers = append(blobs, record), append(numbers, u.number)
		records = append(records, fmt.Sprintf("(%d,$%d)", u.number, len(blobs)))

		var holder, told int64
		if len(u.Holders) > 0 {
			holder = u.Holders[len(u.Holders)-1]
		}
		if !u.Told.IsZero() {
			told = u.Told.UnixMilli()
		}
		h, warnings, n := u.Health, "", len(texts)
		if len(h.Warnings) > 0 {
			warnings = " " + strings.Join(h.Warnings, " ") + " "
		}
		texts = append(texts, h.Version, h.State, warnings)
		columns = append(columns, fmt.Sprintf("(%d,%d,%d,%d,%d,%d,$%d,$%d,$%d)", u.number, holder, u.lastSeen, told, max(Rank(h.Version), flag(u.Ancient)), h.Addresses, n+1, n+2, n+3))
	}
	if _, err := w.tx.exec(ctx, `INSERT INTO units (vehicle, record) VALUES `+strings.Join(records, ",")+` ON CONFLICT (vehicle) DO UPDATE SET record = excluded.record`, blobs...); err != nil {
		return err
	}
	_, err := w.tx.exec(ctx, `
		UPDATE vehicles SET replica = column2, last_seen = column3, told = column4, unit_rank = column5, unit_addresses = column6,
			unit_version = column7, unit_state = column8, unit_warnings = column9
		FROM (VALUES `+strings.Join(columns, ",")+`) AS news WHERE number = column1 AND number IN `+list(numbers), texts...)
	return err
}

// A Replica is one run of `aad run`.
type Replica struct {
	ID      int64     `json:"-"` // above zero
	Name    string    `json:"name"`
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Seen    time.Time `json:"seen"`
	Expires time.Time `json:"-"` // from then on, it and its vehicles count as gone
	Online  int       `json:"online"`
}

func replicas(ctx context.Context, db querier) ([]Replica, error) {
	scan := func(r row) (p Replica, err error) {
		err = get(r, &p.ID, &p.Name, &p.Version, millis{&p.Started}, millis{&p.Seen}, millis{&p.Expires})
		return p, err
	}
	return Collect(each(ctx, db, scan, `SELECT id, name, version, started, seen, expires FROM replicas ORDER BY started, id`))
}

// Beat stores r's Seen and Expires. If r is new, or another replica has taken it for
// dead, fresh is true, and it must Record all its vehicles again.
func (w FleetTx) Beat(ctx context.Context, r Replica) (fresh bool, err error) {
	n, err := w.tx.exec(ctx, `UPDATE replicas SET seen = $2, expires = $3 WHERE id = $1 AND expires > 0`, r.ID, r.Seen.UnixMilli(), r.Expires.UnixMilli())
	if err != nil || n == 1 {
		return false, err
	}
	_, err = w.tx.exec(ctx, `INSERT INTO replicas (id, name, version, started, seen, expires) VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (id) DO UPDATE SET seen = $5, expires = $6`, r.ID, r.Name, r.Version, r.Started.UnixMilli(), r.Seen.UnixMilli(), r.Expires.UnixMilli())
	if err == nil {
		_, err = w.tx.exec(ctx, `UPDATE authority SET watched = $1 WHERE watched IS NULL`, r.Seen.UnixMilli())
	}
	return true, err
}

// Reap records as gone up to limit vehicles of a replica that has expired, and forgets
// it once it has none. It reports whether there may be more to do.
func (w FleetTx) Reap(ctx context.Context, now time.Time, limit int) (more bool, err error) {
	var dead Replica
	err = get(w.tx.db.QueryRowContext(ctx, `SELECT id, seen FROM replicas WHERE expires <= $1 ORDER BY id LIMIT 1`, now.UnixMilli()), &dead.ID, millis{&dead.Seen})
	if errors.Is(err, ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	scan := func(r row) (s Sighting, err error) {
		s.Seen, err = dead.Seen, get(r, &s.Vehicle, &s.Generation)
		return s, err
	}
	gone, err := Collect(each(ctx, w.tx.db, scan, `SELECT number, generation FROM vehicles WHERE replica = $1 AND replica <> 0 LIMIT $2`, dead.ID, limit))
	if err != nil {
		return false, err
	}
	if _, err := w.Record(ctx, dead.ID, gone); err != nil {
		return false, err
	}
	statement := `DELETE FROM replicas WHERE id = $1`
	if len(gone) == limit {
		statement = `UPDATE replicas SET expires = 0 WHERE id = $1` // which tells Beat
	}
	_, err = w.tx.exec(ctx, statement, dead.ID)
	return true, err
}
