package sim

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon/keysource"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
)

func (r rig) keyFileOf(v *Vehicle) keystore.Sealers {
	return keystore.Sealers{Current: (&keysource.Config{Kind: keysource.File, Path: v.Keystore + ".key", Timeout: time.Second}).Sealer()}
}

// encrypt makes a vehicle encrypt its keystore at its next start.
func (r rig) encrypt(v *Vehicle) {
	r.ok(os.WriteFile(v.Keystore+".key", []byte(strings.Repeat("01ff", 16)+"\n"), 0o600))
	v.Sealers = r.keyFileOf(v)
}

func TestWhateverIsRemovedIsBackWithinAMinute(t *testing.T) {
	for _, encrypted := range []bool{false, true} {
		simulate(t, clusterConfig(), func(r rig) {
			cars := r.found(3, client.ClusterTerms{Steps: 240})
			v := cars[0]
			if encrypted {
				r.ok(v.Stop())
				r.encrypt(v)
				r.ok(v.Start())
			}
			r.revoke(r.add())
			r.pass(time.Second)
			v.SetCoverage(false)
			r.ok(v.App.Report(r.t.Context(), client.Report{Frame: r.frameOf(cars[1], "bad"), Reason: "kept"}))

			for _, pattern := range []string{"lock", "unit*", "fleet-*/blacklist", "fleet-*/reports", "keys-*/cluster*", "."} {
				paths := r.stored(v, pattern)
				for _, path := range paths {
					r.ok(os.RemoveAll(path))
				}
				r.pass(30 * time.Second)
				for _, path := range paths {
					testutil.Must(os.Stat(path))
				}
			}
			r.warns(v, "keystore_restored", "written them back")
			r.warns(v, "credentials_damaged", "removed", "fetched again")

			// With no authority, what was in memory is all that it has.
			r.ok(v.Stop())
			r.ok(v.Start())
			r.pass(time.Second)
			if s := r.status(v); s.Blacklist.Entries != 1 || s.Reports.Queued != 1 || len(s.Clusters) != 1 || s.Keystore.Encrypted != encrypted {
				r.t.Fatalf("after a restart it is %+v", s)
			}
			r.holding(cars...)
			r.converse(cars...)

			v.SetCoverage(true)
			r.pass(time.Minute)
			files := len(r.stored(v, "keys-*/periods/*"))
			r.ok(os.RemoveAll(r.stored(v, "keys-*/periods")[0]))
			r.pass(time.Minute)
			if got := len(r.stored(v, "keys-*/periods/*")); got < files-1 || files < 5 || len(r.reportsOf(cars[1])) != 1 {
				r.t.Errorf("%d of %d credentials are back, and there are %d reports", got, files, len(r.reportsOf(cars[1])))
			}
			r.pass(restoredFor)
			r.hasNoWarning(v)
			r.wantNoneCloned("the keystore was written back")
		})
	}
}

const restoredFor = time.Hour

func TestAKeyThatComesLateReopensNoReplayWindow(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		sender, v := r.add(), r.add()
		r.ok(v.Stop())
		r.encrypt(v)
		r.ok(v.Start())
		r.pass(time.Second)
		frame := r.record(func() { r.expect("delivered", sender, v) })[0].WSM
		r.ok(v.Stop())
		r.ok(os.Remove(filepath.Join(v.Keystore, "replay.note"))) // as after a crash

		key := v.Keystore + ".key"
		r.ok(os.Rename(key, key+".away"))
		for range 2 { // a run that never had the key must not record a clean stop
			r.ok(v.Stop())
			r.ok(v.Start())
			r.cannotSend(v, client.KeystoreLocked, "does not exist")
		}
		heard := r.listen(v, client.Filter{})
		r.ok(os.Rename(key+".away", key))
		r.pass(500 * time.Millisecond)
		r.expectFrame("stale", frame, v)
		r.pass(5 * time.Second)
		r.expect("delivered", sender, v)
		if got := heard.payloads(); len(got) != 1 {
			r.t.Errorf("a listener from before the key came got %q", got)
		}
	})
}
