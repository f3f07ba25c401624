package sim

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	j2735 "github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

// safetyMessage returns a BSM or PSM that is all zeros but for its id.
func safetyMessage(kind j2735.Type, id j2735.ID) []byte {
	payload := append([]byte{0, map[j2735.Type]byte{j2735.BSM: 20, j2735.PSM: 32}[kind], 37}, make([]byte, 37)...)
	m, _ := j2735.Find(payload)
	m.Set(id, 0)
	return payload
}

func signedEnvelope(payload []byte) []byte {
	return slices.Concat([]byte{3, 0x81, 0, 0x40, 3, 0x80, byte(len(payload))}, payload, bytes.Repeat([]byte{0xEE}, 86))
}

func fiveSecondPeriods() Config {
	p := shortWindow(pseudonym.Compact)
	p.Step, p.Period, p.Window = time.Second, 5*time.Second, 3*time.Minute
	return Config{Params: p}
}

func (r rig) rotateIDs(v *Vehicle, on bool) *Vehicle {
	v.Settings.RotateBSMIDs = on
	r.ok(v.Daemon.Apply(v.Settings))
	return v
}

// relayed sends a payload, and returns it as a listener got it.
func (r rig) relayed(from *Vehicle, to *inbox, payload []byte) []byte {
	r.t.Helper()
	r.send(from, string(payload))
	got := to.take(client.MessageEvent)
	if len(got) != 1 {
		r.t.Fatalf("%d messages arrived", len(got))
	}
	return got[0].Payload
}

func TestRealBSMsChangeOnlyInIDAndCountAndOnlyWithTheKeys(t *testing.T) {
	real := capturetest.BSMs(t)
	simulate(t, fiveSecondPeriods(), func(r rig) {
		a, heard := r.rotateIDs(r.add(), true), r.listen(r.add(), client.Filter{})
		type source struct {
			id     j2735.ID
			period int64
		}
		last, owner, firstCounts := map[source]*j2735.Core{}, map[j2735.ID]source{}, map[uint8]bool{}
		for _, payload := range real {
			before := bytes.Clone(payload)
			sent, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: payload})
			r.ok(err)
			aired := heard.take(client.MessageEvent)[0].Payload
			original, now := j2735.Parse(before), j2735.Parse(aired)
			s := source{original.ID, sent.Period}
			if previous := last[s]; previous == nil {
				if _, used := owner[now.ID]; used || now.ID == original.ID {
					r.t.Fatalf("id %v is not new", now.ID)
				}
				owner[now.ID], firstCounts[now.Count] = s, true
			} else if now.ID != previous.ID || now.Count != (previous.Count+1)%j2735.Counts {
				r.t.Fatalf("within a period, %v follows %v", now, previous)
			}
			last[s] = now
			m, _ := j2735.Find(aired)
			m.Set(original.ID, original.Count)
			if !bytes.Equal(aired, before) || !bytes.Equal(payload, before) || sent.BSMID != now.ID.String() {
				r.t.Fatalf("%x went out as %x with id %q, and the caller has %x", before, aired, sent.BSMID, payload)
			}
			r.pass(pseudonym.TickLength)
		}
		if len(owner) < 13 || len(firstCounts) < 6 || len(r.status(a).Warnings) > 0 {
			r.t.Errorf("%d ids, starting at %d counts; warnings %q", len(owner), len(firstCounts), r.status(a).Warnings)
		}
	})
}

