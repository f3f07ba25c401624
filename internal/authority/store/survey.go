package store

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

// searchSchema lets a search scan one table, as other queries do. relabel keeps it current.
const searchSchema = `
ALTER TABLE vehicles ADD COLUMN label_values TEXT NOT NULL DEFAULT ''; -- one to a line
UPDATE vehicles SET label_values = (SELECT string_agg(value, '` + "\n" + `') FROM labels WHERE vehicle = number) WHERE number IN (SELECT vehicle FROM labels);
DROP INDEX vehicles_by_health;
CREATE INDEX vehicles_by_health ON vehicles (stage, unit_version, unit_state, unit_addresses);
`

// relabel follows a change to some vehicles' labels.
func (tx *Tx) relabel(ctx context.Context, numbers ...uint32) error {
	_, err := tx.exec(ctx, "UPDATE vehicles SET label_values = COALESCE((SELECT string_agg(value, '\n') FROM labels WHERE vehicle = number), '') WHERE number IN "+list(numbers))
	return err
}

// ErrBadQuery is wrapped by the errors of a filter or an order that makes no sense.
var ErrBadQuery = errors.New("bad query")

// Standards are what vehicles are judged by.
type Standards struct {
	SilentAfter time.Duration
	MinVersion  string
	Addresses   uplink.AddressTag
}

// A Term is a condition on a vehicle. It holds if any of the Values matches, or with
// Not if none does.
type Term struct {
	Field  string
	Values []string
	Not    bool
}

// The words that filters and orders know, each list in the order in which it sorts.
var (
	Statuses = []string{"enrolled", "waiting", "expired", "revoked", "retired"}
	Concerns = []string{"cloned", "silent", "not_ready", "warnings", "outdated", "token_expired"}
	Fields   = []string{"is", "status", "attention", "version", "state", "warning", "label", "name", "unseen", "addresses", "search"}
	Orders   = []string{"number", "name", "status", "online", "last_seen", "version", "state", "attention"}
)

// A Survey queries the fleet as of one time. Each rule is one piece of SQL, which
// filters, sorts, counts and describes alike. Text from outside goes only into parameters.
type Survey struct {
	Now time.Time

	db       querier // not the one that keeps statements: these texts vary
	postgres bool
	live     []Replica
	tag      uplink.AddressTag

	online, lastSeen, anyConcern string
	status, concern              map[string]string
}

// Survey begins a Survey. It holds nothing open.
func (s *Store) Survey(ctx context.Context, by Standards) (*Survey, error) {
	all, err := replicas(ctx, s.db)
	if err != nil {
		return nil, err
	}
	var watched time.Time
	if err := get(s.db.QueryRowContext(ctx, `SELECT watched FROM authority`), millis{&watched}); err != nil {
		return nil, err
	}
	v := &Survey{Now: time.Now().UTC().Truncate(time.Millisecond), db: s.readers, postgres: s.postgres, tag: by.Addresses, lastSeen: "last_seen"}
	var live []int64
	var beats string
	for _, r := range all {
		if r.Expires.After(v.Now) {
			v.live, live = append(v.live, r), append(live, r.ID)
		}
		beats += fmt.Sprintf(" WHEN replica = %d AND last_seen < %d THEN %[2]d", r.ID, r.Seen.UnixMilli())
	}
	if beats != "" {
		v.lastSeen = "CASE WHEN replica = 0 THEN last_seen" + beats + " ELSE last_seen END"
	}

	enrolled := "stage = 'enrolled'"
	if !s.postgres {
		enrolled = "+" + enrolled // keeps SQLite from the index, which is slower than a scan for most of a fleet
	}
	now, cutoff := v.Now.UnixMilli(), v.Now.Add(-by.SilentAfter)
	v.online = "replica IN " + list(live) + " AND " + enrolled
	v.status = map[string]string{
		"enrolled": enrolled, "revoked": "stage = 'revoked'", "retired": "stage = 'retired'",
		"waiting": fmt.Sprintf("stage = 'waiting' AND token_expiry > %d", now),
		"expired": fmt.Sprintf("stage = 'waiting' AND token_expiry <= %d", now),
	}
	// A vehicle that enrolled before last_seen was kept gets the same time to show itself.
	unseenFrom := flag(watched.IsZero() || watched.After(cutoff))
	ailments := []string{
		"copied = 1",
		fmt.Sprintf("last_seen BETWEEN %d AND %d AND replica NOT IN %s AND %s <= %[2]d", unseenFrom, cutoff.UnixMilli(), list(live), v.lastSeen),
		"unit_state <> 'ready' AND unit_state <> ''",
		"unit_warnings <> ''",
		fmt.Sprintf("unit_rank BETWEEN %d AND %d", rankAncient, max(rankAncient, Rank(by.MinVersion)-1)),
	}
	v.concern = map[string]string{"token_expired": v.status["expired"]}
	for i, ailment := range ailments {
		v.concern[Concerns[i]] = ailment + " AND " + enrolled
	}
	v.anyConcern = "(" + strings.Join(ailments, " OR ") + ") AND " + enrolled + " OR " + v.status["expired"]
	return v, nil
}

