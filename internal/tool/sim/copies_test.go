package sim

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/tool/sim/memnet"
	"github.com/v2vauth/obud/internal/uplink"
)

// copyOf returns a unit on another board, not started, with a copy of v's card.
func (r rig) copyOf(v *Vehicle) *Vehicle {
	r.t.Helper()
	twin := r.NewVehicle(v.Name + "-copy")
	r.ok(os.CopyFS(twin.Keystore, os.DirFS(v.Keystore)))
	return twin
}

// drive runs a stopped vehicle for a time.
func (r rig) drive(v *Vehicle, d time.Duration) {
	r.t.Helper()
	r.ok(v.Reboot())
	r.pass(d)
	r.ok(v.Stop())
}

// cloned returns the names of the vehicles that the authority has marked.
func (r rig) cloned() (names []string) {
	for _, v := range testutil.Must(store.Collect(r.Authority.Vehicles(r.t.Context()))) {
		if slices.Contains(v.Attention, authority.Cloned) {
			names = append(names, v.Name)
		}
	}
	return names
}

// wantCloned requires that only v is marked, for a reason that the audit log gives last.
func (r rig) wantCloned(v *Vehicle, evidence string) {
	r.t.Helper()
	log := testutil.Must(store.Collect(r.Authority.Audit(r.t.Context(), v.Name, time.Time{})))
	log = slices.DeleteFunc(log, func(e store.Event) bool { return e.Action != store.Cloned })
	if got := r.cloned(); !slices.Equal(got, []string{v.Name}) || !strings.Contains(log[len(log)-1].Detail, evidence) {
		r.t.Fatalf("%q are cloned, and the audit log has %+v; want %s, since %s", got, log, v.Name, evidence)
	}
}

func (r rig) wantNoneCloned(after string) {
	r.t.Helper()
	if got := r.cloned(); got != nil {
		r.t.Fatalf("after %s, %q are cloned", after, got)
	}
}

// stillNotices shows that an accident has not left the authority blind to copies of a running unit.
func (r rig) stillNotices(v *Vehicle) {
	r.t.Helper()
	r.pass(2 * time.Minute)
	r.wantNoneCloned("every accident")
	r.ok(r.copyOf(v).Start())
	r.pass(time.Second)
	r.wantCloned(v, "at the same time")
}

func TestCopiesThatRunTogether(t *testing.T) {
	inBothVersions(t, func(r rig) {
		v, bystander := r.add(), r.add()
		r.pass(time.Minute)
		twin := r.copyOf(v)
		r.ok(twin.Start())
		r.pass(time.Second)
		r.wantCloned(v, "at the same time")
		for _, unit := range []*Vehicle{v, twin} {
			r.warns(unit, "cloned", "aad vehicle revoke", "obud enroll -")
		}
		r.hasNoWarning(bystander)

		// Clearing is of no use while both run.
		r.ok(testutil.Err(r.Authority.Clear(r.t.Context(), v.Name)))
		r.pass(time.Second)
		r.wantCloned(v, "")

		r.ok(twin.Stop())
		r.ok(testutil.Err(r.Authority.Clear(r.t.Context(), v.Name)))
		r.pass(time.Second)
		r.wantNoneCloned("the copy has gone")
		r.hasNoWarning(v)

		r.ok(twin.Start())
		r.pass(time.Second)
		r.wantCloned(v, "")
		r.revoke(v)
		r.ok(v.Enroll(r.t.Context(), testutil.Must(r.Authority.Rejoin(r.t.Context(), v.Name))))
		r.pass(time.Minute)
		r.wantNoneCloned("a rejoin")
		r.hasNoWarning(v)
	})
}

func TestCopiesThatTakeTurns(t *testing.T) {
	for name, c := range map[string]struct {
		trip     time.Duration
		turns    string // of the original and the copy
		evidence string
	}{
		"the copy second":     {time.Minute, "oc", "older copy"},
		"the original second": {time.Minute, "co", "older copy"},
		"short trips":         {time.Second, "oco", "took turns"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, Config{}, func(r rig) {
				v := r.add()
				r.ok(v.Stop())
				units := map[rune]*Vehicle{'o': v, 'c': r.copyOf(v)}
				for _, turn := range c.turns {
					r.wantNoneCloned("too few turns")
					r.drive(units[turn], c.trip)
					r.ok(r.StopAuthority())
					r.ok(r.StartAuthority(r.t.Context()))
				}
				r.wantCloned(v, c.evidence)
				for _, unit := range units {
					r.ok(unit.Start())
					r.pass(time.Second)
					r.warns(unit, "cloned")
					r.ok(unit.Stop())
				}
			})
		})
	}
}

