package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

// crash restarts a daemon with no record of a clean stop.
func (r rig) crash(v *Vehicle) {
	r.t.Helper()
	r.ok(v.Stop())
	r.ok(os.Remove(filepath.Join(v.Keystore, "replay.note")))
	r.ok(v.Start())
}

// forgeryWith returns a frame forged with the keys on a vehicle's card.
func (r rig) forgeryWith(v *Vehicle, plan forge.Plan, random *rand.Rand) []byte {
	r.t.Helper()
	card, err := keystore.OpenReadOnly(v.Keystore)
	r.ok(err)
	unit, err := card.Unit()
	r.ok(err)
	now := pseudonym.TickAt(time.Now())
	credential, err := unit.Credential(r.Params.PeriodOf(now))
	r.ok(err)
	coalition, err := forge.Open(credential)
	r.ok(err)
	wsm, err := wsmp.AppendUnsecured(nil, bsm, coalition.Forge(bsm, []byte("forged"), now, plan, random))
	r.ok(err)
	return wsm
}

func TestMessagesAreContestedWhileForgeriesKeepFailing(t *testing.T) {
	inBothVersions(t, func(r rig) {
		a, b, opened := r.add(), r.add(), r.add()
		r.ok(opened.Stop())
		in, random := r.listen(b, client.Filter{}), rand.New(rand.NewPCG(1, 1))
		fail := func() { r.expectFrame("tags", r.forgeryWith(opened, forge.Plan{Wrong: true}, random), b) }
		expect := func(when string, want bool) {
			r.t.Helper()
			r.expect("delivered", a, b)
			got := in.take(client.MessageEvent)
			if len(got) != 1 || got[0].Contested != want || r.status(b).Contested != want || (r.warning(b, "contested") != "") != want {
				r.t.Fatalf("%s, want contested %v: got %+v and %q", when, want, got, r.status(b).Warnings)
			}
		}
		r.every(7*time.Second, 140*time.Second, fail)
		expect("at under ten a minute", false)
		r.pass(time.Minute)

		r.every(time.Second, 9*time.Second, fail)
		expect("after nine", false)
		fail()
		expect("after ten", true)
		r.pass(50 * time.Second)
		expect("within the minute", true)
		r.pass(2 * time.Second)
		expect("after it", false)
	})
}

func TestAUnitThatHearsItsOwnKeysWarnsAndReports(t *testing.T) {
	for _, profile := range pseudonym.Profiles() {
		p := shortWindow(profile)
		p.Threshold = pseudonym.DefaultThreshold
		simulate(t, Config{Params: p, Medium: loopback.Config{Echo: true, Delay: 300 * time.Millisecond}}, func(r rig) {
			v, other := r.add(), r.add()
			for _, restart := range []func(){func() {}, func() { r.ok(v.Stop()); r.ok(v.Start()) }, func() { r.crash(v) }} {
				own := r.record(func() { r.send(v, "mine") })[0].WSM
				r.send(other, "theirs")
				restart()
				r.every(500*time.Millisecond, 5*time.Second, func() { r.inject(own) })
				if got := r.warning(v, "own_keys"); got != "" {
					r.t.Fatalf("%v: its own frame was taken for a copy's: %s", profile, got)
				}
			}

			r.inject(r.sealWithStolenKeys(v, bsm, []byte("the copy's"), nil))
			r.pass(time.Second)
			r.warns(v, "own_keys", "copy", "aad vehicle rejoin")
			if got := r.warning(other, "own_keys"); got != "" {
				r.t.Errorf("%v: a bystander warns: %s", profile, got)
			}
			r.pass(5 * time.Minute)
			reported := false
			for _, report := range r.reportsOf(v) {
				reported = reported || report.Reason == "own_handle"
			}
			if !reported {
				r.t.Errorf("%v: no report", profile)
			}
			r.revoke(v)
			if s := r.status(v); s.State != client.Revoked || len(s.Warnings) > 0 {
				r.t.Errorf("%v: once revoked, it is %s with the advice %q", profile, s.State, s.Warnings)
			}
		})
	}
}

func TestAForgeryUnderAUnitsOwnHandleIsNotCalledACopy(t *testing.T) {
	inBothVersions(t, func(r rig) {
		v := r.add()
		r.pass(time.Second)
		r.expectFrame("delivered", r.forgeryWith(v, forge.Plan{Own: true}, rand.New(rand.NewPCG(1, 1))), v)
		r.warns(v, "own_handle", "forged")
		if got := r.warning(v, "own_keys"); got != "" {
			r.t.Error(got)
		}
	})
}

