package daemon

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	maxQueuedReports = 1000
	// Automatic reports leave half of the queue to applications.
	maxQueuedAutomatic = maxQueuedReports / 2

	// Each reason has its own allowance, so that replays, which anyone can make,
	// do not crowd out forgeries.
	automaticInterval = time.Minute
	automaticBurst    = 5
)

// reports holds reports on disk until the authority has them.
type reports struct {
	disk      *keystore.Queue
	uplink    *contact
	revoked   *revocation
	warnings  *warnings
	log       hclog.Logger
	counts    *reportCounts
	enabled   func() bool // the auto_report setting
	wake      bell
	automatic chan uplink.Report // on their way from the receive path to the disk

	limiting  sync.Mutex // guards these two; the receive path takes it
	allowance map[pseudonym.Reason]*rate.Limiter
	lastEno   pseudonym.Eno

	mu     sync.Mutex
	queued []int64
	closed bool // another session may be reading the disk
}

type reportCounts struct{ sent, dropped atomic.Uint64 }

func (q *reports) run(ctx context.Context) { together(ctx, q.sendAll, q.queueAutomatic) }

func (q *reports) open() (err error) {
	q.automatic, q.allowance = make(chan uplink.Report, 4*automaticBurst), map[pseudonym.Reason]*rate.Limiter{}
	q.queued, err = q.disk.List()
	return err
}

func (q *reports) add(r uplink.Report, limit int) error {
	record, err := r.MarshalBinary()
	if err != nil {
		return refuse(client.BadRequest, "%v", err)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return refuse(client.Busy, "the unit is being enrolled; try again")
	}
	if len(q.queued) >= limit {
		return refuse(client.Busy, "%d reports already wait for the authority, which is the limit; try again when the unit has coverage", limit)
	}
	n, err := q.disk.Add(record)
	if err != nil {
		return refuse(client.Failed, "cannot store the report: %v", err)
	}
	q.queued = append(q.queued, n)
	if len(q.queued) == 1 {
		q.wake.ring() // otherwise the sender is at work, or backing off
	}
	return nil
}

func (q *reports) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
}

func (q *reports) oldest() (n int64, queued int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.queued) == 0 {
		return 0, 0
	}
	return q.queued[0], len(q.queued)
}

// postponeOldest keeps one report's fault from holding up the rest.
func (q *reports) postponeOldest() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.queued = append(q.queued[1:], q.queued[0])
}

func (q *reports) removeOldest() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := q.queued[0]
	q.queued = q.queued[1:]
	return q.disk.Remove(n)
}

// Report queues an application's report. After nil it is on disk.
func (d *Daemon) Report(r client.Report) error {
	s := d.session.Load()
	if s == nil {
		return d.whyNoSession()
	}
	report := uplink.Report{Reason: strings.TrimSpace(r.Reason)}
	switch {
	case s.revoked.known():
		return refuse(client.Forbidden, "%v", uplink.ErrRevoked)
	case report.Reason == "":
		return refuse(client.BadRequest, "a report needs a reason")
	case (r.ID == "") == (len(r.Frame) == 0):
		return refuse(client.BadRequest, "a report needs either the message's id or its frame")
	case r.ID != "":
		id, err := hex.DecodeString(r.ID)
		if err != nil || len(id) != len(messageID{}) {
			return refuse(client.BadRequest, "a message's id is 16 hexadecimal digits, as listening shows it")
		}
		psid, data, ok := d.recent.find(messageID(id))
		if !ok {
			return refuse(client.NotFound, "message %x is not among the last %d MB that this daemon delivered; to report later than that, listen with frames and report the frame", id, recentSize>>20)
		}
		report.PSID, report.Data = uint32(psid), data
	default:
		f, reason := frame.Open(nil, r.Frame, 0)
		if reason == pseudonym.NoKeys {
			_, reason = s.params.Split(f.Data)
		}
		if reason != pseudonym.Accepted {
			return refuse(client.BadRequest, "the frame is not one that this fleet sealed (%s), so nobody could trace it", reason)
		}
		report.PSID, report.Data = uint32(f.PSID), f.Data
	}
	if err := report.Check(); err != nil {
		return refuse(client.BadRequest, "%v", err)
	}
	return s.reports.add(report, maxQueuedReports)
}

// automatically does not wait, so the receive path can call it.
func (q *reports) automatically(f *frame.Frame, reason pseudonym.Reason) {
	q.limiting.Lock()
	defer q.limiting.Unlock()
	if !q.enabled() || q.revoked.known() || f.Eno == q.lastEno {
		return
	}
	q.lastEno = f.Eno
	if q.allowance[reason] == nil {
		q.allowance[reason] = rate.NewLimiter(rate.Every(automaticInterval), automaticBurst)
	}
	if q.allowance[reason].Allow() {
		select {
		case q.automatic <- uplink.Report{PSID: uint32(f.PSID), Data: bytes.Clone(f.Data), Reason: string(reason), Automatic: true}:
			return
		default:
		}
	}
	q.counts.dropped.Add(1)
}

func (q *reports) queueAutomatic(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case r := <-q.automatic:
			if q.add(r, maxQueuedAutomatic) != nil {
				q.counts.dropped.Add(1)
			}
		}
	}
}

func (q *reports) sendAll(ctx context.Context) {
	var retry backoff
	for wait := time.Duration(0); sleep(ctx, wait, q.wake); {
		n, queued := q.oldest()
		if queued == 0 {
			wait = time.Hour
		} else if err := q.send(ctx, n); err != nil {
			wait = retry.after(err)
		} else {
			wait = 0
			retry.reset()
			q.warnings.set("reports", "cannot remove a sent report", q.removeOldest())
		}
	}
}

// send returns nil if the report is sent, or never can be.
func (q *reports) send(ctx context.Context, n int64) error {
	var r uplink.Report
	record, err := q.disk.Read(n)
	if err != nil && !errors.Is(err, keystore.ErrDamaged) && !errors.Is(err, fs.ErrNotExist) {
		q.warnings.set("reports", "cannot read a report", err)
		q.postponeOldest()
		return err
	}
	if err == nil {
		err = r.UnmarshalBinary(record)
	}
	if err == nil {
		switch err = q.uplink.client().Report(ctx, r); {
		case err == nil:
			q.counts.sent.Add(1)
			_ = q.uplink.exchanged(ctx, nil)
			return nil
		case errors.Is(err, uplink.ErrRateLimited):
			return err
		case !errors.Is(err, uplink.ErrBadRequest) && !errors.Is(err, uplink.ErrTooLarge):
			return q.uplink.exchanged(ctx, err)
		}
	}
	q.log.Warn("dropping a report that can never be sent", "error", err)
	q.counts.dropped.Add(1)
	return nil
}
