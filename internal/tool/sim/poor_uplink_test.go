package sim

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/poorlink"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

var poorWindow = flag.Duration("poor-window", 0, "have units of every version fill this window over every poor uplink")

var (
	cutLink  = poorlink.Config{Rate: 64000, Delay: 50 * time.Millisecond, CutEvery: 5 * time.Second}
	slowLink = poorlink.Config{Rate: 9600, Delay: 300 * time.Millisecond}
	// patchyLink is cut every 5 s on average, and then is away for a second or so.
	patchyLink = poorlink.Config{Rate: 64000, Delay: 100 * time.Millisecond, CutEvery: 5 * time.Second, Outage: time.Second, Seed: 1}
)

func withWindow(window time.Duration, threshold int) Config {
	p := pseudonym.DefaultParams()
	p.Window, p.Threshold = window, threshold
	return Config{Params: p}
}

// behind puts a stopped vehicle's uplink through a poor link.
func (r rig) behind(v *Vehicle, config poorlink.Config) *poorlink.Link {
	link := poorlink.New(config, r.dial)
	r.t.Cleanup(link.Close)
	v.Uplink = link.Dial
	return link
}

// emptied returns a stopped vehicle that is enrolled, and has no credentials and no time.
func (r rig) emptied() (v *Vehicle, credentialSize int) {
	r.t.Helper()
	v = r.NewVehicle(fmt.Sprint("car-", len(r.Vehicles)+1))
	v.Settings.MaxWindow = time.Minute
	r.ok(v.Start())
	r.ok(v.Enroll(r.t.Context(), testutil.Must(r.Authority.AddVehicle(r.t.Context(), v.Name))))
	r.ok(v.Stop())
	store := testutil.Must(keystore.Open(v.Keystore))
	defer store.Close()
	unit := testutil.Must(store.Unit())
	periods := testutil.Must(unit.Periods())
	credentialSize = len(testutil.Must(testutil.Must(unit.Credential(periods[0])).MarshalBinary()))
	r.ok(unit.Erase(periods))
	v.Settings.MaxWindow = 0
	v.boots++
	return v, credentialSize
}

// within lets time pass until a vehicle's status is as wanted, and returns how long that took.
func (r rig) within(limit time.Duration, v *Vehicle, what string, done func(client.Status) bool) time.Duration {
	r.t.Helper()
	began := time.Now()
	for synctest.Wait(); !done(v.Daemon.Status()); r.pass(max(100*time.Millisecond, time.Since(began)/1000)) {
		if time.Since(began) >= limit {
			r.t.Fatalf("%s waited %v for %s: %+v", v.Name, limit, what, v.Daemon.Status())
		}
	}
	return time.Since(began)
}

func isReady(s client.Status) bool { return s.State == client.Ready }

func isFull(s client.Status) bool {
	return s.Credentials.Wanted > 0 && !s.Credentials.Downloading && s.Credentials.Periods >= s.Credentials.Wanted-1
}

// revokeOthers blacklists n vehicles that have no daemon, each for the whole window.
func (r rig) revokeOthers(n int) {
	ctx := r.t.Context()
	for range n {
		name := rand.Text()
		token := testutil.Must(r.Authority.AddVehicle(ctx, name)).Token
		_, key, _ := ed25519.GenerateKey(nil)
		c := testutil.Must(uplink.NewClient(uplink.Config{Addresses: token.Addresses, Authority: token.Authority, Key: key, Dial: r.dial}))
		testutil.Must(c.Enroll(ctx, token.Secret))
		_, last := r.Params.Live(pseudonym.TickAt(time.Now()))
		testutil.Must(c.Credentials(ctx, uint64(last), 1))
		c.Close()
		testutil.Must(r.Authority.Revoke(ctx, name, "test"))
	}
}

