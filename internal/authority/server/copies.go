package server

import (
	"context"
	"encoding/json"
	"math"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
)

// A vehicle may check in a hundred times at once, and then once a second.
const checkInBurst = 100 * time.Second

// copyDesk finds keys that two units use. ledger.go has the rules.
type copyDesk struct {
	store    *store.Store
	log      hclog.Logger
	complain func(message string, args ...any)

	rate  limiter[uint32]
	saved bell // this process has changed a ledger
	polls vehicleSignals
}

func (d *copyDesk) checkIn(c *call) ([]byte, error) {
	var claim uplink.CheckIn
	if err := claim.UnmarshalBinary(c.body); err != nil {
		return nil, uplink.ErrBadRequest.Saying("bad check-in: %v", err)
	}
	if wait := d.rate.take(c.vehicle.Number, 1, 1, checkInBurst); wait > 0 {
		return nil, uplink.ErrRateLimited.After(wait)
	}
	var receipt uplink.Receipt
	var o outcome
	err := d.store.Update(c.ctx, func(tx *store.Tx) error {
		l, cloned, err := ledgerOf(c.ctx, tx.Reader, c.vehicle)
		if err == nil && !cloned {
			o = l.checkIn(claim)
		}
		receipt = uplink.Receipt{Turn: l.Turn, Standing: uplink.Unannounced}
		if cloned || o.evidence != "" {
			receipt.Standing = uplink.Cloned
		} else if o.accepted {
			receipt.Standing = uplink.Alone
		}
		switch {
		case o.evidence != "":
			return tx.Runs().MarkCloned(c.ctx, c.vehicle, o.evidence+", as shown by a check-in from "+c.address())
		case o.changed:
			encoded, _ := json.Marshal(l)
			return tx.Runs().Save(c.ctx, c.vehicle, encoded)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	d.saved.ring()
	if o.rewound {
		d.log.Info("a unit has lost its record of its last run, to damage or a power cut", "vehicle", c.vehicle.Name)
	}
	return receipt.MarshalBinary()
}

func ledgerOf(ctx context.Context, db store.Reader, v store.Vehicle) (l ledger, cloned bool, err error) {
	runs, err := db.Runs().Of(ctx, v)
	if err == nil {
		l, err = readLedger(runs)
	}
	return l, !runs.Cloned.IsZero(), err
}

// asking makes a long poll end, with a request to check in, once the run that it
// names has need to. Older units name none.
func (d *copyDesk) asking(poll func(*call) ([]byte, error)) func(*call) ([]byte, error) {
	return func(c *call) ([]byte, error) {
		if run, standing, ok := uplink.StampedRun(c.header); ok {
			c.also = &watched{d.polls.of(c.vehicle.Number), func(ctx context.Context) (bool, error) {
				l, cloned, err := ledgerOf(ctx, d.store.Reader, c.vehicle)
				ask := err == nil && l.wantsCheckIn(run, standing, cloned)
				if ask {
					uplink.AskCheckIn(c.answer, l.Turn)
				}
				return ask, err
			}}
		}
		return poll(c)
	}
}

// watch wakes the polls of the vehicles whose ledgers any process changes, and logs
// each that is found cloned.
func (d *copyDesk) watch(ctx context.Context, interval time.Duration) {
	const unknown = -1
	seen := int64(unknown)
	every(ctx, interval, workTimeout, d.saved, func(ctx context.Context) {
		last, err := d.store.Runs().LastChange(ctx)
		var changed []store.Runs
		switch {
		case err != nil || last == seen:
		case seen == unknown:
			changed, err = store.Collect(d.store.Runs().Cloned(ctx))
			d.polls.wakeAll()
		default:
			changed, err = store.Collect(d.store.Runs().Changed(ctx, seen, last))
		}
		if err != nil {
			d.complain("cannot watch for copies", "error", err)
			return
		}
		seen = last
		for _, runs := range changed {
			d.polls.of(runs.Vehicle).wake()
			if !runs.Cloned.IsZero() {
				d.log.Error("two units are using one vehicle's key; see `aad audit NAME`, then revoke and rejoin the vehicle", "vehicle", runs.Name)
			}
		}
	})
}

// count returns how many vehicles are cloned, for the metrics.
func (d *copyDesk) count() float64 {
	ctx, cancel := context.WithTimeout(context.Background(), quickTimeout)
	defer cancel()
	cloned, err := store.Collect(d.store.Runs().Cloned(ctx))
	if err != nil {
		return math.NaN()
	}
	return float64(len(cloned))
}
