package authority

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// A rider is a unit with its keys.
type rider struct {
	*unit
	keys map[pseudonym.Period]*pseudonym.Keys
}

// riders enrols car0, car1 and so on.
func (s *site) riders(n int) (riders []rider) {
	for i := range n {
		u := s.enrol(fmt.Sprint("car", i))
		riders = append(riders, rider{u, u.provision()})
	}
	return riders
}

func (r rider) cfm(path string, request uplink.ClusterRequest) []byte {
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	now := pseudonym.TickAt(time.Now())
	data, _, err := r.keys[r.site.params.PeriodOf(now)].Seal(nil, uplink.CfmPSID, testutil.Must(request.Payload(path)), now, nonce)
	testutil.OK(r.site.tb, err)
	return data
}

func (r rider) ask(path string, request uplink.ClusterRequest) error {
	return r.EnterCluster(r.site.ctx, path, r.cfm(path, request))
}

func (r rider) form(name string) error {
	return r.ask(uplink.PathClusterForm, uplink.ClusterRequest{Name: name})
}
func (r rider) join(name string) error {
	return r.ask(uplink.PathClusterJoin, uplink.ClusterRequest{Name: name})
}
func (r rider) leave() error    { return r.LeaveCluster(r.site.ctx, r.membership().Seat) }
func (r rider) dissolve() error { return r.DissolveCluster(r.site.ctx, r.membership().Seat) }

func (r rider) membership() uplink.Membership {
	return testutil.Must(r.Memberships(r.site.ctx, "", 0)).Items[0]
}

func (r rider) grant(deal uint32) []byte {
	return testutil.Must(testutil.Must(r.ClusterGrant(r.site.ctx, r.membership().Seat, deal)).MarshalBinary())
}

func found(tb testing.TB, request uplink.ClusterRequest, founders ...rider) {
	tb.Helper()
	for _, r := range founders {
		testutil.OK(tb, r.ask(uplink.PathClusterForm, request))
	}
}

var platoon = uplink.ClusterRequest{Name: "platoon", ClusterTerms: uplink.ClusterTerms{Steps: 30}}

func (s *site) onlyCluster() ClusterInfo {
	return testutil.Must(store.Collect(s.Clusters(s.ctx, true)))[0]
}

func TestClusterLifecycle(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		cars := s.riders(5)
		found(t, platoon, cars[0], cars[0], cars[1])
		if m := cars[0].membership(); m.Formed || m.Members != 2 || m.ID != "" || len(m.Deals) != 0 {
			t.Fatalf("one vehicle asking twice counts twice: %+v", m)
		}
		waiting := testutil.Must(cars[0].Memberships(s.ctx, "", 0))
		woken := make(chan uplink.Memberships)
		go func() { woken <- testutil.Must(cars[0].Memberships(s.ctx, waiting.Version, uplink.MaxWait)) }()
		testutil.OK(t, cars[2].form("Platoon"))
		if m := (<-woken).Items[0]; !m.Formed || !m.Founder || len(m.ID) != 32 || !slices.Equal(m.Deals, []uint32{0}) {
			t.Fatalf("the first founder learns %+v", m)
		}

		testutil.OK(t, cars[3].join("platoon"))
		first := cars[3].grant(0)
		testutil.OK(t, cars[3].join("platoon"))
		if !bytes.Equal(first, cars[3].grant(0)) || cars[3].membership().Founder {
			t.Error("joining twice changed the grant")
		}
		testutil.WantErr(t, cars[3].dissolve(), uplink.ErrNotFounder)
		seat := cars[3].membership().Seat
		testutil.WantErr(t, testutil.Err(cars[4].ClusterGrant(s.ctx, seat, 0)), uplink.ErrNotMember)
		testutil.WantErr(t, cars[4].LeaveCluster(s.ctx, seat), uplink.ErrNotMember)
		testutil.WantErr(t, cars[4].LeaveCluster(s.ctx, "\x00\xff"), uplink.ErrNotMember)

		t.Log("a leave and a revocation each bring a new deal, but not a longer life")
		ends := s.onlyCluster().Ends
		testutil.OK(t, cars[3].LeaveCluster(s.ctx, seat))
		testutil.OK(t, cars[3].LeaveCluster(s.ctx, seat))
		for deal := range uint32(2) {
			testutil.WantErr(t, testutil.Err(cars[3].ClusterGrant(s.ctx, seat, deal)), uplink.ErrNotMember)
		}
		cars[0].grant(1)
		testutil.Must(s.Revoke(s.ctx, "car2", ""))
		cars[0].grant(2)
		if c := s.onlyCluster(); c.Deal != 2 || c.Votes != 1 || c.State != "running" || !c.Ends.Equal(ends) || !slices.Equal(c.Members, []string{"car0", "car1"}) {
			t.Fatalf("%+v", c)
		}

		t.Log("a founder counts once, however it goes")
		testutil.OK(t, cars[1].dissolve())
		testutil.OK(t, cars[1].dissolve())
		testutil.OK(t, cars[1].leave())
		if m := cars[0].membership(); m.Votes != 2 || m.Dissolved {
			t.Fatalf("%+v", m)
		}
		before := time.Now()
		testutil.OK(t, cars[0].dissolve())
		if m := cars[0].membership(); !m.Dissolved || m.Ends.Before(before.Add(noticeTime)) || !m.Ends.Before(ends) {
			t.Fatalf("%+v", m)
		}
		testutil.WantErr(t, cars[4].join("platoon"), uplink.ErrClusterEnded)

		var log []string
		for e, err := range s.Audit(s.ctx, "", time.Time{}) {
			if testutil.WantErr(t, err, nil); e.Action == store.ClusterChanged {
				what, _, _ := strings.Cut(e.Detail, " from ")
				log = append(log, e.Name+" "+strings.TrimPrefix(what, "platoon: "))
			}
		}
		want := []string{
			"car0 asked to form it", "car1 asked to form it", "car2 formed it, as its last founder", "car3 joined", "car3 left; deal 1",
			"car2 was revoked; deal 2", "car1 voted to dissolve", "car1 left; deal 3", "car0 voted to dissolve; dissolved",
		}
		if !slices.Equal(log, want) {
			t.Errorf("the audit log has %q", log)
		}
	})
}