func TestEachSourceHasItsOwnIDAndCount(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, heard := r.rotateIDs(r.add(), true), r.listen(r.add(), client.Filter{})
		payloads := [][]byte{safetyMessage(j2735.BSM, 1), safetyMessage(j2735.PSM, 1), safetyMessage(j2735.PSM, 2),
			append([]byte{3, 0x80, 40}, safetyMessage(j2735.BSM, 3)...)}
		var wg sync.WaitGroup
		for _, payload := range slices.Repeat(payloads, 2) {
			wg.Go(func() {
				for range 70 { // twice that is past the count's wrap
					if _, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: payload}); err != nil {
						r.t.Error(err)
					}
				}
			})
			if len(payload) > 40 {
				wg.Wait()
				r.pass(pseudonym.TickLength)
			}
		}
		next, messages := map[j2735.ID]uint8{}, heard.take(client.MessageEvent)
		for _, e := range messages {
			c := j2735.Parse(e.Payload)
			if want, seen := next[c.ID]; seen && c.Count != want || c.ID <= 3 {
				r.t.Fatalf("got %v, want a new id and count %d", c, want)
			}
			next[c.ID] = (c.Count + 1) % j2735.Counts
		}
		if len(next) != len(payloads) || len(messages) != 140*len(payloads) {
			r.t.Errorf("%d ids in %d messages", len(next), len(messages))
		}
	})
}

func TestPastTheLimitTheLongestSilentSourceIsForgotten(t *testing.T) {
	simulate(t, Config{Params: shortWindow(pseudonym.Compact)}, func(r rig) {
		a := r.rotateIDs(r.add(), true)
		send := func(kind j2735.Type, id j2735.ID) string {
			sent, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: safetyMessage(kind, id)})
			r.ok(err)
			return sent.BSMID
		}
		car, first, second := send(j2735.BSM, 0), send(j2735.PSM, 0), send(j2735.PSM, 1)
		for id := j2735.ID(2); id < 1024; id++ {
			if send(j2735.PSM, id); send(j2735.BSM, 0) != car {
				r.t.Fatal("the vehicle's id changed within a period")
			}
		}
		if send(j2735.PSM, 1) != second || send(j2735.PSM, 0) == first {
			r.t.Error("the wrong source was forgotten, or none")
		}
	})
}

func TestOtherPayloadsPassUntouched(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, heard, car := r.rotateIDs(r.add(), true), r.listen(r.add(), client.Filter{}), safetyMessage(j2735.BSM, 1)
		spat := slices.Concat([]byte{0, 19}, car[2:])
		for _, payload := range [][]byte{{}, []byte("hello"), spat, car[:39], slices.Concat(car, []byte{1}), signedEnvelope(car)} {
			if got := r.relayed(a, heard, payload); !bytes.Equal(got, payload) {
				r.t.Errorf("%x went out as %x", payload, got)
			}
		}
		if got := r.relayed(r.rotateIDs(a, false), heard, car); !bytes.Equal(got, car) {
			r.t.Errorf("by default %x went out as %x", car, got)
		}
	})
}

// A balking radio refuses frames while told to.
type balking struct {
	radio.Radio
	refuse *bool
}

func (b balking) Send(wsm []byte, priority uint8) error {
	if *b.refuse {
		return errors.New("the queue is full")
	}
	return b.Radio.Send(wsm, priority)
}

func TestARefusedSendLeavesNoGapInTheCount(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, heard, car := r.rotateIDs(r.add(), true), r.listen(r.add(), client.Filter{}), safetyMessage(j2735.BSM, 1)
		var refuse bool
		a.WrapRadio = func(inner radio.Radio) radio.Radio { return balking{inner, &refuse} }
		r.ok(errors.Join(a.Stop(), a.Start()))
		r.pass(time.Second)
		first := j2735.Parse(r.relayed(a, heard, car))
		try := func(m client.Outgoing, code client.Code) {
			_, err := a.Daemon.Send(m)
			r.refused(err, code)
		}
		try(client.Outgoing{PSID: bsm, Payload: car, Period: 1}, client.Conflict)
		try(client.Outgoing{PSID: bsm, Payload: car, Cluster: "none"}, client.NotFound)
		try(client.Outgoing{PSID: bsm, Payload: slices.Concat(car, make([]byte, 3000))}, client.TooLarge)
		refuse = true
		try(client.Outgoing{PSID: bsm, Payload: car}, client.Busy)
		refuse = false
		if next := j2735.Parse(r.relayed(a, heard, car)); next.ID != first.ID || next.Count != (first.Count+1)%j2735.Counts {
			r.t.Errorf("%v follows %v", next, first)
		}
	})
}

