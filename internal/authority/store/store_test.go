package store

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	_ "github.com/v2vauth/obud/internal/authority/store/postgres"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

var (
	ctx     = context.Background()
	testKey = ed25519.PublicKey(bytes.Repeat([]byte{1}, 32))
	epoch   = time.Date(2040, 1, 1, 0, 0, 0, 0, time.UTC) // past 32 bits, even in seconds
)

func emptyFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "odd ?#% name.db")
	testutil.OK(t, os.WriteFile(path, nil, 0o600))
	return path
}

// onEngines runs a test with an empty database of each kind, which it may open
// several times, as separate processes would.
func onEngines(t *testing.T, test func(t *testing.T, open func() *Store)) {
	run := func(name string, create func(*testing.T) string, open func(string) (*Store, error)) {
		t.Run(name, func(t *testing.T) {
			address := create(t)
			test(t, func() *Store {
				s := testutil.Must(open(address))
				t.Cleanup(func() { s.Close() })
				return s
			})
		})
	}
	run("sqlite", emptyFile, SQLite)
	run("postgres", func(t *testing.T) string { return pgtest.Database(t) }, PostgreSQL)
}

// onStores runs a test with three vehicles in a store of each kind.
func onStores(t *testing.T, test func(t *testing.T, s *Store)) {
	onEngines(t, func(t *testing.T, open func() *Store) {
		s := open()
		testutil.OK(t, s.Create(ctx, testKey))
		update(t, s, func(tx *Tx) error { return tx.AddVehicles(ctx, vehicle(1, 1), vehicle(2, 1), vehicle(3, 1)) })
		test(t, s)
	})
}

func update(t *testing.T, s *Store, f func(*Tx) error) {
	t.Helper()
	testutil.OK(t, s.Update(ctx, f))
}

func vehicle(number, generation uint32) Vehicle {
	return Vehicle{
		Number: number, Name: fmt.Sprintf("v%d'; -- é", number), PID: []byte{0, byte(number)}, Class: 3, Held: 0xF000,
		Generation: generation, Locator: []byte{byte(number), byte(generation)}, Token: TokenHash{byte(number), byte(generation)},
		TokenExpires: epoch.Add(time.Hour), Added: epoch,
	}
}

func TestCreateAndAttach(t *testing.T) {
	onEngines(t, func(t *testing.T, open func() *Store) {
		s := open()
		testutil.WantText(t, s.Attach(ctx, testKey), "holds no authority")
		testutil.OK(t, s.Create(ctx, testKey))
		testutil.WantErr(t, open().Create(ctx, testKey), ErrNotEmpty)
		testutil.OK(t, open().Attach(ctx, testKey))
		testutil.WantText(t, s.Attach(ctx, make([]byte, 32)), "another key")
	})
}

func TestMigration(t *testing.T) {
	onEngines(t, func(t *testing.T, open func() *Store) {
		s, released := open(), migrations
		defer func() { migrations = released }()
		testutil.OK(t, s.Create(ctx, testKey))

		migrations = append(slices.Clip(released), `CREATE TABLE later (n BIGINT); SELECT nonsense`)
		testutil.WantText(t, s.Attach(ctx, testKey), "nonsense")

		// The failure must have left nothing, and replicas may upgrade at the same moment.
		migrations[len(released)] = `CREATE TABLE later (n BIGINT)`
		results := make(chan error)
		for _, replica := range []*Store{s, open(), open()} {
			go func() { results <- replica.Attach(ctx, testKey) }()
		}
		testutil.OK(t, errors.Join(<-results, <-results, <-results))
		update(t, s, func(tx *Tx) error { return tx.insert(ctx, "later", "n", []any{1}) })

		migrations = released
		testutil.WantText(t, s.Attach(ctx, testKey), fmt.Sprintf("schema version %d", len(released)+1))
	})
}

func TestCommitsAreDurable(t *testing.T) {
	onEngines(t, func(t *testing.T, open func() *Store) {
		s, query, want := open(), `PRAGMA synchronous`, "2"
		if s.postgres {
			var name string
			testutil.OK(t, get(s.db.QueryRowContext(ctx, `SELECT current_database()`), &name))
			testutil.Must(s.readers.ExecContext(ctx, `ALTER DATABASE `+name+` SET synchronous_commit = off`))
			s, query, want = open(), `SHOW synchronous_commit`, "on"
		}
		var got string
		update(t, s, func(tx *Tx) error { return get(tx.db.QueryRowContext(ctx, query), &got) })
		if got != want {
			t.Errorf("%s gives %s", query, got)
		}
	})
}