func badQuery(what, got string, want []string) error {
	return fmt.Errorf("%w: %.40q is not %s; use one of %s", ErrBadQuery, got, what, strings.Join(want, ", "))
}

// A where is a condition and its parameters.
type where struct {
	sql  string
	args []any
}

func (w *where) param(value string) string {
	w.args = append(w.args, value)
	return fmt.Sprintf("$%d", len(w.args))
}

func (v *Survey) where(filter []Term) (where, error) {
	w := where{sql: "TRUE"}
	for _, term := range filter {
		alternatives := []string{}
		for _, value := range term.Values {
			condition, err := v.condition(&w, term.Field, value)
			if err != nil {
				return w, err
			}
			alternatives = append(alternatives, condition)
		}
		if len(alternatives) == 0 {
			return w, fmt.Errorf("%w: %.40q needs a value", ErrBadQuery, term.Field)
		}
		w.sql += " AND "
		if term.Not {
			w.sql += "NOT "
		}
		w.sql += "(" + strings.Join(alternatives, " OR ") + ")"
	}
	return w, nil
}

func (v *Survey) condition(w *where, field, value string) (string, error) {
	pick := func(what string, from map[string]string, names ...string) (string, error) {
		if condition, ok := from[strings.ToLower(value)]; ok {
			return condition, nil
		}
		return "", badQuery(what, value, names)
	}
	switch field {
	case "is":
		return pick("a value of is", map[string]string{"online": v.online, "offline": "NOT (" + v.online + ") AND " + v.status["enrolled"]}, "online", "offline")
	case "status":
		return pick("a status", v.status, Statuses...)
	case "attention":
		if strings.EqualFold(value, "any") {
			return v.anyConcern, nil
		}
		return pick("a reason for attention", v.concern, append([]string{"any"}, Concerns...)...)
	case "addresses":
		return pick("a value of addresses", map[string]string{
			"current": fmt.Sprintf("unit_addresses = %d AND %s", v.tag, v.status["enrolled"]),
			"old":     fmt.Sprintf("unit_addresses <> %d AND %s", v.tag, v.status["enrolled"]),
		}, "current", "old")
	case "version":
		if value == "unknown" {
			return "unit_version = ''", nil
		}
		bare := strings.TrimPrefix(value, "v")
		return "unit_version IN (" + w.param(bare) + "," + w.param("v"+bare) + ")", nil
	case "state":
		if value == "unknown" {
			return "unit_state = ''", nil
		}
		return "unit_state = " + w.param(strings.ToLower(value)), nil
	case "warning":
		return v.contains(w, " "+value+" ")("unit_warnings"), nil
	case "name":
		return "name = " + w.param(value), nil
	case "label":
		name, wanted, exact := strings.Cut(value, "=")
		condition := "l.name = " + w.param(name)
		if exact {
			condition += " AND l.value = " + w.param(wanted)
		}
		return "number IN (SELECT l.vehicle FROM labels l WHERE " + condition + ")", nil
	case "unseen":
		d, err := text.ParseDuration(value)
		if err != nil || d < 0 {
			return "", fmt.Errorf("%w: %.40q is not a duration with its unit, such as 12h or 3d", ErrBadQuery, value)
		}
		return fmt.Sprintf("%s <= %d AND NOT (%s)", v.lastSeen, v.Now.Add(-d).UnixMilli(), v.online), nil
	case "search":
		in := v.contains(w, value)
		return in("name") + " OR " + in("label_values"), nil
	}
	return "", badQuery("a field", field, Fields)
}