func TestARestartAndARejoinDrawNewIDs(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, seen := r.rotateIDs(r.add(), true), map[string]bool{}
		period := r.status(a).Period
		expectNew := func(after string) {
			r.pass(time.Second)
			sent := r.send(a, string(safetyMessage(j2735.BSM, 1)))
			if sent.BSMID == "" || seen[sent.BSMID] || sent.Period != period {
				r.t.Errorf("after %s the id is %q, in period %d of %d", after, sent.BSMID, sent.Period, period)
			}
			seen[sent.BSMID] = true
		}
		expectNew("the start")
		r.ok(errors.Join(a.Stop(), a.Start()))
		expectNew("a restart")
		r.revoke(a)
		ticket, err := r.Authority.Rejoin(r.t.Context(), a.Name)
		r.ok(err)
		r.ok(a.Enroll(r.t.Context(), ticket))
		expectNew("a rejoin")
	})
}

func TestAClusterSeesTheBroadcastIDWithACountOfItsOwn(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(3, client.ClusterTerms{})
		a, heard, car := r.rotateIDs(members[0], true), r.listen(members[1], client.Filter{}), safetyMessage(j2735.BSM, 1)
		for _, name := range []string{"", platoon, " " + strings.ToUpper(platoon), "", platoon, ""} {
			_, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: car, Cluster: name})
			r.ok(err)
			r.pass(2 * flightTime)
		}
		last, messages := map[string]*j2735.Core{}, heard.take(client.MessageEvent)
		for _, e := range messages {
			c := j2735.Parse(e.Payload)
			if before := last[e.Cluster]; before != nil && c.Count != (before.Count+1)%j2735.Counts || c.ID == 1 {
				r.t.Errorf("in %q, %v follows %v", e.Cluster, c, before)
			}
			last[e.Cluster] = c
		}
		if len(messages) != 6 || last[""].ID != last[platoon].ID {
			r.t.Errorf("%d messages, the last of them %v", len(messages), last)
		}
	})
}

func TestAnIDThatOutlivesAPeriodIsAWarning(t *testing.T) {
	simulate(t, fiveSecondPeriods(), func(r rig) {
		a := r.add()
		sendThenExpect := func(payload []byte, words string) {
			r.t.Helper()
			r.send(a, string(payload))
			status, got := r.status(a), ""
			if i := slices.Index(status.WarningKinds, "bsm_id"); i >= 0 {
				got = status.Warnings[i]
			}
			if (got == "") != (words == "") || !strings.Contains(got, words) {
				r.t.Fatalf("the warning is %q, want %q", got, words)
			}
		}
		periods := func(n int) { r.pass(time.Duration(n) * r.Params.Period) }
		for id := range j2735.ID(3) { // an application that changes its own
			periods(1)
			sendThenExpect(safetyMessage(j2735.BSM, id), "")
			sendThenExpect(safetyMessage(j2735.BSM, id), "")
		}
		periods(4)
		car := safetyMessage(j2735.BSM, 0)
		sendThenExpect(car, `bsm_ids = "rotate"`)
		periods(1)
		sendThenExpect(nil, `bsm_ids = "rotate"`)
		periods(1)
		sendThenExpect(nil, "")
		sendThenExpect(car, `bsm_ids = "rotate"`)
		r.rotateIDs(a, true)
		sendThenExpect(car, "")

		for words, payload := range map[string][]byte{"signing off": signedEnvelope(safetyMessage(j2735.BSM, 8)), "alone": append(safetyMessage(j2735.PSM, 9), 1)} {
			periods(2)
			sendThenExpect(payload, "")
			periods(1)
			sendThenExpect(payload, words)
		}
	})
}
