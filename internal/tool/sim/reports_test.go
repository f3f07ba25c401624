package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

func tracedFleet() Config {
	p := shortWindow(pseudonym.Compact)
	p.Threshold = pseudonym.DefaultThreshold
	return Config{Params: p}
}

var forgersRandom = rand.New(rand.NewPCG(1, 1))

func (r rig) cardsOf(vehicles ...*Vehicle) *forge.Coalition {
	return testutil.Must(CopyCards(pseudonym.TickAt(time.Now()), vehicles...))
}

func (r rig) airForgeries(c *forge.Coalition, count int, payload string, plan forge.Plan) {
	for range count {
		data := c.Forge(bsm, []byte(payload), pseudonym.TickAt(time.Now()), plan, forgersRandom)
		r.inject(testutil.Must(wsmp.AppendUnsecured(nil, bsm, data)))
	}
}

// spoiled is a vehicle's own frame, with every tag changed by an opened unit.
func (r rig) spoiled(by *forge.Coalition, v *Vehicle) []byte {
	f, _ := frame.Open(nil, r.frameOf(v, "genuine"), 0)
	all := pseudonym.KeySet{1<<64 - 1, 1<<64 - 1, 1<<64 - 1, 1<<64 - 1}
	return testutil.Must(wsmp.AppendUnsecured(nil, bsm, by.Spoil(bsm, f.Data, all)))
}

// replayTo has a vehicle hear a frame twice.
func (r rig) replayTo(from *Vehicle, payload string) {
	wsm := r.frameOf(from, payload)
	r.inject(wsm)
	r.inject(wsm)
}

func (r rig) inquire() authority.Inquiry {
	return testutil.Must(r.Authority.Suspects(r.t.Context(), authority.DefaultSuspectPeriods, func(int, int) {}))
}

func (r rig) untraceable() []store.Report {
	return testutil.Must(store.Collect(r.Authority.Reports(r.t.Context(), "")))
}

func TestDecoysSentFirstDoNotFillTheSample(t *testing.T) {
	simulate(t, tracedFleet(), func(r rig) {
		card := r.add()
		r.ok(card.Stop())
		for range 8 {
			r.add()
		}
		thief := r.cardsOf(card)
		for _, part := range []string{"first", "middle", "last"} {
			r.airForgeries(thief, 100, part, forge.Plan{})
			r.pass(25 * time.Second)
		}
		r.pass(untilReported)
		counts, reports := map[string]int{}, r.untraceable()
		for _, report := range reports {
			sealed, _ := r.Params.Split(report.Data)
			counts[string(sealed.Payload)]++
		}
		// A uniform sample of 40 lacks a part once in four million runs.
		if len(reports) != 8*5 || len(counts) != 3 {
			r.t.Errorf("%d reports, of these parts of the minute: %v", len(reports), counts)
		}
		if s := r.status(r.Vehicles[1]).Reports; s.Sent != 5 || s.Dropped != 295 {
			r.t.Errorf("got %+v", s)
		}
	})
}

func TestASampleIsKeptThroughACleanStop(t *testing.T) {
	simulate(t, tracedFleet(), func(r rig) {
		card, v := r.add(), r.add()
		r.ok(card.Stop())
		r.airForgeries(r.cardsOf(card), 3, "x", forge.Plan{})
		r.ok(v.Reboot())
		r.pass(time.Second)
		if s := r.status(v).Reports; s.Queued != 3 {
			r.t.Fatalf("they should wait after a start too: %+v", s)
		}
		r.pass(time.Minute)
		if n := len(r.untraceable()); n != 3 {
			r.t.Errorf("the authority has %d reports", n)
		}
	})
}

func TestApplicationsReportsGoFirstAndAreDroppedLast(t *testing.T) {
	config := tracedFleet()
	config.ReportInterval = time.Second
	simulate(t, config, func(r rig) {
		card, a, b := r.add(), r.add(), r.add()
		r.ok(card.Stop())
		a.Settings.AutoReport = false
		r.ok(a.Reboot())
		r.pass(5 * time.Second)
		b.SetCoverage(false)
		for i := range 5 {
			r.replayTo(a, fmt.Sprint(i))
		}
		for r.status(b).Reports.Queued < 500 {
			r.airForgeries(r.cardsOf(card), 5, "x", forge.Plan{})
			r.pass(5 * time.Second)
		}
		r.airForgeries(r.cardsOf(card), 5, "x", forge.Plan{}) // these displace the replays
		r.pass(5 * time.Second)
		disk := r.open(b).unit.Reports
		for _, n := range testutil.Must(disk.List()) {
			if bytes.Contains(testutil.Must(disk.Read(n)), []byte("replay")) {
				r.t.Fatalf("report %d is of a replay", n)
			}
		}
		r.ok(b.Stop()) // the ranks are read again from the disk
		r.ok(b.Start())
		r.pass(5 * time.Second)
		before := r.status(b).Reports

		const manual = 510
		for i := range manual {
			r.ok(b.Daemon.Report(client.Report{Frame: r.frameOf(a, fmt.Sprint(i)), Reason: "false"}))
		}
		if s := r.status(b).Reports; before.Queued != 500 || s.Queued != 1000 || s.Dropped-before.Dropped != manual-500 {
			r.t.Fatalf("before: %+v, after: %+v", before, s)
		}
		b.SetCoverage(true)
		r.pass(time.Minute)
		ofA, forged := r.reportsOf(a), r.untraceable()
		if len(ofA) < 50 || len(forged) > 0 {
			r.t.Errorf("the authority has %d reports of the sender, and %d of forgeries", len(ofA), len(forged))
		}
	})
}