// entriesAired revokes new vehicles, and returns the control payloads in which a witness relays their entries.
func (r rig) entriesAired(n int) (payloads [][]byte) {
	r.Air.SetLoss(1)
	defer r.Air.SetLoss(0)
	for range n {
		v := r.add()
		r.ok(v.Stop())
		r.revoke(v)
	}
	witness := r.add()
	r.ok(witness.Daemon.Apply(daemon.Settings{RelayBudget: 100000}))
	for _, aired := range r.record(func() { r.pass(time.Duration(n) * 2 * time.Second) }) {
		f, _ := frame.Open(nil, aired.WSM, 0)
		s, _ := r.Params.Split(f.Data)
		if !slices.ContainsFunc(payloads, func(p []byte) bool { return slices.Equal(p, s.Payload) }) {
			payloads = append(payloads, s.Payload)
		}
	}
	r.ok(witness.Stop())
	if len(payloads) != n {
		r.t.Fatalf("%d of %d entries were aired", len(payloads), n)
	}
	return payloads
}

// controlSender returns a function that airs control payloads under a stopped vehicle's keys, within one period.
func (r rig) controlSender(v *Vehicle) func(payload []byte) {
	card, err := keystore.OpenReadOnly(v.Keystore)
	r.ok(err)
	unit, err := card.Unit()
	r.ok(err)
	credential, err := unit.Credential(r.Params.PeriodOf(pseudonym.TickAt(time.Now())))
	r.ok(err)
	keys, err := pseudonym.NewKeys(credential)
	r.ok(err)
	return func(payload []byte) {
		var nonce pseudonym.Nonce
		binary.BigEndian.PutUint64(nonce[:], rand.Uint64())
		wsm, _, err := frame.Seal(nil, keys, daemon.ControlPSID, payload, pseudonym.TickAt(time.Now()), nonce)
		r.ok(err)
		r.inject(wsm)
	}
}

func TestASpoiledCopyDoesNotSilenceTheHoldersOfAnEntry(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		insider, away := r.add(), r.add()
		r.ok(insider.Stop())
		away.SetCoverage(false)
		spoiled := slices.Clone(r.entriesAired(1)[0])
		spoiled[len(spoiled)-1] ^= 1
		r.Air.SetLoss(1)
		holder, air := r.add(), r.controlSender(insider)
		r.pass(time.Second)
		r.Air.SetLoss(0)
		r.every(4*time.Second, 12*time.Second, func() { air(spoiled) })
		if got := r.status(away).Blacklist; got.Learned != 1 {
			r.t.Errorf("out of coverage: %+v", got)
		}
		if got := r.status(holder).Blacklist; got.Rejected != 3 {
			r.t.Errorf("the holder: %+v", got)
		}
	})
}

func TestAFloodOfEntriesKeepsNoNewOneFromBeingLearned(t *testing.T) {
	for reason, spoil := range map[string]bool{"relay flood": false, "false entry": true} {
		simulate(t, Config{Params: shortWindow(pseudonym.Compact)}, func(r rig) {
			insider, honest, away := r.add(), r.add(), r.add()
			r.ok(insider.Stop())
			r.ok(honest.Stop())
			away.SetCoverage(false)
			entries := r.entriesAired(31)
			flood, relay := r.controlSender(insider), r.controlSender(honest)
			relay(entries[0])
			for i, entry := range entries[1:] {
				for j := range 90 { // 900 a second
					noise := slices.Clone(entries[0])
					if spoil {
						noise[20], noise[21] = noise[20]^byte(i+1), noise[21]^byte(j)
					}
					flood(noise)
					r.pass(time.Second / 900)
				}
				relay(entry)
			}
			if got := r.status(away).Blacklist; got.Learned != 31 {
				r.t.Errorf("%s: %+v", reason, got)
			}
			away.SetCoverage(true)
			r.pass(5 * time.Minute)
			if got := r.reportsOf(insider); len(got) == 0 || got[0].Reason != reason || len(r.reportsOf(honest)) > 0 {
				r.t.Errorf("%s: the insider has %d reports, and not that one first", reason, len(got))
			}
		})
	}
}