func TestBadURLKeepsItsPassword(t *testing.T) {
	for _, url := range []string{"postgres://aad:hunter2@db:port/x", "postgres://aad:hun/ter2@db/x?sslmode=hunter2"} {
		if _, err := PostgreSQL(url); err == nil || strings.Contains(err.Error(), "hun") {
			t.Errorf("got %v", err)
		}
	}
}

func TestUpdatesTakeTurnsAcrossProcesses(t *testing.T) {
	onEngines(t, func(t *testing.T, open func() *Store) {
		testutil.OK(t, open().Create(ctx, testKey))
		var wg sync.WaitGroup
		for range 4 {
			s := open()
			wg.Go(func() {
				for range 10 {
					err := s.Update(ctx, func(tx *Tx) error { return tx.Publish(ctx, testutil.Must(tx.LastSequence(ctx))+1, nil, epoch) })
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		if got := testutil.Must(open().LastSequence(ctx)); got != 40 {
			t.Errorf("last sequence %d", got)
		}
	})
}

func TestVehicles(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		undo := errors.New("undo")
		testutil.WantErr(t, s.Update(ctx, func(tx *Tx) error { return errors.Join(tx.AddVehicles(ctx, vehicle(4, 1)), undo) }), undo)
		if n := testutil.Must(s.FleetSize(ctx)); n != 3 {
			t.Errorf("%d vehicles after a failed update", n)
		}

		v := vehicle(2, 1)
		v.Key, v.Enrolled = testKey, epoch.Add(time.Minute)
		update(t, s, func(tx *Tx) error { return tx.Enrol(ctx, v) })
		const far = 1 << 35
		testutil.OK(t, s.Provision(ctx, v, far))
		testutil.OK(t, s.Provision(ctx, v, far-1))
		v.ProvisionedUntil.V, v.ProvisionedUntil.Valid = far, true
		v.Revoked, v.RevokedPeriod = epoch.Add(time.Hour), far-5
		update(t, s, func(tx *Tx) error {
			last, err := tx.Revoke(ctx, v)
			if last != v.ProvisionedUntil {
				t.Errorf("revocation saw %v", last)
			}
			return errors.Join(err, tx.AddGeneration(ctx, vehicle(2, 2)))
		})
		testutil.WantErr(t, s.Provision(ctx, v, far+1), ErrRevoked)

		next := vehicle(2, 2)
		for name, c := range map[string]struct{ got, want []Vehicle }{
			"key":     {[]Vehicle{testutil.Must(s.ByKey(ctx, testKey))}, []Vehicle{v}},
			"token":   {[]Vehicle{testutil.Must(s.ByToken(ctx, v.Token))}, []Vehicle{v}},
			"name":    {[]Vehicle{testutil.Must(s.ByName(ctx, v.Name))}, []Vehicle{next}},
			"locator": {testutil.Must(Collect(s.ByLocator(ctx, v.Locator))), []Vehicle{v}},
			"number":  {testutil.Must(Collect(s.ByNumber(ctx, 2))), []Vehicle{next, v}},
			"highest": {testutil.Must(Collect(s.ByNumber(ctx, 1<<32-1))), nil},
			"listing": {testutil.Must(Collect(s.Vehicles(ctx, 1))), []Vehicle{next, vehicle(3, 1)}},
		} {
			if !reflect.DeepEqual(c.got, c.want) {
				t.Errorf("by %s:\n got %+v\nwant %+v", name, c.got, c.want)
			}
		}
		_, err := s.ByKey(ctx, nil)
		testutil.WantErr(t, err, ErrNotFound)
	})
}

func TestBlacklist(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		live := epoch.Add(time.Millisecond)
		update(t, s, func(tx *Tx) error {
			return errors.Join(tx.Publish(ctx, 1, []byte("a"), live), tx.Publish(ctx, 2, []byte("x"), epoch), tx.Publish(ctx, 3, []byte("b"), live),
				tx.Publish(ctx, 4, []byte("c"), live), tx.Publish(ctx, 5, nil, time.Time{}))
		})
		check := func(after Position, now time.Time, limit, size int, want string) Position {
			t.Helper()
			p := testutil.Must(s.Blacklist(ctx, after, now, limit, size))
			if got := fmt.Sprintf("%s next %d more %v restarted %v", p.Entries, p.Next.Sequence, p.More, p.Restarted); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
			return p.Next
		}
		middle := check(Position{}, epoch, 2, 9, "[a b] next 3 more true restarted false")
		end := check(middle, epoch, 2, 9, "[c] next 5 more false restarted false")
		check(end, epoch, 2, 9, "[] next 5 more false restarted false")
		check(Position{}, epoch, 9, 0, "[a] next 1 more true restarted false")
		check(Position{3, middle.Mark + 1}, epoch, 9, 9, "[a b c] next 5 more false restarted true")
		check(Position{6, 1}, epoch, 9, 9, "[a b c] next 5 more false restarted true")
		check(Position{}, live, 9, 9, "[] next 5 more false restarted false")

		update(t, s, func(tx *Tx) error { return tx.ExpireEntries(ctx, epoch) })
		check(Position{}, epoch.Add(-time.Hour), 9, 9, "[a b c] next 5 more false restarted false")
		update(t, s, func(tx *Tx) error { return tx.ExpireEntries(ctx, live) })
		check(middle, epoch, 9, 9, "[] next 5 more false restarted false")
	})
}