func TestCfmMustBeTheCallersOwnAndFresh(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		cars := s.riders(2)
		cfm := cars[0].cfm(uplink.PathClusterForm, platoon)
		testutil.WantErr(t, cars[1].EnterCluster(s.ctx, uplink.PathClusterForm, cfm), uplink.ErrBadCfm)
		testutil.WantErr(t, cars[0].EnterCluster(s.ctx, uplink.PathClusterJoin, cfm), uplink.ErrBadRequest)
		testutil.WantErr(t, cars[0].EnterCluster(s.ctx, uplink.PathClusterForm, bytes.Replace(cfm, []byte("platoon"), []byte("plateau"), 1)), uplink.ErrBadCfm)
		testutil.WantErr(t, cars[0].EnterCluster(s.ctx, uplink.PathClusterForm, []byte("platoon")), uplink.ErrBadRequest)
		time.Sleep(2 * maxCfmAge)
		testutil.WantErr(t, cars[0].EnterCluster(s.ctx, uplink.PathClusterForm, cfm), uplink.ErrBadCfm)
		if list := testutil.Must(cars[1].Clusters(s.ctx)); len(list) != 0 {
			t.Errorf("%+v", list)
		}
	})
}

func TestClusterRefusals(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		cars := s.riders(5)
		private := uplink.ClusterRequest{Name: "private", Invitation: "sesame", ClusterTerms: uplink.ClusterTerms{Steps: 6, MaxMembers: 4}}
		join := func(r rider, invitation string) error {
			return r.ask(uplink.PathClusterJoin, uplink.ClusterRequest{Name: "private", Invitation: invitation})
		}
		testutil.WantErr(t, join(cars[3], "sesame"), uplink.ErrClusterUnknown)
		testutil.WantErr(t, cars[0].ask(uplink.PathClusterForm, uplink.ClusterRequest{Name: "x", ClusterTerms: uplink.ClusterTerms{Threshold: 1}}), uplink.ErrBadRequest)
		found(t, private, cars[0])
		testutil.WantErr(t, join(cars[3], "sesame"), uplink.ErrClusterForming)
		testutil.WantErr(t, cars[0].dissolve(), uplink.ErrClusterForming)
		testutil.WantErr(t, cars[1].form("private"), uplink.ErrWrongInvitation)
		other := private
		other.Steps = 7
		testutil.WantErr(t, cars[1].ask(uplink.PathClusterForm, other), uplink.ErrClusterTerms)
		found(t, private, cars[1], cars[2])
		testutil.WantErr(t, join(cars[3], ""), uplink.ErrWrongInvitation)
		testutil.WantErr(t, join(cars[3], "Sesame"), uplink.ErrWrongInvitation)
		testutil.OK(t, join(cars[3], "sesame\r\n"))
		testutil.WantErr(t, join(cars[4], "sesame"), uplink.ErrClusterFull)
		time.Sleep(6 * s.params.Step)
		testutil.WantErr(t, join(cars[4], "sesame"), uplink.ErrClusterEnded)

		t.Log("the name is free again; whoever expects an invitation is not put in an open cluster")
		testutil.OK(t, cars[0].form("private"))
		testutil.WantErr(t, cars[1].ask(uplink.PathClusterForm, private), uplink.ErrWrongInvitation)
		if items := testutil.Must(cars[0].Memberships(s.ctx, "", 0)).Items; len(items) != 1 || items[0].Formed {
			t.Errorf("%+v", items)
		}
		time.Sleep(formingTime)
		testutil.WantErr(t, cars[1].join("private"), uplink.ErrClusterEnded)
		testutil.OK(t, s.store.Update(s.ctx, func(tx *store.Tx) error { return tx.Clusters().ExpireClusters(s.ctx, time.Now().Add(time.Second), 100) }))
		testutil.WantErr(t, testutil.Err(s.store.Clusters().ClusterByName(s.ctx, "private")), store.ErrNotFound)
	})
}