// runsNote returns the path of a vehicle's record of its runs.
func (r rig) runsNote(v *Vehicle) string { return r.stored(v, "keys-*/runs.note")[0] }

func TestAccidentsAreNotCopies(t *testing.T) {
	for name, accident := range map[string]func(r rig, v *Vehicle){
		"restarts and reboots, in and out of coverage": func(r rig, v *Vehicle) {
			for i := range 24 {
				v.SetCoverage(i%12 < 2)
				if i%2 == 0 {
					r.ok(v.Stop())
					r.ok(v.Start())
				} else {
					r.ok(v.Reboot())
				}
				r.pass(time.Duration(i%3) * 20 * time.Second)
			}
			v.SetCoverage(true)
		},
		"a card that loses its last write at a power cut": func(r rig, v *Vehicle) {
			for range 3 {
				r.ok(v.Stop())
				before := testutil.Must(os.ReadFile(r.runsNote(v)))
				r.drive(v, 20*time.Second)
				r.ok(os.WriteFile(r.runsNote(v), before, 0o600))
				r.drive(v, time.Minute)
			}
			r.ok(v.Start())
		},
		"a record that is damaged or gone": func(r rig, v *Vehicle) {
			r.ok(os.WriteFile(r.runsNote(v), []byte("rot"), 0o600))
			r.crash(v)
			r.pass(time.Minute)
			r.ok(os.Remove(r.runsNote(v)))
			r.crash(v)
		},
		"a record that for some runs can be neither read nor written": func(r rig, v *Vehicle) {
			r.ok(v.Stop())
			path, aside := r.runsNote(v), filepath.Join(r.Dir, "aside")
			r.ok(os.Rename(path, aside))
			r.ok(os.MkdirAll(filepath.Join(path, "in the way"), 0o700))
			r.drive(v, time.Minute)
			r.drive(v, time.Minute)
			r.ok(os.RemoveAll(path))
			r.ok(os.Rename(aside, path))
			r.ok(v.Start())
		},
		"its own frames, replayed to it after a restart": func(r rig, v *Vehicle) {
			for _, restart := range []func(){func() { r.ok(v.Stop()); r.ok(v.Start()) }, func() { r.crash(v) }, func() { r.ok(v.Reboot()) }} {
				frame := r.frameOf(v, "mine")
				restart()
				r.every(100*time.Millisecond, 3*time.Second, func() { r.inject(frame) })
				r.pass(untilReported)
			}
		},
		"a repeated enrolment": func(r rig, v *Vehicle) {
			r.revoke(v)
			ticket := testutil.Must(r.Authority.Rejoin(r.t.Context(), v.Name))
			for i := range 3 {
				r.ok(v.Enroll(r.t.Context(), ticket))
				r.pass(time.Duration(i) * time.Minute)
			}
		},
		"a restored authority": func(r rig, v *Vehicle) {
			for _, trips := range []int{0, 2, 10} {
				backup := filepath.Join(r.Dir, fmt.Sprint("backup", trips))
				r.ok(r.Authority.Backup(r.t.Context(), backup, func(int) {}))
				for range trips {
					r.ok(v.Reboot())
					r.pass(time.Minute)
				}
				r.ok(r.StopAuthority())
				r.ok(os.RemoveAll(r.AuthorityDir()))
				testutil.Must(authority.Restore(r.t.Context(), r.AuthorityDir(), authority.Restoration{Backup: backup, Progress: func(int) {}}))
				r.ok(r.StartAuthority(r.t.Context()))
				r.pass(time.Minute)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, Config{}, func(r rig) {
				v := r.add()
				r.pass(time.Minute)
				accident(r, v)
				r.stillNotices(v)
			})
		})
	}
}

// A failingListener breaks a connection in place of one of the authority's writes.
type failingListener struct {
	net.Listener
	writesLeft atomic.Int32
	failed     chan struct{}
}

