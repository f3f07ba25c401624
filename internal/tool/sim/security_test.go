package sim

// These tests back the rows of docs/security.md for an application on a sound unit.

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// schemes names every profile in version 1, and those with tags in version 2.
func schemes() map[string]pseudonym.Params {
	all := map[string]pseudonym.Params{}
	for _, profile := range pseudonym.Profiles() {
		p := shortWindow(profile)
		all[profile.String()] = p
		if keys, _ := p.TagKeys(); keys > 0 {
			p.Threshold = pseudonym.DefaultThreshold
			all[profile.String()+"-v2"] = p
		}
	}
	return all
}

func simulateSchemes(t *testing.T, test func(r rig)) {
	for name, params := range schemes() {
		t.Run(name, func(t *testing.T) { simulate(t, Config{Params: params}, test) })
	}
}

// overhear has one vehicle's application send count messages in one tick, and
// returns what another's is given.
func (r rig) overhear(from, to *Vehicle, count int) []client.Event {
	in := r.listen(to, client.Filter{Frames: true})
	for i := range count {
		r.send(from, fmt.Sprintf("I am vehicle %d, and braking", i))
	}
	events := in.take(client.MessageEvent)
	if len(events) != count {
		r.t.Fatalf("%d of %d messages arrived", len(events), count)
	}
	return events
}

func (r rig) countReports(name string, verdict store.Verdict) (n int) {
	for report, err := range r.Authority.Reports(r.t.Context(), name) {
		r.ok(err)
		if report.Verdict == verdict {
			n++
		}
	}
	return n
}

func TestApplicationIsProvenForAllThatItSends(t *testing.T) {
	simulateSchemes(t, func(r rig) {
		liar, witness := r.add(), r.add()
		const count = 10
		for _, e := range r.overhear(liar, witness, count) {
			r.ok(witness.App.Report(r.t.Context(), client.Report{ID: e.ID, Reason: "nobody is there"}))
		}
		r.pass(time.Minute)
		if proven := r.countReports(liar.Name, store.Proven); proven != count {
			r.t.Errorf("%d of %d are proven", proven, count)
		}
	})
}

func TestApplicationFramesNobodyAndLearnsNoVerdict(t *testing.T) {
	simulateSchemes(t, func(r rig) {
		victim, accuser := r.add(), r.add()
		const count = 5
		// What an application can see of a report: its answer, and its own status soon after.
		report := func(frame []byte) string {
			before := r.status(accuser).Reports.Sent
			err := accuser.App.Report(r.t.Context(), client.Report{Frame: frame, Reason: "lying"})
			r.pass(10 * time.Second)
			status := r.status(accuser)
			status.Reports.Sent -= before
			return fmt.Sprint(err, status.Reports, status.Warnings, status.Authority.Error)
		}
		events, answers := r.overhear(victim, accuser, count), map[string]int{}
		for _, e := range events {
			answers[report(bytes.Replace(e.Frame, []byte("braking"), []byte("parking"), 1))]++
		}
		if proven, untraceable := r.countReports(victim.Name, store.Proven), r.countReports("", store.Untraceable); proven != 0 || untraceable != count {
			r.t.Errorf("of %d altered frames, %d are proven and %d untraceable", count, proven, untraceable)
		}
		for _, e := range events {
			answers[report(e.Frame)]++
		}
		if proven := r.countReports(victim.Name, store.Proven); proven != count || len(answers) != 1 {
			r.t.Errorf("%d of %d true frames are proven, and the answers were %v", proven, count, answers)
		}
	})
}

func TestApplicationCannotSendControlMessages(t *testing.T) {
	simulateSchemes(t, func(r rig) {
		v := r.add()
		aired := r.record(func() {
			_, err := v.App.Send(r.t.Context(), client.Outgoing{PSID: uint32(daemon.ControlPSID), Payload: []byte("ob\x01")})
			r.refused(err, client.BadRequest)
		})
		if len(aired) != 0 {
			r.t.Errorf("%d frames were sent", len(aired))
		}
	})
}

// A needleSet holds every nine bytes of some secrets, written in each way that a
// program might print them, by length.
type needleSet map[int]map[string]bool

func (n needleSet) add(secret []byte) {
	for i := range len(secret) - 8 {
		b := secret[i : i+9]
		for _, s := range []string{string(b), hex.EncodeToString(b), base64.StdEncoding.EncodeToString(b), strings.Trim(fmt.Sprintf("%d", b), "[]")} {
			if n[len(s)] == nil {
				n[len(s)] = map[string]bool{}
			}
			n[len(s)][s] = true
		}
	}
}

func (n needleSet) foundIn(text []byte) bool {
	for size, needles := range n {
		for i := range len(text) - size + 1 {
			if needles[string(text[i:i+size])] {
				return true
			}
		}
	}
	return false
}

// addKeystore adds a vehicle's key, its primes, and its credential for now, which
// holds its handle.
func (n needleSet) addKeystore(r rig, v *Vehicle) {
	s, err := keystore.OpenReadOnly(v.Keystore)
	r.ok(err)
	unit, err := s.Unit()
	r.ok(err)
	credential, err := unit.Credential(r.Params.PeriodOf(pseudonym.TickAt(time.Now())))
	r.ok(err)
	identity, _ := unit.Identity.MarshalBinary()
	encoded, _ := credential.MarshalBinary()
	const publicIdentity, publicCredential = 55, 6
	n.add(unit.Key.Seed())
	n.add(identity[publicIdentity:])
	n.add(encoded[publicCredential:])
}

func TestApplicationsAndLogsSeeNoSecret(t *testing.T) {
	for name, params := range schemes() {
		t.Run(name, func(t *testing.T) {
			logFile, err := os.Create(filepath.Join(t.TempDir(), "log"))
			if err != nil {
				t.Fatal(err)
			}
			defer logFile.Close()
			log := hclog.New(&hclog.LoggerOptions{Output: logFile, Level: hclog.Trace})
			simulate(t, Config{Params: params, Log: log}, func(r rig) {
				sender, spy, secrets := r.add(), r.add(), needleSet{}
				secrets.addKeystore(r, sender)
				secrets.addKeystore(r, spy)

				events := r.overhear(sender, spy, 10)
				r.ok(spy.App.Report(r.t.Context(), client.Report{ID: events[0].ID, Reason: "why not"}))
				r.inject(events[1].Frame)
				_, tooLarge := spy.App.Send(r.t.Context(), client.Outgoing{PSID: bsm, Payload: make([]byte, 4000)})
				sent := r.send(spy, "hello")
				_, err := r.Authority.Revoke(r.t.Context(), sender.Name, "")
				r.ok(err)
				r.pass(time.Second)

				seen, err := json.Marshal([]any{events, sent, tooLarge, r.status(sender), r.status(spy)})
				r.ok(err)
				logged, err := os.ReadFile(logFile.Name())
				r.ok(err)
				if secrets.foundIn(seen) || secrets.foundIn(logged) || !bytes.Contains(logged, []byte("enrolled")) {
					r.t.Errorf("a secret is shown, or the log is empty:\n%s\n%s", seen, logged)
				}
				// The whole of eno would let an application clone shares, and so link frames.
				if slices.ContainsFunc(events, func(e client.Event) bool { return len(e.ID) > 2*8 }) {
					r.t.Error("an id has more than 8 bytes of eno")
				}

				secrets.add(events[0].Frame[len(events[0].Frame)-20:])
				if !secrets.foundIn(seen) {
					r.t.Error("the search misses bytes that are there")
				}
			})
		})
	}
}