func TestClusterLimits(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		cars := s.riders(5)
		for i := range uplink.MaxMemberships {
			testutil.OK(t, cars[4].form(fmt.Sprint("c", i)))
		}
		testutil.WantErr(t, cars[4].form("another"), uplink.ErrClusterLimit)
		testutil.WantErr(t, cars[4].join("another"), uplink.ErrClusterUnknown)
		testutil.OK(t, cars[4].leave())
		if list := testutil.Must(cars[0].Clusters(s.ctx)); len(list) != uplink.MaxMemberships-1 {
			t.Errorf("a cluster that its only founder left is still listed: %+v", list)
		}

		found(t, platoon, cars[:3]...)
		for range maxStays {
			testutil.OK(t, cars[3].join("platoon"))
			testutil.OK(t, cars[3].leave())
		}
		testutil.WantErr(t, cars[3].join("platoon"), uplink.ErrClusterLimit)
		if deals := cars[0].membership().Deals; !slices.Equal(deals, []uint32{0, maxStays}) {
			t.Errorf("deals that never begin are served: %v", deals)
		}

		for range cfmBurst/cfmInterval - maxStays - 1 {
			testutil.WantErr(t, cars[3].join("guess"), uplink.ErrClusterUnknown)
		}
		testutil.WantErr(t, cars[3].join("guess"), uplink.ErrRateLimited)
	})
}

func TestLeaverCannotRaceForTheNextDeal(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		s.configure(func(c *Config) { c.VehicleRate = 10_000 })
		cars := s.riders(4)
		found(t, platoon, cars[:3]...)
		for deal := uint32(1); deal < maxStays; deal++ {
			testutil.OK(t, cars[3].join("platoon"))
			seat := cars[3].membership().Seat
			var racers sync.WaitGroup
			for range 3 {
				racers.Go(func() {
					for range 10 {
						if testutil.Err(cars[3].ClusterGrant(s.ctx, seat, deal)) == nil {
							t.Error("the leaver got the deal that shuts it out")
						}
					}
				})
			}
			testutil.OK(t, cars[3].LeaveCluster(s.ctx, seat))
			racers.Wait()
		}
	})
}

func TestClusterFormsAcrossReplicas(t *testing.T) {
	onBothStores(t, func(t *testing.T, a *site) {
		b := openSite(t, a.dir)
		cars := a.riders(3)
		var viaB []rider
		for _, r := range cars {
			viaB = append(viaB, rider{b.connect(r.key), r.keys})
		}
		found(t, platoon, cars[0])
		version := testutil.Must(cars[0].Memberships(a.ctx, "", 0)).Version
		found(t, platoon, viaB[1], viaB[2])
		if !testutil.Must(cars[0].Memberships(a.ctx, version, uplink.MaxWait)).Items[0].Formed || !bytes.Equal(cars[0].grant(0), viaB[0].grant(0)) {
			t.Fatal("the replicas disagree")
		}

		version = testutil.Must(cars[0].Memberships(a.ctx, "", 0)).Version
		woken := make(chan uplink.Memberships)
		go func() { woken <- testutil.Must(cars[0].Memberships(a.ctx, version, uplink.MaxWait)) }()
		testutil.OK(t, viaB[2].leave())
		if m := (<-woken).Items[0]; !slices.Contains(m.Deals, 1) || !bytes.Equal(cars[0].grant(1), viaB[0].grant(1)) {
			t.Errorf("%+v", m)
		}
	})
}

func TestRestoreDissolvesClusters(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		cars := s.riders(3)
		found(t, platoon, cars...)
		file, dir := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "restored")
		testutil.OK(t, s.Backup(s.ctx, file, func(int) {}))
		testutil.Must(Restore(s.ctx, dir, Restoration{Backup: file, Progress: func(int) {}}))
		restored := openSite(t, dir)
		if m := (rider{restored.connect(cars[0].key), nil}).membership(); !m.Dissolved || len(m.Deals) != 0 || restored.onlyCluster().State != "dissolved" {
			t.Errorf("%+v", m)
		}
	})
}

// The limits that docs/clusters.md states.
const (
	noticeTime, formingTime, maxStays = 2 * time.Second, 10 * time.Minute, 8
	maxCfmAge, cfmInterval, cfmBurst  = 2 * time.Minute, 6 * time.Second, 2 * time.Minute
)
