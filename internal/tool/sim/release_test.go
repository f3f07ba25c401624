package sim

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

var recordRelease = flag.String("record", "", "add a set for each profile, under this `name`, to testdata/releases")

const releases = "testdata/releases"

// A release says what the files beside it hold. car-1 to car-3 are in a cluster,
// car-4 is revoked, and the authority has one report of car-1 while car-2 has
// another waiting. Fields may be added, but never changed.
type release struct {
	Booted, Stopped time.Time
	Token           string // unused, for car-5
	Encrypted       string // the car, if any, whose keystore is under the file NAME.key

	// Frames: car-2 has heard only the first. All but the last are car-1's.
	Heard, Unheard, Whispered, Revoked []byte
}

func TestRecordARelease(t *testing.T) {
	if *recordRelease == "" {
		t.Skip("only with -record NAME; see docs/keystore.md")
	}
	for _, profile := range pseudonym.Profiles() {
		t.Run(profile.String(), func(t *testing.T) {
			recordSet(t, filepath.Join(releases, *recordRelease+"-"+profile.String()), profile)
		})
	}
}

func recordSet(t *testing.T, set string, profile pseudonym.Profile) {
	if _, err := os.Stat(set); err == nil {
		t.Fatalf("%s exists, and a set is never changed; choose another name", set)
	}
	config := clusterConfig()
	config.Params.Profile, config.Params.Window = profile, 2*config.Params.Period
	config.Params = testutil.Must(config.Params.WithVersion(2, 8))
	simulate(t, config, func(r rig) {
		about := release{Booted: time.Now()}
		cars := append(r.found(3, client.ClusterTerms{Steps: 24}), r.add())
		about.Encrypted = cars[1].Name
		r.ok(cars[1].Stop())
		r.encrypt(cars[1])
		r.ok(cars[1].Start())
		r.pass(time.Second)
		ticket, err := r.Authority.AddVehicle(r.t.Context(), "car-5")
		r.ok(err)
		about.Token = ticket.Token.Encode()
		r.ok(cars[1].App.Report(r.t.Context(), client.Report{Frame: r.frameOf(cars[0], "filed"), Reason: "filed"}))
		r.revoke(cars[3])
		r.pass(time.Second)

		cars[1].SetCoverage(false)
		about.Heard = r.record(func() { r.send(cars[0], "heard") })[0].WSM
		r.pass(flightTime)
		r.ok(cars[1].App.Report(r.t.Context(), client.Report{Frame: about.Heard, Reason: "waiting"}))
		r.ok(cars[1].Stop())
		r.pass(200 * time.Millisecond)
		about.Unheard, about.Revoked = r.frameOf(cars[0], "unheard"), r.frameOf(cars[3], "revoked")
		about.Whispered = r.record(func() { r.ok(r.whisper(cars[0], "whispered")) })[0].WSM

		r.ok(r.Authority.Backup(r.t.Context(), filepath.Join(r.Dir, "authority.backup"), func(int) {}))
		r.ok(r.Close())
		about.Stopped = time.Now()
		text, err := json.MarshalIndent(about, "", "\t")
		r.ok(err)
		r.ok(os.WriteFile(filepath.Join(r.Dir, "release.json"), append(text, '\n'), 0o600))
		r.ok(os.CopyFS(set, os.DirFS(r.Dir)))
	})
}