func TestForgeriesAreReportedBeforeReplays(t *testing.T) {
	simulate(t, tracedFleet(), func(r rig) {
		card, a, b := r.add(), r.add(), r.add()
		r.ok(card.Stop())
		b.SetCoverage(false)
		r.replayTo(a, "x")
		r.ok(a.Stop())
		r.airForgeries(r.cardsOf(card), 1, "x", forge.Plan{})
		r.pass(untilReported)
		b.SetCoverage(true)
		r.pass(time.Minute)
		if replays, forged := r.reportsOf(a), r.untraceable(); len(replays) != 1 || len(forged) != 1 || forged[0].ID != 1 {
			r.t.Errorf("got %+v and %+v", replays, forged)
		}
	})
}

func TestAutomaticReportsAreDelayedAtRandom(t *testing.T) {
	simulate(t, Config{Params: shortWindow(pseudonym.Compact)}, func(r rig) {
		a := r.add()
		r.add()
		var delays []time.Duration
		for i := range 20 {
			replayed := time.Now()
			r.replayTo(a, fmt.Sprint(i))
			r.pass(61 * time.Second)
			delays = append(delays, r.reportsOf(a)[i].Received.Sub(replayed))
		}
		least, most := slices.Min(delays), slices.Max(delays)
		if least < 4*time.Second || most-least < 20*time.Second {
			r.t.Errorf("the delays are %v", delays)
		}
	})
}

func TestHonestTrafficReplaysAndSpoiledFramesNameNobody(t *testing.T) {
	version1 := Config{Params: shortWindow(pseudonym.Compact)}
	for _, config := range []Config{version1, tracedFleet()} {
		simulate(t, config, func(r rig) {
			insider, honest, witness := r.add(), r.add(), r.add()
			r.ok(insider.Stop())
			r.add()
			r.expectFrame("tags", r.spoiled(r.cardsOf(insider), honest), witness)
			r.pass(untilReported)
			groups := testutil.Must(store.Collect(r.Authority.ReportGroups(r.t.Context())))
			if len(groups) != 1 || groups[0] != (store.ReportGroup{Vehicle: honest.Name, Generation: 1, Altered: 1, Open: 2, First: groups[0].First, Last: groups[0].Last}) {
				r.t.Errorf("a spoiled frame is listed as %+v", groups)
			}
			if r.Params.Version() == 1 {
				return
			}
			for range 10 {
				for range 5 {
					r.inject(r.spoiled(r.cardsOf(insider), honest))
					r.replayTo(honest, "replayed")
					r.ok(witness.App.Report(r.t.Context(), client.Report{ID: r.send(honest, "true").ID, Reason: "slander"}))
				}
				r.pass(r.Params.Period)
			}
			leads := testutil.Must(store.Collect(r.Authority.Leads(r.t.Context())))
			if found := r.inquire(); len(r.reportsOf(honest)) < 200 || found.Scored+len(found.Suspects)+len(leads) > 0 {
				r.t.Errorf("%d reports yield %+v and %+v", len(r.reportsOf(honest)), found, leads)
			}
		})
	}
}

func TestTheCopiedGenerationIsNamed(t *testing.T) {
	simulate(t, tracedFleet(), func(r rig) {
		v := r.add()
		r.ok(v.Stop())
		thief := r.cardsOf(v)
		r.revoke(v)
		r.ok(v.Start())
		r.ok(v.Enroll(r.t.Context(), testutil.Must(r.Authority.Rejoin(r.t.Context(), v.Name))))
		for range 4 {
			r.add()
		}
		r.pass(5 * time.Second)
		r.airForgeries(thief, 100, "x", forge.Plan{})
		r.pass(untilReported)
		found := r.inquire().Suspects
		if len(found) != 1 || found[0].Vehicle != v.Name || found[0].Generation != 1 || !found[0].Revoked || found[0].Reports != 20 ||
			!slices.Equal(found[0].Periods, []time.Time{start.Truncate(r.Params.Period)}) {
			r.t.Errorf("got %+v", found)
		}
	})
}

func TestFalseMarksUnderOnesOwnHandleAreALeadAndNoMore(t *testing.T) {
	simulate(t, tracedFleet(), func(r rig) {
		card := r.add()
		r.ok(card.Stop())
		r.add()
		r.add()
		r.airForgeries(r.cardsOf(card), 20, "x", forge.Plan{Own: true, Use: &pseudonym.KeySet{1<<64 - 1, 1<<64 - 1}})
		r.pass(untilReported)
		leads := testutil.Must(store.Collect(r.Authority.Leads(r.t.Context())))
		if len(leads) != 1 || leads[0].Vehicle != card.Name || leads[0].Reports != 10 || leads[0].Reporters != 2 || leads[0].RightTags < 180 {
			r.t.Errorf("the leads are %+v", leads)
		}
		if found := r.inquire(); found.Scored != 1 || len(found.Suspects) > 0 {
			r.t.Errorf("got %+v", found)
		}
	})
}