// failingNetwork carries the fleet's connections from now on.
func (r rig) failingNetwork() *failingListener {
	network, server := memnet.Listen(), r.Authority.Server
	l := &failingListener{Listener: network, failed: make(chan struct{}, 1)}
	r.network.Store(network)
	r.serving.Go(func() { _ = server.Serve(l) })
	return l
}

func (l *failingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return failingConn{conn, l}, err
}

type failingConn struct {
	net.Conn
	l *failingListener
}

func (c failingConn) Write(p []byte) (int, error) {
	if c.l.writesLeft.Add(-1) == 0 {
		c.Close()
		c.l.failed <- struct{}{}
	}
	return c.Conn.Write(p)
}

// Each answer of a start is lost in turn, after the authority has acted on its request.
func TestLostAnswersAreNotCopies(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v, l := r.add(), r.failingNetwork()
		r.ok(v.Stop())
		for n, lost := int32(1), true; lost; n++ {
			for _, dies := range []bool{true, false} {
				l.writesLeft.Store(n)
				r.ok(v.Start()) // in the same boot, where nothing is forgiven
				select {
				case <-l.failed:
				case <-time.After(40 * time.Second):
					lost = false
				}
				if !dies {
					r.pass(5 * time.Second)
				}
				l.writesLeft.Store(0)
				r.ok(v.Stop())
				r.wantNoneCloned(fmt.Sprint("the loss of write ", n))
			}
			if !lost && n < 8 {
				r.t.Fatalf("a start has only %d writes", n)
			}
		}
		r.ok(v.Start())
		r.stillNotices(v)
	})
}

func TestAnAuthorityThatCannotTakeACheckInIsNotPestered(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		r.ok(v.Stop())
		l := r.failingNetwork()
		database := filepath.Join(r.AuthorityDir(), "aad.db")
		r.ok(os.Rename(database, database+".aside")) // so that it refuses writes
		r.ok(v.Start())
		r.pass(5 * time.Minute)
		if writes := -l.writesLeft.Load(); writes > 80 {
			r.t.Errorf("the authority wrote %d times in five minutes", writes)
		}
		r.ok(os.Rename(database+".aside", database))
		r.stillNotices(v)
	})
}

func TestAnIdleUnitChecksInNoMore(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		db := testutil.Must(store.SQLite(filepath.Join(r.AuthorityDir(), "aad.db")))
		defer db.Close()
		r.pass(time.Minute)
		note := testutil.Must(os.ReadFile(r.runsNote(v)))
		v.SetCoverage(false)
		r.pass(time.Minute)
		v.SetCoverage(true)
		r.pass(time.Hour)
		// One as it starts, and one when its record has settled.
		if n := testutil.Must(db.Runs().LastChange(r.t.Context())); n != 2 || !slices.Equal(note, testutil.Must(os.ReadFile(r.runsNote(v)))) {
			r.t.Errorf("%d writes at the authority", n)
		}
	})
}

// A copy that never calls the authority is found by a unit that hears it.
func TestACopyWithNoUplinkIsHeard(t *testing.T) {
	inBothVersions(t, func(r rig) {
		v, bystander := r.add(), r.add()
		r.ok(bystander.App.Report(r.t.Context(), client.Report{ID: r.send(v, "genuine").ID, Reason: uplink.ReasonOwnHandle}))
		r.ok(v.App.Report(r.t.Context(), client.Report{ID: r.send(bystander, "genuine").ID, Reason: uplink.ReasonOwnHandle}))
		r.inject(r.forgeryWith(v, forge.Plan{Own: true}, rand.New(rand.NewPCG(1, 1))))
		r.pass(untilReported)
		r.wantNoneCloned("reports of others' frames, and of a forgery")

		r.ok(v.Stop())
		twin := r.copyOf(v)
		twin.SetCoverage(false)
		twin.boots, twin.booted, twin.Name = v.boots, v.booted, v.Name // so that it keeps the time
		r.ok(twin.Start())
		r.ok(v.Start())
		r.pass(5 * time.Second)
		r.send(twin, "from the copy")
		r.pass(untilReported)
		r.wantCloned(v, "heard")
		r.warns(v, "cloned")
	})
}