// contains returns the condition that a column holds part, in any case. Beyond ASCII it
// spells out the cases, since SQLite folds no more, and PostgreSQL what its locale knows.
func (v *Survey) contains(w *where, part string) func(column string) string {
	if !strings.ContainsFunc(part, func(r rune) bool { return r > unicode.MaxASCII }) { // several times quicker
		like := " LIKE " + w.param("%"+strings.NewReplacer(`\`, `\\`, "%", `\%`, "_", `\_`).Replace(strings.ToLower(part))+"%") + ` ESCAPE '\'`
		if v.postgres {
			return func(column string) string { return "lower(" + column + ` COLLATE "C")` + like }
		}
		return func(column string) string { return column + like }
	}
	var pattern strings.Builder
	for _, r := range part {
		cases := string(r)
		for other := unicode.SimpleFold(r); other != r; other = unicode.SimpleFold(other) {
			cases += string(other)
		}
		switch {
		case cases != string(r), !v.postgres && strings.ContainsRune("*?[", r):
			pattern.WriteString("[" + cases + "]")
		case v.postgres:
			pattern.WriteString(regexp.QuoteMeta(cases))
		default:
			pattern.WriteString(cases)
		}
	}
	operator, text := " GLOB ", "*"+pattern.String()+"*"
	if v.postgres {
		operator, text = " ~ ", pattern.String()
	}
	test := operator + w.param(text)
	return func(column string) string { return column + test }
}

// firstOf returns SQL for the index of the first of names whose condition holds, or
// for their number if none does.
func firstOf(names []string, conditions map[string]string) string {
	sql := "CASE"
	for i, name := range names {
		sql += fmt.Sprintf(" WHEN %s THEN %d", conditions[name], i)
	}
	return sql + fmt.Sprintf(" ELSE %d END", len(names))
}

// Count returns how many vehicles match.
func (v *Survey) Count(ctx context.Context, filter []Term) (int, error) {
	w, err := v.where(filter)
	if err != nil {
		return 0, err
	}
	return column[int](v.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM vehicles WHERE `+w.sql, w.args...))
}

// Numbers returns the numbers of the vehicles that match, in one of the Orders. A tie
// goes to the lower number, and descending reverses that too.
func (v *Survey) Numbers(ctx context.Context, filter []Term, order string, descending bool, offset, limit int) ([]uint32, error) {
	w, err := v.where(filter)
	if err != nil {
		return nil, err
	}
	keys, ok := map[string][]string{
		"number": {"number"}, "name": {"name"}, "status": {firstOf(Statuses, v.status), "number"}, "online": {"(" + v.online + ")", "number"},
		"last_seen": {v.lastSeen, "number"}, "version": {"unit_rank", "unit_version", "number"}, "state": {"unit_state", "number"},
		"attention": {firstOf(Concerns, v.concern), "number"},
	}[order]
	if !ok {
		return nil, badQuery("an order", order, Orders)
	}
	direction := " ASC"
	if descending {
		direction = " DESC"
	}
	return Collect(each(ctx, v.db, column[uint32], fmt.Sprintf(`SELECT number FROM vehicles WHERE %s ORDER BY %s LIMIT %d OFFSET %d`,
		w.sql, strings.Join(keys, direction+", ")+direction, limit, offset), w.args...))
}

// A Standing is a vehicle's latest generation, and how it is doing.
type Standing struct {
	Vehicle
	Status         string
	Online         bool
	LastSeen, Told time.Time
	Version, State string
	Concerns       []string
	Labels         map[string]string
}

// Standings describes vehicles, in the order given, but for any that has been removed.
func (v *Survey) Standings(ctx context.Context, numbers []uint32) ([]Standing, error) {
	among := " IN " + list(numbers)
	byNumber := make(map[uint32]*Standing, len(numbers))
	for vehicle, err := range each(ctx, v.db, scanVehicle, selectVehicle+`g.generation = v.generation AND v.number`+among) {
		if err != nil {
			return nil, err
		}
		byNumber[vehicle.Number] = &Standing{Vehicle: vehicle, Labels: map[string]string{}}
	}
	concerns := "0"
	for i, name := range Concerns {
		concerns += fmt.Sprintf(" + CASE WHEN %s THEN %d ELSE 0 END", v.concern[name], 1<<i)
	}
	scanHealth := func(r row) (struct{}, error) {
		var number uint32
		var s Standing
		var status, bits int
		err := get(r, &number, &status, &s.Online, millis{&s.LastSeen}, millis{&s.Told}, &s.Version, &s.State, &bits)
		if known := byNumber[number]; known != nil && err == nil {
			s.Vehicle, s.Labels, s.Status = known.Vehicle, known.Labels, Statuses[min(status, len(Statuses)-1)]
			for i, name := range Concerns {
				if bits&(1<<i) != 0 {
					s.Concerns = append(s.Concerns, name)
				}
			}
			*known = s
		}
		return struct{}{}, err
	}
	_, err := Collect(each(ctx, v.db, scanHealth, fmt.Sprintf(`SELECT number, %s, %s, NULLIF(%s, 0), NULLIF(told, 0), unit_version, unit_state, %s FROM vehicles WHERE number%s`,
		firstOf(Statuses, v.status), v.online, v.lastSeen, concerns, among)))
	if err != nil {
		return nil, err
	}
	scanLabel := func(r row) (l Label, err error) { err = get(r, &l.Vehicle, &l.Name, &l.Value); return }
	for l, err := range each(ctx, v.db, scanLabel, `SELECT vehicle, name, value FROM labels WHERE vehicle`+among) {
		if err != nil {
			return nil, err
		}
		if s := byNumber[l.Vehicle]; s != nil {
			s.Labels[l.Name] = l.Value
		}
	}
	var standings []Standing
	for _, number := range numbers {
		if s := byNumber[number]; s != nil && s.Status != "" {
			standings = append(standings, *s)
		}
	}
	return standings, nil
}

// Unit returns what is known of a vehicle's unit, and the newest limit lines of its
// part of the audit log, traces aside.
func (v *Survey) Unit(ctx context.Context, number uint32, limit int) (Unit, []Moment, error) {
	found, err := units(ctx, v.db, []uint32{number})
	if err != nil || len(found) == 0 {
		return Unit{}, nil, err
	}
	u := found[0].Unit
	if u.Generation != found[0].generation {
		u = Unit{History: u.History}
	}
	scan := func(r row) (m Moment, err error) { err = get(r, millis{&m.Time}, &m.What, &m.Actor, &m.Detail); return }
	log, err := Collect(each(ctx, v.db, scan, `SELECT at, action, actor, detail FROM audit WHERE vehicle = $1 AND action <> 'trace' ORDER BY id DESC LIMIT $2`, number, limit))
	return u, log, err
}

// A Census counts the fleet.
type Census struct {
	Status, Concerns map[string]int
	Versions, States map[string]int // of enrolled vehicles
	Concerned        int            // with any concern
	OldAddresses     int
	Replicas         []Replica // those that are serving
}

// Census counts the fleet.
func (v *Survey) Census(ctx context.Context) (Census, error) {
	c := Census{Status: map[string]int{}, Concerns: map[string]int{}, Versions: map[string]int{}, States: map[string]int{}, Replicas: slices.Clone(v.live)}
	type group struct {
		stage, version, state string
		addresses             uplink.AddressTag
		size                  int
	}
	scan := func(r row) (g group, err error) {
		err = get(r, &g.stage, &g.version, &g.state, &g.addresses, &g.size)
		return
	}
	for g, err := range each(ctx, v.db, scan, `SELECT stage, unit_version, unit_state, unit_addresses, COUNT(*) FROM vehicles GROUP BY 1, 2, 3, 4`) {
		if err != nil {
			return c, err
		}
		c.Status[g.stage] += g.size
		if g.stage == "enrolled" {
			c.Versions[g.version] += g.size
			c.States[g.state] += g.size
			if g.addresses != v.tag {
				c.OldAddresses += g.size
			}
		}
	}

	counts := make([]int, len(Concerns))
	var columns []string
	var dest []any
	count := func(condition string, into *int) {
		columns, dest = append(columns, "COUNT(*) FILTER (WHERE "+condition+")"), append(dest, into)
	}
	for i, name := range Concerns {
		count(v.concern[name], &counts[i])
	}
	count("TRUE", &c.Concerned)
	if err := get(v.db.QueryRowContext(ctx, `SELECT `+strings.Join(columns, ",")+` FROM vehicles WHERE `+v.anyConcern), dest...); err != nil {
		return c, err
	}
	for i, name := range Concerns {
		c.Concerns[name] = counts[i]
	}
	c.Status["expired"] = c.Concerns["token_expired"]
	c.Status["waiting"] = max(0, c.Status["waiting"]-c.Status["expired"])

	for i, r := range c.Replicas {
		err := get(v.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM vehicles WHERE replica = $1 AND replica <> 0 AND `+v.status["enrolled"], r.ID), &c.Replicas[i].Online)
		if err != nil {
			return c, err
		}
	}
	return c, nil
}
