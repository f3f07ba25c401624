package store

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/v2vauth/obud/pseudonym"
)

// Verdict is what tracing found, as stored; a higher one is stronger.
type Verdict int

// The verdicts.
const (
	Untraceable Verdict = iota
	Indicated
	Proven
)

// Verdicts gives each Verdict's name.
var Verdicts = []pseudonym.Verdict{Untraceable: pseudonym.Untraceable, Indicated: pseudonym.Indicated, Proven: pseudonym.Proven}

func (v Verdict) String() string { return string(Verdicts[v]) }

// MarshalText implements encoding.TextMarshaler.
func (v Verdict) MarshalText() ([]byte, error) { return []byte(v.String()), nil }

// Report is one vehicle's complaint of one frame.
type Report struct {
	ID         int64
	Received   time.Time
	Reporter   uint32
	Vehicle    uint32 // zero if untraceable
	Generation uint32
	FrameID    []byte
	Verdict    Verdict
	Intact     bool // the frame is exactly as the vehicle would have sealed it
	Automatic  bool
	Reason     string
	PSID       uint32
	Data       []byte

	// These are filled in when read.
	ReporterName, VehicleName string
	Handled                   time.Time // zero while it is open
	HandledBy                 string
}

// trailerReasons are a daemon's complaints of a frame's trailer or timing, and not of its message.
var trailerReasons = [...]pseudonym.Reason{pseudonym.BadTags, pseudonym.BadLegendre, pseudonym.Replay}

func (r Report) ofTrailer() bool {
	return slices.Contains(trailerReasons[:], pseudonym.Reason(r.Reason))
}

// Altered reports whether the complaint is only of a trailer that is not as the
// vehicle made it. Any opened unit can do that to a frame that it hears. A complaint
// of the message still counts, since the mark proves who sent that.
func (r Report) Altered() bool { return r.Verdict == Proven && !r.Intact && r.ofTrailer() }

// Outcome is the verdict's name, or "altered".
func (r Report) Outcome() string {
	if r.Altered() {
		return "altered"
	}
	return r.Verdict.String()
}

// Of one reporter's reports of one frame, the best copy of the frame is kept, with
// the weightiest complaint.
func (r Report) copyWeight() int64      { return int64(r.Verdict)<<1 | flag(r.Intact) }
func (r Report) complaintWeight() int64 { return flag(!r.Automatic)<<1 | flag(!r.ofTrailer()) }

// ReportLimits bound the reports that are kept.
type ReportLimits struct{ PerReporter, Total int }

const selectReport = `
	SELECT r.id, r.received, r.reporter, r.vehicle, r.generation, r.frame_id, r.verdict, r.intact, r.automatic,
		r.reason, r.psid, r.data, reporter.name, COALESCE(v.name, ''), r.handled, r.handled_by
	FROM reports r JOIN vehicles reporter ON reporter.number = r.reporter LEFT JOIN vehicles v ON v.number = r.vehicle WHERE `

func scanReport(row row) (Report, error) {
	var r Report
	var reason []byte
	err := get(row, &r.ID, millis{&r.Received}, &r.Reporter, &r.Vehicle, &r.Generation, &r.FrameID, &r.Verdict, &r.Intact, &r.Automatic,
		&reason, &r.PSID, &r.Data, &r.ReporterName, &r.VehicleName, millis{&r.Handled}, &r.HandledBy)
	r.Reason = string(reason)
	return r, err
}

