package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"iter"
	"slices"
	"time"

	"github.com/v2vauth/obud/pseudonym"
)

const evidenceSchema = `
CREATE TABLE evidence (
	period      BIGINT NOT NULL,
	reporter    BIGINT NOT NULL REFERENCES vehicles,
	lot         BIGINT NOT NULL,
	place       BIGINT NOT NULL, -- from 1, in the order of the period's reporters' first evidence
	sent        BIGINT NOT NULL,
	right_tags  BYTEA NOT NULL, -- bit j%8 of byte j/8 for key j, with trailing zero bytes left off
	right_count BIGINT NOT NULL,
	vehicle     BIGINT NOT NULL, -- 0 if the handle is no vehicle's
	generation  BIGINT NOT NULL,
	PRIMARY KEY (period, reporter, lot)
);
CREATE INDEX reports_by_kind ON reports (automatic, id);
`

// Evidence is what is kept of one reporter's report of one forged frame. It is
// apart from the reports, so that their limits never remove it.
type Evidence struct {
	Period   pseudonym.Period
	Reporter uint32
	// Lot is a keyed hash of the reporter and the frame. A reporter's lowest are
	// kept, which is a uniform sample whatever the order of its reports.
	Lot   int64
	Sent  time.Time
	Right pseudonym.KeySet // the keys whose tags are right
	// Vehicle and Generation are those whose handle the frame bears, or zero.
	Vehicle, Generation uint32
}

func packKeys(set pseudonym.KeySet) []byte {
	b, _ := binary.Append(nil, binary.LittleEndian, set) // an array of integers has a size
	return b[:max(len(bytes.TrimRight(b, "\x00")), 1)]   // an empty value could be read back as NULL
}

func unpackKeys(b []byte) (set pseudonym.KeySet) {
	whole := make([]byte, binary.Size(set))
	copy(whole, b)
	_, _ = binary.Decode(whole, binary.LittleEndian, &set) // it has the right size
	return set
}

// EvidenceReader holds the queries about evidence.
type EvidenceReader struct{ db querier }

// EvidenceTx holds the changes to it.
type EvidenceTx struct{ tx *Tx }

// Evidence returns the queries about evidence.
func (s *Store) Evidence() EvidenceReader { return EvidenceReader(s.Reader) }

// Evidence returns the transaction's changes to evidence.
func (tx *Tx) Evidence() EvidenceTx { return EvidenceTx{tx} }

// EvidenceLimits bound the evidence of one period.
type EvidenceLimits struct{ Reporters, PerReporter int }

// Add stores e, unless it is there already, the period has all its
// reporters, or the reporter has its fill of lower lots. It never removes another
// reporter's evidence.
func (t EvidenceTx) Add(ctx context.Context, e Evidence, limits EvidenceLimits) error {
	tx := t.tx
	var place int
	lots, err := Collect(each(ctx, tx.db, func(r row) (lot int64, err error) { err = get(r, &lot, &place); return },
		`SELECT lot, place FROM evidence WHERE period = $1 AND reporter = $2 ORDER BY lot DESC`, e.Period, e.Reporter))
	switch {
	case err != nil || slices.Contains(lots, e.Lot):
		return err
	case len(lots) == 0:
		err = get(tx.db.QueryRowContext(ctx, `SELECT COALESCE(MAX(place), 0) + 1 FROM evidence WHERE period = $1`, e.Period), &place)
	case len(lots) >= limits.PerReporter && e.Lot > lots[0]:
		return nil
	case len(lots) >= limits.PerReporter:
		_, err = tx.exec(ctx, `DELETE FROM evidence WHERE period = $1 AND reporter = $2 AND lot = $3`, e.Period, e.Reporter, lots[0])
	}
	if err != nil || place > limits.Reporters {
		return err
	}
	return tx.insert(ctx, "evidence", "period, reporter, lot, place, sent, right_tags, right_count, vehicle, generation",
		[]any{e.Period, e.Reporter, e.Lot, place, e.Sent.UnixMilli(), packKeys(e.Right), e.Right.Len(), e.Vehicle, e.Generation})
}

// Expire removes the evidence of the periods before one.
func (t EvidenceTx) Expire(ctx context.Context, before pseudonym.Period) error {
	_, err := t.tx.exec(ctx, `DELETE FROM evidence WHERE period < $1`, before)
	return err
}

// Periods yields the periods that have evidence, in order.
func (q EvidenceReader) Periods(ctx context.Context) iter.Seq2[pseudonym.Period, error] {
	return each(ctx, q.db, column[pseudonym.Period],
		`SELECT DISTINCT period FROM evidence ORDER BY period`)
}

// Of yields a period's evidence, in the order in which its reporters first gave any.
func (q EvidenceReader) Of(ctx context.Context, period pseudonym.Period) iter.Seq2[Evidence, error] {
	scan := func(r row) (e Evidence, err error) {
		var right []byte
		err = get(r, &e.Period, &e.Reporter, &e.Lot, millis{&e.Sent}, &right, &e.Vehicle, &e.Generation)
		e.Right = unpackKeys(right)
		return e, err
	}
	return each(ctx, q.db, scan, `SELECT period, reporter, lot, sent, right_tags, vehicle, generation
		FROM evidence WHERE period = $1 ORDER BY place, lot`, period)
}

// Units yields every generation of every vehicle, in no order: all that evidence may point to.
func (q EvidenceReader) Units(ctx context.Context) iter.Seq2[Vehicle, error] {
	return each(ctx, q.db, scanVehicle, selectVehicle+`v.number > 0`)
}

// A Lead sums up the evidence that bears the handles of one generation of a vehicle.
type Lead struct {
	Vehicle    string    `json:"vehicle"`
	Generation uint32    `json:"generation"`
	Revoked    bool      `json:"revoked"`
	Reports    int       `json:"reports"`
	Reporters  int       `json:"reporters"`
	RightTags  int       `json:"right_tags"` // the most in one frame
	First      time.Time `json:"first"`
	Last       time.Time `json:"last"`
}

// Leads yields the leads, those with the most right tags first.
func (q EvidenceReader) Leads(ctx context.Context) iter.Seq2[Lead, error] {
	scan := func(r row) (l Lead, err error) {
		err = get(r, &l.Vehicle, &l.Generation, &l.Revoked, &l.Reports, &l.Reporters, &l.RightTags, millis{&l.First}, millis{&l.Last})
		return l, err
	}
	return each(ctx, q.db, scan, `
		SELECT v.name, e.generation, g.revoked IS NOT NULL, reports, reporters, most, earliest, latest
		FROM (
			SELECT vehicle, generation, COUNT(*) AS reports, COUNT(DISTINCT reporter) AS reporters, MAX(right_count) AS most,
				MIN(sent) AS earliest, MAX(sent) AS latest
			FROM evidence WHERE vehicle > 0 GROUP BY vehicle, generation) AS e
		JOIN vehicles v ON v.number = e.vehicle
		JOIN generations g ON g.vehicle = e.vehicle AND g.generation = e.generation
		ORDER BY most DESC, reports DESC, e.vehicle, e.generation`)
}