func TestAnEmptyUnitIsSoonReadyAndFillsItsWindowOnAPoorUplink(t *testing.T) {
	for _, link := range []struct {
		name   string
		config poorlink.Config
		ready  time.Duration
	}{{"cut", cutLink, 10 * time.Second}, {"patchy", patchyLink, 10 * time.Second}, {"slow", slowLink, time.Minute}} {
		for _, threshold := range []int{0, 8, 32} {
			if *poorWindow == 0 && link.name != "cut" && threshold != 32 {
				continue
			}
			t.Run(fmt.Sprint(link.name, "/threshold ", threshold), func(t *testing.T) {
				simulate(t, withWindow(cmp.Or(*poorWindow, 2*time.Hour), threshold), func(r rig) {
					v, size := r.emptied()
					l := r.behind(v, link.config)
					began := time.Now()
					r.ok(v.Start())
					ready := r.within(link.ready, v, "ready", isReady)
					s := r.status(v)
					if c := s.Credentials; !c.Downloading || c.Periods >= c.Wanted || strings.Contains(strings.Join(s.Warnings, ""), "bring") {
						t.Errorf("the status does not show progress: %+v, %q", c, s.Warnings)
					}
					r.within(r.Params.Window, v, "a full window", isFull)
					used, connections := l.Usage()
					kept := size * int(r.status(v).Credentials.Until.Sub(began.Truncate(r.Params.Period))/r.Params.Period)
					wasted := 100 - 100*float64(kept)/float64(used)
					t.Logf("credentials of %d bytes: ready in %v, full in %v; %d connections, %.1f%% of %d bytes wasted",
						size, ready, time.Since(began).Round(time.Second), connections, wasted, used)
					if wasted >= 20 {
						t.Error("that is too much")
					}
				})
			})
		}
	}
}

func TestALongDownloadHoldsUpNeitherClockNorBlacklistNorReports(t *testing.T) {
	for name, link := range map[string]poorlink.Config{"cut": cutLink, "slow": slowLink} {
		t.Run(name, func(t *testing.T) {
			simulate(t, withWindow(7*24*time.Hour, 32), func(r rig) {
				v, _ := r.emptied()
				r.behind(v, link)
				r.ok(v.Start())
				r.within(time.Minute, v, "ready", isReady)
				for i := range 2 { // while the connection is young, and when it has lasted
					r.revokeOthers(1)
					r.within(10*time.Second, v, "the revocation", func(s client.Status) bool { return s.Blacklist.Entries == i+1 })
					r.ok(v.App.Report(r.t.Context(), client.Report{Frame: r.frameOf(v, "x"), Reason: fmt.Sprint(i)}))
					r.within(10*time.Second, v, "the report", func(s client.Status) bool { return s.Reports.Sent == uint64(i+1) })
					r.pass(time.Duration(150<<10*8/link.Rate) * time.Second)
				}
				if link.CutEvery > 0 {
					return // ten more minutes at this rate are slow to simulate
				}
				v.Drift(5 * time.Second)
				r.within(11*time.Minute, v, "the time", func(s client.Status) bool { return time.Until(s.Clock.Time).Abs() < 200*time.Millisecond })
				if s := r.status(v); !s.Credentials.Downloading || s.Clock.Bound > link.Delay+200*time.Millisecond {
					t.Errorf("the clock is %+v, and the credentials %+v", s.Clock, s.Credentials)
				}
			})
		})
	}
}

func TestAUnitInCoverageHasTheBlacklistBeforeItIsReady(t *testing.T) {
	simulate(t, withWindow(31*24*time.Hour, 0), func(r rig) {
		const entries = 100 // more than one connection carries
		v, _ := r.emptied()
		v.Settings.MaxWindow = time.Hour
		r.ok(v.Start())
		r.within(0, v, "ready", isReady)
		r.ok(v.Stop())
		r.revokeOthers(entries)
		r.behind(v, cutLink)
		r.ok(v.Start())
		r.pass(3 * time.Second)
		if s := r.status(v); s.State != client.Unprovisioned || !strings.Contains(s.Problem, "blacklist") {
			r.t.Errorf("it is %s: %s", s.State, s.Problem)
		}
		r.send(v, "it need not wait")
		r.within(30*time.Second, v, "ready", isReady)
		if got := r.status(v).Blacklist.Entries; got != entries {
			r.t.Errorf("it is ready with %d entries of %d", got, entries)
		}
	})
}