func report(reporter, vehicle uint32, frame byte, verdict Verdict, automatic bool) Report {
	return Report{
		Received: epoch.Add(time.Duration(frame) * time.Second), Reporter: reporter, Vehicle: vehicle, Generation: min(vehicle, 1),
		FrameID: []byte{frame}, Verdict: verdict, Automatic: automatic, PSID: 1<<32 - 1, Data: []byte{0, frame},
	}
}

func add(t *testing.T, s *Store, limits ReportLimits, reports ...Report) (ids []int64) {
	for _, r := range reports {
		update(t, s, func(tx *Tx) error {
			id, err := tx.AddReport(ctx, r, limits)
			ids = append(ids, id)
			return err
		})
	}
	return ids
}

func TestFrameCountsOnce(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		odd := report(1, 3, 2, Indicated, true)
		odd.Reason, odd.Intact = "nul \x00 '\n", true
		ids := add(t, s, ReportLimits{99, 99},
			report(1, 3, 1, Indicated, true),
			report(1, 3, 1, Indicated, true),  // a repeat
			report(1, 3, 1, Indicated, false), // an application's word beats the daemon's
			report(1, 3, 1, Proven, false),    // and a better copy beats a worse
			report(1, 3, 1, Indicated, false),
			report(2, 3, 1, Indicated, true),
			odd,
			report(1, 0, 1, Untraceable, true), report(2, 0, 3, Untraceable, true), report(3, 0, 3, Untraceable, true))
		if want := []int64{1, 0, 2, 3, 0, 4, 5, 6, 7, 8}; !slices.Equal(ids, want) {
			t.Errorf("ids %v", ids)
		}
		at := func(seconds int) time.Time { return epoch.Add(time.Duration(seconds) * time.Second) }
		want := []ReportGroup{
			{Vehicle: vehicle(3, 1).Name, Generation: 1, Reporters: 2, Frames: 2, Proven: 1, Indicated: 1, Automatic: 1, Open: 3, First: at(1), Last: at(2)},
			{Reporters: 3, Frames: 2, Automatic: 2, Open: 3, First: at(1), Last: at(3)},
		}
		if got := testutil.Must(Collect(s.ReportGroups(ctx))); !slices.Equal(got, want) {
			t.Errorf("groups:\n got %+v\nwant %+v", got, want)
		}
		odd.ID, odd.ReporterName, odd.VehicleName = 5, vehicle(1, 1).Name, vehicle(3, 1).Name
		if got := testutil.Must(Collect(s.Reports(ctx, 3))); len(got) != 3 || !reflect.DeepEqual(got[2], odd) {
			t.Errorf("reports: %+v", got)
		}
	})
}

func TestReportsAreBounded(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		check := func(want ...byte) {
			t.Helper()
			var frames []byte
			for _, r := range testutil.Must(Collect(s.Reports(ctx, 3))) {
				frames = append(frames, r.FrameID...)
			}
			if !bytes.Equal(frames, want) {
				t.Errorf("kept frames %v, want %v", frames, want)
			}
		}
		limits := ReportLimits{PerReporter: 3, Total: 5}
		add(t, s, limits, report(1, 3, 1, Proven, true), report(2, 3, 2, Proven, false))
		for frame := byte(3); frame <= 12; frame++ {
			add(t, s, limits, report(2, 3, frame, Proven, true))
		}
		check(1, 2, 11, 12)
		add(t, s, limits, report(3, 3, 13, Proven, true), report(3, 3, 14, Proven, true))
		check(2, 11, 12, 13, 14)
		update(t, s, func(tx *Tx) error { return tx.ExpireReports(ctx, epoch.Add(12*time.Second)) })
		add(t, s, limits, report(1, 3, 15, Proven, true), report(1, 3, 16, Proven, true))
		check(12, 13, 14, 15, 16)
	})
}

