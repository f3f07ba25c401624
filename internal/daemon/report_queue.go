package daemon

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	maxQueuedReports = 1000
	// Automatic reports leave half of the queue to applications.
	maxQueuedAutomatic = maxQueuedReports / 2
)

// A rank orders reports. The lowest is sent first, and dropped last.
type rank int

const (
	byApplication rank = iota
	ofOwnHandle
	ofInsider // of a frame that only an opened unit could make
	ofReplay  // anyone can cause these
)

func rankOf(r uplink.Report) rank {
	switch {
	case !r.Automatic:
		return byApplication
	case r.Reason == uplink.ReasonOwnHandle:
		return ofOwnHandle
	case r.Reason == string(pseudonym.Replay):
		return ofReplay
	}
	return ofInsider
}

// A reportQueue holds reports on disk, and says which to send next.
type reportQueue struct {
	disk  *keystore.Queue
	delay func() time.Duration // draws the wait before an automatic report is sent

	mu     sync.Mutex
	queued []queuedReport // oldest first
	closed bool           // another session may be reading the disk
}

type queuedReport struct {
	number int64 // on disk
	rank   rank
	due    time.Time
}

// load ranks what an earlier run left. An unreadable report may be an
// application's, so it is ranked as one.
func (q *reportQueue) load() error {
	numbers, err := q.disk.List()
	for _, n := range numbers {
		r, _ := q.read(n)
		q.enter(n, rankOf(r))
	}
	return err
}

func (q *reportQueue) enter(n int64, r rank) {
	due := time.Now()
	if r != byApplication {
		due = due.Add(q.delay())
	}
	q.queued = append(q.queued, queuedReport{n, r, due})
}

// read returns keystore.ErrDamaged for a record that is not a report.
func (q *reportQueue) read(n int64) (r uplink.Report, err error) {
	record, err := q.disk.Read(n)
	if err == nil && r.UnmarshalBinary(record) != nil {
		return uplink.Report{}, keystore.ErrDamaged
	}
	return r, err
}

// add stores a report. In a full queue it displaces the oldest of the highest
// rank, if that rank is above its own.
func (q *reportQueue) add(r uplink.Report) (displaced bool, _ error) {
	record, err := r.MarshalBinary()
	if err != nil {
		return false, refuse(client.BadRequest, "%v", err)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return false, refuse(client.Busy, "the unit is being enrolled; try again")
	}
	var least queuedReport
	automatic := 0
	for _, old := range q.queued {
		if old.rank > least.rank {
			least = old
		}
		if old.rank != byApplication {
			automatic++
		}
	}
	full := len(q.queued) >= maxQueuedReports || r.Automatic && automatic >= maxQueuedAutomatic
	if full && least.rank <= rankOf(r) {
		return false, refuse(client.Busy, "%d reports already wait for the authority, which is the limit; try again when the unit has coverage", maxQueuedReports)
	}
	n, err := q.disk.Add(record)
	if err != nil {
		return false, refuse(client.Failed, "cannot store the report: %v", err)
	}
	q.enter(n, rankOf(r))
	if full {
		_ = q.removeLocked(least.number) // if the file stays, the next run sends it
	}
	return full, nil
}

// next returns the report to send now, or how long it is until one is due.
func (q *reportQueue) next() (n int64, wait time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.queued) == 0 {
		return 0, time.Hour
	}
	now := time.Now()
	until := func(r queuedReport) time.Duration { return max(r.due.Sub(now), 0) }
	first := slices.MinFunc(q.queued, func(a, b queuedReport) int {
		return cmp.Or(cmp.Compare(until(a), until(b)), cmp.Compare(a.rank, b.rank))
	})
	return first.number, until(first)
}

// postpone keeps one report's fault from holding up the rest.
func (q *reportQueue) postpone(n int64, by time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := q.index(n); i >= 0 {
		q.queued[i].due = time.Now().Add(by)
	}
}

func (q *reportQueue) remove(n int64) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.removeLocked(n)
}

func (q *reportQueue) removeLocked(n int64) error {
	i := q.index(n)
	if i < 0 {
		return nil // it was displaced while it was being sent
	}
	q.queued = slices.Delete(q.queued, i, i+1)
	return q.disk.Remove(n)
}

func (q *reportQueue) index(n int64) int {
	return slices.IndexFunc(q.queued, func(r queuedReport) bool { return r.number == n })
}

func (q *reportQueue) len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.queued)
}

func (q *reportQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
}