func TestAUnitOutOfCoverageIsReadyAndStaysSo(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		for name, c := range map[string]struct {
			dial  poorlink.DialFunc
			ready time.Duration
		}{
			"no route": {func(context.Context, string, string) (net.Conn, error) { return nil, os.ErrNotExist }, 0},
			"no answer": {func(ctx context.Context, _, _ string) (net.Conn, error) {
				<-ctx.Done()
				return nil, ctx.Err()
			}, 2 * time.Second},
			"a proxy that hangs up": {func(context.Context, string, string) (net.Conn, error) {
				ours, theirs := net.Pipe()
				return theirs, ours.Close()
			}, 0},
			"a silent proxy": {func(context.Context, string, string) (net.Conn, error) {
				_, theirs := net.Pipe()
				return theirs, nil
			}, 10 * time.Second},
		} {
			r.ok(v.Stop())
			v.Uplink = c.dial
			r.ok(v.Start())
			r.within(c.ready, v, "ready with "+name, isReady)
		}

		r.ok(v.Stop())
		r.revokeOthers(20)
		r.behind(v, slowLink)
		v.SetCoverage(false)
		r.ok(v.Start())
		r.within(0, v, "ready", isReady)
		v.SetCoverage(true)
		r.within(time.Minute, v, "the blacklist", func(s client.Status) bool { return !isReady(s) || s.Blacklist.Entries == 20 })
		r.within(0, v, "ready still", isReady)
	})
}

func TestEnrolmentReturnsOnceTheUnitWorksAndRevocationsArriveMeanwhile(t *testing.T) {
	for _, link := range []struct {
		config poorlink.Config
		limit  time.Duration
	}{{poorlink.Config{Rate: 800_000, Delay: 25 * time.Millisecond}, 5 * time.Second}, {cutLink, 10 * time.Second}, {patchyLink, 15 * time.Second}, {slowLink, time.Minute}} {
		simulate(t, withWindow(7*24*time.Hour, 8), func(r rig) {
			t := r.t
			bad, _ := r.emptied()
			bad.Settings.MaxWindow = time.Hour
			r.ok(bad.Start())
			r.revokeOthers(3)
			v := r.NewVehicle("new")
			r.behind(v, link.config)
			r.ok(v.Start())
			began, ticket := time.Now(), testutil.Must(r.Authority.AddVehicle(r.t.Context(), v.Name))
			e, err := v.Daemon.Enroll(r.t.Context(), client.EnrollRequest{Token: ticket.Token.Encode()}, nil)
			if s := r.status(v); err != nil || !e.Downloading || e.Warning != "" || time.Since(began) > link.limit || !isReady(s) || s.Blacklist.Entries != 3 {
				t.Fatalf("%+v: after %v: %+v, %v, %+v", link.config, time.Since(began), e, err, s)
			}
			r.expect("delivered", bad, v)
			testutil.Must(r.Authority.Revoke(r.t.Context(), bad.Name, "test"))
			r.pass(link.limit / 2)
			r.expect("idnt", bad, v)
		})
	}
}

func TestAClusterFormsOverUplinksThatCarryLessThanAGrant(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		cars := []*Vehicle{r.add(), r.add(), r.add()}
		for _, v := range cars {
			r.ok(v.Stop())
			r.behind(v, cutLink)
			r.ok(v.Start())
			testutil.Must(v.App.FormCluster(r.t.Context(), client.ClusterRequest{Name: "convoy"}))
		}
		for _, v := range cars {
			r.within(time.Minute, v, "the cluster", func(s client.Status) bool { return len(s.Clusters) == 1 && s.Clusters[0].State == client.ClusterReady })
		}
	})
}

