package store

import (
	"context"
	"database/sql"
	"errors"
	"iter"
	"time"
)

const runsSchema = `
CREATE TABLE runs (
	vehicle    BIGINT NOT NULL REFERENCES vehicles,
	generation BIGINT NOT NULL,
	ledger     BYTEA NOT NULL,  -- JSON, or empty before the first check-in
	cloned     BIGINT,          -- when two units were seen to use the key
	changed    BIGINT NOT NULL, -- above every other row's, at each change
	PRIMARY KEY (vehicle, generation)
);
CREATE INDEX runs_by_change ON runs (changed);
CREATE INDEX runs_cloned ON runs (vehicle) WHERE cloned IS NOT NULL;
`

// The actions about copies.
const (
	Cloned  Action = "cloned"
	Cleared Action = "clear"
)

// Runs is what is known of the daemons that use one generation's key.
type Runs struct {
	Vehicle uint32
	Name    string
	Ledger  []byte
	Cloned  time.Time // zero unless two units have used the key
}

// RunReader holds the queries about Runs.
type RunReader struct{ db querier }

// RunTx adds the changes.
type RunTx struct {
	RunReader
	tx *Tx
}

// Runs returns the queries about Runs.
func (r Reader) Runs() RunReader { return RunReader(r) }

// Runs returns the transaction's queries and changes about Runs.
func (tx *Tx) Runs() RunTx { return RunTx{tx.Reader.Runs(), tx} }

const selectRuns = `SELECT r.vehicle, v.name, r.ledger, r.cloned FROM runs r JOIN vehicles v ON v.number = r.vehicle WHERE `

func scanRuns(r row) (runs Runs, err error) {
	err = get(r, &runs.Vehicle, &runs.Name, &runs.Ledger, millis{&runs.Cloned})
	return runs, err
}

// Of returns the Runs of v's generation, which are zero if none has checked in.
func (r RunReader) Of(ctx context.Context, v Vehicle) (Runs, error) {
	runs, err := scanRuns(r.db.QueryRowContext(ctx, selectRuns+`r.vehicle = $1 AND r.generation = $2`, v.Number, v.Generation))
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return runs, err
}

// Cloned yields the vehicles that are cloned and not revoked.
func (r RunReader) Cloned(ctx context.Context) iter.Seq2[Runs, error] {
	return each(ctx, r.db, scanRuns, selectRuns+`r.cloned IS NOT NULL AND EXISTS (
		SELECT 1 FROM generations g WHERE g.vehicle = r.vehicle AND g.generation = r.generation AND g.revoked IS NULL)`)
}

// LastChange returns a number that rises with every change.
func (r RunReader) LastChange(ctx context.Context) (int64, error) {
	return column[int64](r.db.QueryRowContext(ctx, `SELECT COALESCE(MAX(changed), 0) FROM runs`))
}

// Changed yields the Runs whose last change is above after, and at most last.
func (r RunReader) Changed(ctx context.Context, after, last int64) iter.Seq2[Runs, error] {
	return each(ctx, r.db, scanRuns, selectRuns+`r.changed > $1 AND r.changed <= $2`, after, last)
}

// Save stores the ledger of a generation that is not cloned.
func (w RunTx) Save(ctx context.Context, v Vehicle, ledger []byte) error {
	return w.put(ctx, v, ledger, sql.NullInt64{})
}

// MarkCloned records that two units have used v's key, unless that is known. The
// evidence goes into the audit log.
func (w RunTx) MarkCloned(ctx context.Context, v Vehicle, evidence string) error {
	old, err := w.Of(ctx, v)
	if err != nil || !old.Cloned.IsZero() {
		return err
	}
	if err := w.put(ctx, v, old.Ledger, sql.NullInt64{Int64: time.Now().UnixMilli(), Valid: true}); err != nil {
		return err
	}
	return w.tx.Audit(ctx, v.Event(Cloned, "vehicle "+v.Name, evidence))
}

func (w RunTx) put(ctx context.Context, v Vehicle, ledger []byte, cloned sql.NullInt64) error {
	last, err := w.LastChange(ctx)
	if err != nil {
		return err
	}
	_, err = w.tx.exec(ctx, `
		INSERT INTO runs (vehicle, generation, ledger, cloned, changed) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (vehicle, generation) DO UPDATE SET ledger = $3, cloned = $4, changed = $5`,
		v.Number, v.Generation, append([]byte{}, ledger...), cloned, last+1)
	return err
}