// AddReport stores r and returns its id. If the reporter has already reported the
// frame, the two become one open report; the id is zero if r adds nothing.
//
// Past a limit the oldest automatic report goes, and if there is none, the oldest
// of an application's, but only for another of an application's: otherwise the id
// is zero. A reporter's own limit keeps it from crowding out other vehicles' reports.
func (tx *Tx) AddReport(ctx context.Context, r Report, limits ReportLimits) (int64, error) {
	old, err := scanReport(tx.db.QueryRowContext(ctx, selectReport+`r.vehicle = $1 AND r.generation = $2 AND r.frame_id = $3 AND r.reporter = $4`,
		r.Vehicle, r.Generation, r.FrameID, r.Reporter))
	switch {
	case errors.Is(err, ErrNotFound):
	case err != nil || r.copyWeight() <= old.copyWeight() && r.complaintWeight() <= old.complaintWeight():
		return 0, err
	default:
		if r.copyWeight() < old.copyWeight() {
			r.Verdict, r.Intact, r.Data = old.Verdict, old.Intact, old.Data
		}
		if r.complaintWeight() < old.complaintWeight() {
			r.Automatic, r.Reason = old.Automatic, old.Reason
		}
		if _, err := tx.dropReports(ctx, `id = $1`, old.ID); err != nil {
			return 0, err
		}
	}

	var own, total int
	if err := get(tx.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM reports WHERE reporter = $1`, r.Reporter), &own); err != nil {
		return 0, err
	}
	if room, err := tx.makeRoom(ctx, r, own+1-limits.PerReporter, `AND reporter = $3`, r.Reporter); !room {
		return 0, err
	}
	if err := get(tx.db.QueryRowContext(ctx, `SELECT reports, last_report + 1 FROM authority`), &total, &r.ID); err != nil {
		return 0, err
	}
	if room, err := tx.makeRoom(ctx, r, total+1-limits.Total, ``); !room {
		return 0, err
	}

	if _, err := tx.exec(ctx, `UPDATE authority SET reports = reports + 1, last_report = $1`, r.ID); err != nil {
		return 0, err
	}
	return r.ID, tx.insert(ctx, "reports", "id, received, reporter, vehicle, generation, frame_id, verdict, intact, automatic, reason, psid, data",
		[]any{r.ID, r.Received.UnixMilli(), r.Reporter, r.Vehicle, r.Generation, r.FrameID, int(r.Verdict), flag(r.Intact), flag(r.Automatic), []byte(r.Reason), r.PSID, r.Data})
}

// makeRoom removes excess reports for the sake of r, from among those that meet a
// condition, whose parameters start at $3. It reports whether it could.
func (tx *Tx) makeRoom(ctx context.Context, r Report, excess int, condition string, args ...any) (bool, error) {
	for automatic := int64(1); excess > 0 && automatic >= flag(r.Automatic); automatic-- {
		n, err := tx.dropReports(ctx, `id IN (SELECT id FROM reports WHERE automatic = $1 `+condition+` ORDER BY id LIMIT $2)`,
			append([]any{automatic, excess}, args...)...)
		if err != nil {
			return false, err
		}
		excess -= int(n)
	}
	return excess <= 0, nil
}

// ExpireReports removes the reports received before a time.
func (tx *Tx) ExpireReports(ctx context.Context, before time.Time) error {
	_, err := tx.dropReports(ctx, `received < $1`, before.UnixMilli())
	return err
}

func (tx *Tx) dropReports(ctx context.Context, where string, args ...any) (int64, error) {
	n, err := tx.exec(ctx, `DELETE FROM reports WHERE `+where, args...)
	if n > 0 {
		_, err = tx.exec(ctx, `UPDATE authority SET reports = reports - $1`, n)
	}
	return n, err
}

// Reports yields the reports that traced to a vehicle, oldest first. Vehicle zero
// has the untraceable ones.
func (r Reader) Reports(ctx context.Context, vehicle uint32) iter.Seq2[Report, error] {
	return each(ctx, r.db, scanReport, selectReport+`r.vehicle = $1 ORDER BY r.id`, vehicle)
}

// ReportGroup sums up the reports that traced to one generation of a vehicle, or
// to none. A frame counts once, under the strongest verdict that it got. Reports
// that are Altered count only there.
type ReportGroup struct {
	Vehicle    string    `json:"vehicle"` // empty for the untraceable
	Generation uint32    `json:"generation"`
	Revoked    bool      `json:"revoked"`
	Retired    bool      `json:"retired"` // the revocation is a retirement
	Reporters  int       `json:"reporters"`
	Frames     int       `json:"frames"`
	Proven     int       `json:"proven"`
	Indicated  int       `json:"indicated"`
	Automatic  int       `json:"automatic"` // frames that only daemons reported, and no application
	Altered    int       `json:"altered"`
	Open       int       `json:"open"` // reports, not frames, that are not marked as handled
	First      time.Time `json:"first"`
	Last       time.Time `json:"last"`
}

// ReportGroups yields the groups, the untraceable last. Those that the most
// applications reported come first, since anyone can cause automatic reports of a
// vehicle by replaying its frames.
func (r Reader) ReportGroups(ctx context.Context) iter.Seq2[ReportGroup, error] {
	scan := func(r row) (g ReportGroup, err error) {
		err = get(r, &g.Vehicle, &g.Generation, &g.Revoked, &g.Retired, &g.Reporters, &g.Frames, &g.Proven, &g.Indicated, &g.Automatic, &g.Altered, &g.Open, millis{&g.First}, millis{&g.Last})
		g.Indicated -= g.Proven
		g.Automatic = g.Frames - g.Automatic
		return
	}
	return each(ctx, r.db, scan, `
		SELECT COALESCE(v.name, ''), s.generation, g.revoked IS NOT NULL, COALESCE(g.retired, 0),
			reporters, frames, proven, traced, manual, altered_frames, unhandled, earliest, latest
		FROM (
			SELECT vehicle, generation,
				COUNT(DISTINCT reporter) FILTER (WHERE NOT altered) AS reporters,
				COUNT(DISTINCT frame_id) FILTER (WHERE NOT altered) AS frames,
				COUNT(DISTINCT frame_id) FILTER (WHERE NOT altered AND verdict = $1) AS proven,
				COUNT(DISTINCT frame_id) FILTER (WHERE NOT altered AND verdict >= $2) AS traced,
				COUNT(DISTINCT frame_id) FILTER (WHERE NOT altered AND automatic = 0) AS manual,
				COUNT(DISTINCT reporter) FILTER (WHERE NOT altered AND automatic = 0) AS applications,
				COUNT(DISTINCT frame_id) FILTER (WHERE altered) AS altered_frames,
				COUNT(*) - COUNT(handled) AS unhandled,
				MIN(received) AS earliest, MAX(received) AS latest
			FROM (
				SELECT vehicle, generation, reporter, frame_id, verdict, automatic, received, handled,
					verdict = $1 AND intact = 0 AND reason IS NOT NULL AND reason IN ($3, $4, $5) AS altered
				FROM reports) AS r
			GROUP BY vehicle, generation) AS s
		LEFT JOIN vehicles v ON v.number = s.vehicle
		LEFT JOIN generations g ON g.vehicle = s.vehicle AND g.generation = s.generation
		ORDER BY s.vehicle = 0, applications DESC, reporters DESC, frames DESC, s.vehicle, s.generation`,
		int(Proven), int(Indicated), []byte(trailerReasons[0]), []byte(trailerReasons[1]), []byte(trailerReasons[2]))
}