func TestAnIdleUnitKeepsOneConnectionAndNoticesItsLoss(t *testing.T) {
	simulate(t, withWindow(12*time.Hour, 8), func(r rig) {
		v, size := r.emptied()
		link := r.behind(v, poorlink.Config{Rate: 10_000_000, Delay: 30 * time.Millisecond})
		r.ok(v.Start())
		r.pass(5 * time.Minute)
		bytesBefore, before := link.Usage()
		until := r.status(v).Credentials.Until
		const span = 90 * time.Minute
		r.pass(span)
		bytes, connections := link.Usage()
		fetched := int(r.status(v).Credentials.Until.Sub(until) / r.Params.Period)
		daily := (bytes - bytesBefore - int64(fetched*size)) * int64(24*time.Hour/span)
		// Packet headers and keepalive probes add 0.8 MB. TestCellularData counts them.
		if t.Logf("%d bytes a day besides credentials", daily); connections != before || fetched == 0 || daily > 620_000 {
			t.Errorf("it made %d connections, and fetched %d periods", connections-before, fetched)
		}

		link.Forget()
		r.within(66*time.Second, v, "the loss", func(s client.Status) bool { return !s.Authority.Connected })
		r.within(time.Second, v, "a new connection", func(s client.Status) bool { return s.Authority.Connected })
	})
}

func TestAUnitThatTheAuthorityHasForgottenSaysSo(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		backup := func(name string) string {
			path := filepath.Join(r.Dir, name)
			r.ok(r.Authority.Backup(r.t.Context(), path, func(int) {}))
			return path
		}
		restore := func(path string) {
			r.ok(r.StopAuthority())
			r.ok(os.RemoveAll(r.AuthorityDir()))
			testutil.Must(authority.Restore(r.t.Context(), r.AuthorityDir(), authority.Restoration{Backup: path, Progress: func(int) {}}))
			r.pass(5 * time.Minute)
			r.ok(r.StartAuthority(r.t.Context()))
		}
		refused := func(s client.Status) bool {
			return s.State == client.Refused && strings.Contains(s.Problem, "backup") && strings.Contains(s.Problem, "aad vehicle add") &&
				strings.Contains(strings.Join(s.WarningKinds, " "), "refused") && !s.Authority.Connected
		}
		old := backup("old")
		v := r.add()
		recent := backup("recent")
		restore(old)
		r.within(15*time.Second, v, "the refusal", refused)

		v.SetCoverage(false)
		r.ok(v.Stop())
		r.ok(v.Start())
		r.within(0, v, "the refusal, after a restart", refused)
		v.SetCoverage(true)
		restore(recent)
		r.within(time.Minute, v, "ready", isReady)
		r.hasNoWarning(v)

		restore(old)
		r.within(15*time.Second, v, "the refusal", refused)
		r.ok(v.Enroll(r.t.Context(), testutil.Must(r.Authority.AddVehicle(r.t.Context(), v.Name))))
		r.within(0, v, "ready", isReady)
		r.hasNoWarning(v)
	})
}

func TestAUnitWarnsOfAnotherAuthorityAtItsAddress(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		r.ok(r.StopAuthority())
		r.ok(os.Rename(r.AuthorityDir(), r.AuthorityDir()+".first"))
		r.ok(authority.Init(r.t.Context(), r.AuthorityDir(), authority.Setup{Params: r.Params}))
		r.ok(r.StartAuthority(r.t.Context()))
		r.pass(time.Second)
		r.warns(v, "wrong_authority", "created anew")

		r.ok(r.StopAuthority())
		r.ok(os.RemoveAll(r.AuthorityDir()))
		r.ok(os.Rename(r.AuthorityDir()+".first", r.AuthorityDir()))
		r.ok(r.StartAuthority(r.t.Context()))
		r.pass(15 * time.Second)
		r.hasNoWarning(v)
	})
}

func TestAUnitCanHoldLessThanTheWindow(t *testing.T) {
	simulate(t, withWindow(6*time.Hour, 8), func(r rig) {
		v, _ := r.emptied()
		v.Settings.MaxWindow = time.Hour
		r.ok(v.Start())
		r.every(10*time.Minute, 90*time.Minute, func() {
			synctest.Wait()
			if c := r.status(v).Credentials; c.Wanted != 13 || time.Until(c.Until) > 65*time.Minute || time.Until(c.Until) < 45*time.Minute {
				t.Fatalf("at %v it holds %+v", time.Now(), c)
			}
			r.hasNoWarning(v)
		})
		v.Settings.MaxWindow = 30 * 24 * time.Hour
		r.ok(v.Daemon.Apply(v.Settings))
		r.within(0, v, "the fleet's window", func(s client.Status) bool { return s.Credentials.Periods == 73 && s.Credentials.Wanted == 73 })
	})
}