func TestAuditTrimsOnlyTraces(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		update(t, s, func(tx *Tx) error {
			for i, action := range []Action{Revoked, Traced, Traced, Rejoined, Traced} {
				if err := tx.Audit(ctx, Event{Time: epoch.Add(time.Duration(i) * time.Hour), Action: action, Vehicle: uint32(1 + i%2)}); err != nil {
					return err
				}
			}
			return tx.TrimTraces(ctx, 3)
		})
		ids := func(vehicle uint32, since time.Time) (ids []int64) {
			for _, e := range testutil.Must(Collect(s.Events(ctx, vehicle, since))) {
				ids = append(ids, e.ID)
			}
			return ids
		}
		if all, some := ids(0, time.Time{}), ids(1, epoch.Add(2*time.Hour)); !slices.Equal(all, []int64{1, 3, 4, 5}) || !slices.Equal(some, []int64{3, 5}) {
			t.Errorf("all %v, some %v", all, some)
		}
	})
}

// dump returns every row of every table.
func dump(s *Store) (lines []string) {
	for _, table := range testutil.Must(s.tables(ctx, s.Reader)) {
		rows := testutil.Must(s.db.QueryContext(ctx, `SELECT * FROM `+table))
		values := make([]any, len(testutil.Must(rows.Columns())))
		for dest := make([]any, len(values)); rows.Next(); {
			for i := range dest {
				dest[i] = &values[i]
			}
			testutil.Must(0, rows.Scan(dest...))
			lines = append(lines, fmt.Sprintln(table, values))
		}
		testutil.Must(0, rows.Err())
	}
	slices.Sort(lines)
	return lines
}

func TestBackupIsOneMomentAndMovesBetweenEngines(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		update(t, s, func(tx *Tx) error {
			for n := uint32(4); n < 3*insertBatch; n++ {
				testutil.Must(0, tx.AddVehicles(ctx, vehicle(n, 1)))
			}
			return errors.Join(tx.Publish(ctx, 1, []byte{0}, epoch), tx.Publish(ctx, 2, nil, epoch), tx.Audit(ctx, Event{Time: epoch, Action: Added, Detail: "007"}))
		})
		add(t, s, ReportLimits{9, 9}, report(1, 2, 1, Proven, false))
		want, path, late := dump(s), emptyFile(t), uint32(100)
		manifest := Manifest{epoch, []byte("key"), []byte("config")}
		testutil.WantErr(t, s.Backup(ctx, path, manifest, func(int) {
			late++
			update(t, s, func(tx *Tx) error { return tx.AddVehicles(ctx, vehicle(late, 1)) })
		}), nil)

		backup := testutil.Must(OpenBackup(ctx, path))
		defer backup.Close()
		if !reflect.DeepEqual(backup.Manifest, manifest) {
			t.Errorf("manifest %+v", backup.Manifest)
		}
		restore := func(into *Store) error {
			return into.Restore(ctx, backup, func(int) {}, func(*Tx) error { return nil })
		}
		testutil.WantErr(t, restore(s), ErrNotEmpty)
		onEngines(t, func(t *testing.T, open func() *Store) {
			into := open()
			testutil.OK(t, restore(into))
			testutil.OK(t, into.Attach(ctx, testKey))
			if got := dump(into); !slices.Equal(got, want) {
				t.Errorf("restored:\n%s\nwant:\n%s", got, want)
			}
		})

		whole := testutil.Must(os.ReadFile(path))
		for _, damaged := range [][]byte{nil, whole[:len(whole)/2], whole[:len(whole)-4096], []byte("name\nbus\n")} {
			path := emptyFile(t)
			testutil.OK(t, os.WriteFile(path, damaged, 0o600))
			if _, err := OpenBackup(ctx, path); err == nil {
				t.Errorf("a backup of %d bytes opened", len(damaged))
			}
		}
	})
}
