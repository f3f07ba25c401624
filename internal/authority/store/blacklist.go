package store

import (
	"context"
	"math/rand/v2"
	"time"
)

// Position names a revocation. Mark is random, so a sequence number that is used
// again after a restore is still another Position. The zero Position precedes all.
type Position struct{ Sequence, Mark int64 }

// BlacklistPage is the live entries that follow a Position.
type BlacklistPage struct {
	Entries   [][]byte
	Next      Position
	More      bool
	Restarted bool // the Position was unknown, so this is the first page
}

// LastSequence returns the latest revocation's sequence number, or zero.
func (r Reader) LastSequence(ctx context.Context) (int64, error) {
	return column[int64](r.db.QueryRowContext(ctx, `SELECT COALESCE(MAX(sequence), 0) FROM blacklist`))
}

// Publish records a revocation, with a sequence number above LastSequence and its
// entry, which is nil if there is nothing to publish. Since Updates take turns,
// readers see sequence numbers appear in order.
func (tx *Tx) Publish(ctx context.Context, sequence int64, entry []byte, expires time.Time) error {
	var value any
	if entry != nil {
		value = entry
	}
	return tx.insert(ctx, "blacklist", "sequence, mark, entry, expires", []any{sequence, rand.Int64(), value, expires.UnixMilli()})
}

// Blacklist returns the entries after a Position that are live at now: at most
// limit of them and, beyond the first, at most size bytes.
func (r Reader) Blacklist(ctx context.Context, after Position, now time.Time, limit, size int) (BlacklistPage, error) {
	type line struct {
		Position
		entry []byte
	}
	scan := func(r row) (l line, err error) { err = get(r, &l.Sequence, &l.Mark, &l.entry); return }
	// One query, for it runs once per connected vehicle at each revocation. Beside
	// the live entries it finds after's own row, to check it, and the last row, so
	// that Next moves past whatever has expired.
	lines, err := Collect(each(ctx, r.db, scan, `
		SELECT sequence, mark, CASE WHEN sequence > $1 AND expires > $2 THEN entry END FROM blacklist
		WHERE sequence >= $1 AND (sequence = $1 OR expires > $2 OR sequence = (SELECT MAX(sequence) FROM blacklist))
		ORDER BY sequence LIMIT $3 + 2`, after.Sequence, now.UnixMilli(), limit))
	if err != nil {
		return BlacklistPage{}, err
	}
	if after != (Position{}) {
		if len(lines) == 0 || lines[0].Position != after {
			page, err := r.Blacklist(ctx, Position{}, now, limit, size)
			page.Restarted = true
			return page, err
		}
		lines = lines[1:]
	}
	page := BlacklistPage{Next: after}
	for i, l := range lines {
		size -= len(l.entry)
		if i == limit || i > 0 && size < 0 {
			page.More = true
			break
		}
		page.Next = l.Position
		if l.entry != nil {
			page.Entries = append(page.Entries, l.entry)
		}
	}
	return page, nil
}

// ExpireEntries erases the entries that are no longer live. Their rows stay, to
// vouch for the Positions that vehicles hold.
func (tx *Tx) ExpireEntries(ctx context.Context, now time.Time) error {
	_, err := tx.exec(ctx, `UPDATE blacklist SET entry = NULL WHERE expires <= $1 AND entry IS NOT NULL`, now.UnixMilli())
	return err
}