// privateCopy gives a set the modes that Git does not keep.
func privateCopy(t *testing.T, set string) string {
	dir := t.TempDir()
	err := os.CopyFS(dir, os.DirFS(set))
	if err == nil {
		err = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err != nil {
				return err
			} else if d.IsDir() {
				return os.Chmod(path, 0o700)
			}
			return os.Chmod(path, 0o600)
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// recorded has, for each set, the SHA-256 of a listing of its files. In the set's
// directory, this prints it: find . -type f | LC_ALL=C sort | xargs sha256sum | sha256sum
var recorded = map[string]string{
	// As released in commit 8bc071a.
	"v1-basic":   "311b4c246b4a8ebe94c2191186cc6259ac0a6821646bb862a0c0f1b27cda4f9d",
	"v1-bound":   "8f5199673979f077d0f6ff86d1baaecab9d94bc30df685bcc6ec9ec2f094d546",
	"v1-compact": "d426b12efb730c4cdc322bf67ffc6936c52ef2f39753e5a68d5191813fad34fa",
	"v1-guarded": "a6bb808d89a44578bd326085096f80fd4c12793608e10c3debc0b6268600f3e7",

	"v2-basic":   "aa413372bb71ee2dab5477c89e3f687b4f3200e85d112ca553585a0e4cda5b86",
	"v2-bound":   "5b20acb32ffb947454145fb13dc5e9a9e68dab9abdc70e36cf11387b8dfa6fd3",
	"v2-compact": "07720c6a8a76a32bdf3b00c56aba4882836368acd37a8db62450c38faf72699c",
	"v2-guarded": "9c36b46733abbd3ee3d5aeba55c3ae2f50ba7c72ec9690a26026500f01f113d6",
}

func TestNoReleasesFilesHaveChanged(t *testing.T) {
	found := map[string]string{}
	for _, set := range testutil.Must(os.ReadDir(releases)) {
		dir := os.DirFS(filepath.Join(releases, set.Name()))
		var paths []string
		testutil.OK(t, fs.WalkDir(dir, ".", func(path string, d fs.DirEntry, err error) error {
			if err == nil && !d.IsDir() {
				paths = append(paths, path)
			}
			return err
		}))
		listing := sha256.New()
		for _, path := range slices.Sorted(slices.Values(paths)) {
			fmt.Fprintf(listing, "%x  ./%s\n", sha256.Sum256(testutil.Must(fs.ReadFile(dir, path))), path)
		}
		found[set.Name()] = hex.EncodeToString(listing.Sum(nil))
	}
	if !maps.Equal(found, recorded) {
		t.Errorf("a set must never change or go, and a new one must be listed; found %#v", found)
	}
}

func TestEveryReleasesFilesStillWork(t *testing.T) {
	sets, err := os.ReadDir(releases)
	if err != nil || len(sets) == 0 {
		t.Fatalf("no sets in %s: %v", releases, err)
	}
	for _, set := range sets {
		for _, from := range []string{"directory", "backup"} {
			t.Run(set.Name()+"/"+from, func(t *testing.T) {
				var log bytes.Buffer
				config := Config{Dir: privateCopy(t, filepath.Join(releases, set.Name())), PollInterval: time.Hour, Log: hclog.New(&hclog.LoggerOptions{Output: &log})}
				synctest.Test(t, func(t *testing.T) {
					r := rig{&Fleet{Config: config, Air: loopback.New(config.Medium)}, t}
					defer func() { r.ok(r.Close()) }()
					r.useRelease(from == "backup")
				})
				// The daemon would hide an unreadable file by fetching it again, so check its log.
				if complaint := regexp.MustCompile(`.*(damaged|unreadable|cannot (read|restore|store)|fetched again|crash).*`).Find(log.Bytes()); complaint != nil {
					t.Errorf("%s", complaint)
				}
			})
		}
	}
}

func (r rig) useRelease(fromBackup bool) {
	ctx := r.t.Context()
	var about release
	text, err := os.ReadFile(filepath.Join(r.Dir, "release.json"))
	r.ok(err)
	r.ok(json.Unmarshal(text, &about))
	time.Sleep(time.Until(about.Stopped))

	r.t.Log("with no authority, a keystore alone verifies the frames")
	var cars []*Vehicle
	for _, name := range []string{"car-1", "car-2", "car-3", "car-4"} {
		v := r.NewVehicle(name)
		v.booted = about.Booted // the same boot, so the saved time holds
		if name == about.Encrypted {
			v.Sealers = r.keyFileOf(v)
		}
		r.ok(v.Start())
		cars = append(cars, v)
	}
	synctest.Wait()
	if s := r.status(cars[1]); s.State != client.Ready || s.Vehicle != "car-2" || s.Reports.Queued != 1 || r.status(cars[3]).State != client.Revoked {
		r.t.Fatalf("car-2 is %+v, and car-4 %s", s, r.status(cars[3]).State)
	}
	if s := r.status(cars[1]); s.Keystore.Encrypted != (about.Encrypted == "car-2") || s.Keystore.Converting {
		r.t.Fatalf("car-2's keystore is %+v", s.Keystore)
	}
	heard := r.listen(cars[1], client.Filter{})
	r.expectFrame("stale", about.Heard, cars[1])
	r.expectFrame("idnt", about.Revoked, cars[1])
	r.inject(about.Unheard)
	r.pass(time.Second)
	r.holding(cars[:3]...)
	r.inject(about.Whispered)
	if got := heard.payloads(); len(got) != 2 || got[0] != "unheard" || got[1] != "whispered" {
		r.t.Fatalf("car-2 delivered %q", got)
	}

	r.t.Log("the authority traces the old frames, and honours the old token and cluster")
	if fromBackup {
		r.ok(os.RemoveAll(r.AuthorityDir()))
		_, err := authority.Restore(ctx, r.AuthorityDir(), authority.Restoration{Backup: filepath.Join(r.Dir, "authority.backup"), Progress: func(int) {}})
		r.ok(err)
	}
	r.ok(r.StartAuthority(ctx))
	r.pass(time.Minute)
	reasons := map[string]store.Verdict{}
	for _, report := range r.reportsOf(cars[0]) {
		reasons[report.Reason] = report.Verdict
	}
	if len(reasons) != 2 || reasons["filed"] != store.Proven || reasons["waiting"] != store.Proven {
		r.t.Fatalf("the reports of car-1 are %v", reasons)
	}
	newcomer := r.NewVehicle("car-5")
	r.ok(newcomer.Start())
	_, err = newcomer.Daemon.Enroll(ctx, client.EnrollRequest{Token: about.Token}, nil)
	r.ok(err)
	r.expect("idnt", cars[3], newcomer)
	if !fromBackup { // a restore ends every cluster
		r.join(newcomer)
		r.pass(2 * time.Second)
		r.converse(cars[0], cars[1], cars[2], newcomer)
	}

	r.t.Log("it renews all but the revoked")
	r.pass(2 * r.Authority.Params().Window)
	r.expect("delivered", cars[0], newcomer)
	r.expect("delivered", newcomer, cars[1])
	_, err = cars[3].App.Send(ctx, client.Outgoing{PSID: bsm})
	r.refused(err, client.NotReady)
}
