package daemon

import (
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// rereadDelay is how long a report that could not be read waits for another try.
const rereadDelay = 30 * time.Second

// reports keeps applications' reports, and the daemon's own, until the authority has them.
type reports struct {
	uplink   *contact
	revoked  *revocation
	warnings *warnings
	log      hclog.Logger
	counts   *reportCounts
	enabled  func() bool // the auto_report setting
	wake     bell        // ends a wait after a failure

	sampler  sampler
	sampling bell // a sample has begun
	queue    reportQueue
	added    bell
}

type reportCounts struct{ sent, dropped atomic.Uint64 }

// open reads the queue. Forgeries are sampled for interval, and each automatic
// report then waits for a random part of it: a prompt upload would show whoever
// sent the frame which network address is this vehicle's.
func (q *reports) open(disk *keystore.Queue, interval time.Duration) error {
	q.sampling, q.added = newBell(), newBell()
	q.sampler.interval, q.sampler.samples = interval, map[sampleKind]*sample{}
	q.queue.disk, q.queue.delay = disk, func() time.Duration { return interval - rand.N(interval-interval/12) }
	return q.queue.load()
}

func (q *reports) run(ctx context.Context) { together(ctx, q.sendAll, q.queueSamples) }

// close refuses further reports, so that another session may read the disk.
func (q *reports) close() { q.queue.close() }

func (q *reports) add(r uplink.Report) error {
	displaced, err := q.queue.add(r)
	if displaced {
		q.counts.dropped.Add(1)
	}
	q.added.ring()
	return err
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
	return s.reports.add(report)
}

// automatically offers a frame for the daemon to report by itself. It does not
// wait, so the receive path can call it.
func (q *reports) automatically(f *frame.Frame, reason pseudonym.Reason) {
	if q.enabled() && !q.revoked.known() && q.sampler.offer(f, reason) {
		q.sampling.ring()
	}
}

func (q *reports) queueSamples(ctx context.Context) {
	for wait := time.Duration(0); sleep(ctx, wait, q.sampling); {
		wait = q.queueSamplesEnding(time.Now())
	}
	q.queueSamplesEnding(time.Now().Add(q.sampler.interval)) // a clean stop loses none
}

func (q *reports) queueSamplesEnding(by time.Time) (untilNext time.Duration) {
	drawn, dropped, untilNext := q.sampler.draw(by)
	for _, r := range drawn {
		if q.add(r) != nil {
			dropped++
		}
	}
	q.counts.dropped.Add(uint64(dropped))
	return untilNext
}

func (q *reports) sendAll(ctx context.Context) {
	var retry backoff
	for ctx.Err() == nil {
		if n, wait := q.queue.next(); wait > 0 {
			sleep(ctx, wait, q.added)
		} else if err := q.send(ctx, n); err != nil {
			sleep(ctx, retry.after(err), q.wake)
		} else {
			retry.reset()
		}
	}
}

// send returns an error if the authority should be tried again later. It removes a
// report that is sent, or never can be.
func (q *reports) send(ctx context.Context, n int64) error {
	r, err := q.queue.read(n)
	if err != nil && !errors.Is(err, keystore.ErrDamaged) && !errors.Is(err, fs.ErrNotExist) {
		q.warnings.set("reports_store", "cannot read a report", err)
		q.queue.postpone(n, rereadDelay)
		return nil
	}
	if err == nil {
		switch err = q.uplink.client().Report(ctx, r); {
		case err == nil:
			q.counts.sent.Add(1)
			_ = q.uplink.exchanged(ctx, nil)
		case errors.Is(err, uplink.ErrRateLimited):
			return err
		case !errors.Is(err, uplink.ErrBadRequest) && !errors.Is(err, uplink.ErrTooLarge):
			return q.uplink.exchanged(ctx, err)
		}
	}
	if err != nil {
		q.log.Warn("dropping a report that can never be sent", "error", err)
		q.counts.dropped.Add(1)
	}
	q.warnings.set("reports_store", "cannot remove a sent report", q.queue.remove(n))
	return nil
}
