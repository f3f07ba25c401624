package sim

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

func TestFoundersRunAClusterAloneAndThenOthersJoin(t *testing.T) {
	for _, profile := range pseudonym.Profiles() {
		config := clusterConfig()
		config.Params.Profile, config.Params.Period = profile, time.Minute
		t.Run(profile.String(), func(t *testing.T) {
			simulate(t, config, func(r rig) {
				founders := []*Vehicle{r.add(), r.add(), r.add()}
				for i, v := range founders {
					r.waiting(client.AwaitsFounders, founders[:i]...)
					_, err := v.App.FormCluster(r.t.Context(), client.ClusterRequest{Name: platoon})
					r.ok(err)
				}
				r.pass(time.Second)
				for range 10 {
					r.nextStep()
					r.converse(founders...)
				}
				a, b := r.join(r.add()), r.join(r.add())
				r.pass(time.Second)
				r.converse(r.Vehicles...)

				all, own := r.listen(a, client.Filter{}), r.listen(a, client.Filter{Cluster: "Platoon", PSIDs: []uint32{bsm}})
				r.send(b, "to all")
				r.pass(flightTime)
				r.ok(r.whisper(b, "to us"))
				r.pass(flightTime)
				if got := all.take(client.MessageEvent); len(got) != 2 || got[0].Cluster != "" || got[1].Cluster != platoon || got[1].PSID != bsm || !got[1].Verified {
					r.t.Errorf("got %+v", got)
				}
				if got := own.payloads(); !slices.Equal(got, []string{"to us"}) {
					r.t.Errorf("the cluster's listener got %q", got)
				}
				if m, s := r.membership(founders[0]), r.status(a); m.Members != 5 || !m.Founder || s.Received != s.Delivered+s.Control {
					r.t.Errorf("got %+v and %+v", m, s)
				}
			})
		})
	}
}

func TestAClusterRunsThroughLossWithNoAuthority(t *testing.T) {
	config := clusterConfig()
	config.Params.Window = 2 * time.Hour
	simulate(t, config, func(r rig) {
		members := r.found(8, client.ClusterTerms{})
		r.ok(r.StopAuthority())
		r.Air.SetLoss(0.2)
		for i, v := range members {
			v.Drift(time.Duration(i) * time.Second / 7)
		}
		rng := rand.New(rand.NewPCG(2, 2))
		var tried, sent, read, unread uint64
		for end := time.Now().Add(300 * r.Params.Step); time.Now().Before(end); tried++ {
			r.pass(time.Duration(rng.Int64N(int64(r.Params.Step / 2))))
			if r.whisper(members[rng.IntN(len(members))], "hello") == nil {
				sent++
			}
		}
		for _, v := range members {
			m := r.membership(v)
			read, unread = read+m.Delivered, unread+m.Unreadable+m.Invalid+m.Superseded
		}
		r.t.Logf("%d of %d messages were sent; %d of the %d that reached a member decrypted", sent, tried, read, read+unread)
		// The last condition catches frames that are lost without being counted: 80% should reach each of 7.
		if 100*sent < 99*tried || 100*read < 99*(read+unread) || 100*read < 77*7*sent {
			r.t.Error("too few")
		}
	})
}

func TestAnyOneMemberCanVanish(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(4, client.ClusterTerms{})
		r.ok(r.StopAuthority())
		for i, gone := range members {
			r.cutOff(gone)
			for range 3 {
				r.nextStep()
				r.converse(slices.Delete(slices.Clone(members), i, i+1)...)
			}
			r.waiting(client.AwaitsMembers, gone)
		}
	})
}

func TestAJoinerNeedsEnoughMembersInRange(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members, joiner := r.found(4, client.ClusterTerms{}), r.add()
		inRange := func(near ...*Vehicle) {
			r.Air.SetReach(func(from, to *loopback.Radio) bool {
				return from != joiner.Radio && to != joiner.Radio ||
					slices.ContainsFunc(near, func(v *Vehicle) bool { return v.Radio == from || v.Radio == to })
			})
		}
		inRange(members[0])
		r.join(joiner)
		for range 30 {
			r.pass(time.Second)
			r.waiting(client.AwaitsMembers, joiner)
		}
		inRange(members[0], members[1])
		r.pass(time.Second)
		r.converse(joiner, members[0], members[1])
	})
}

func TestMembersWhoWereApartHaveTheTokenOnMeeting(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(3, client.ClusterTerms{})
		r.ok(r.StopAuthority())
		for _, extra := range []time.Duration{0, 2500 * time.Millisecond, 9500 * time.Millisecond} {
			r.Air.SetLoss(1)
			r.nextStep()
			r.pass(10*r.Params.Step + extra)
			r.waiting(client.AwaitsMembers, members...)
			r.Air.SetLoss(0)
			r.pass(time.Second)
			r.converse(members...)
		}
	})
}

func TestMembershipSurvivesRestarts(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(3, client.ClusterTerms{})
		r.ok(r.StopAuthority())
		for _, v := range members {
			r.ok(v.Stop())
		}
		r.pass(time.Minute)
		for _, v := range members {
			r.ok(v.Start())
		}
		r.pass(time.Second)
		r.converse(members...)

		r.t.Log("after a reboot with no source of time, status says so")
		r.ok(members[0].Reboot())
		if m := r.membership(members[0]); m.WaitsFor != client.AwaitsClock {
			r.t.Errorf("got %+v", m)
		}

		r.t.Log("the restarted authority admits to the same cluster, and gives damaged keys again")
		r.ok(r.StartAuthority(r.t.Context()))
		r.ok(members[1].Stop())
		r.damage(r.clusterFiles(members[1])[0])
		r.ok(members[1].Start())
		r.join(r.add())
		r.pass(time.Minute)
		r.converse(r.Vehicles...)
	})
}

func TestKeysThatOneStartCannotReadAreKeptForTheNext(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(3, client.ClusterTerms{})
		r.ok(r.StopAuthority())
		v := members[0]
		r.ok(v.Stop())

		// The file is a link to a directory for one run: an error that even root gets, and no damage.
		note, target := r.clusterFiles(v)[0], filepath.Join(r.t.TempDir(), "keys")
		keys, err := os.ReadFile(note)
		r.ok(errors.Join(err, os.Remove(note), os.Mkdir(target, 0o700), os.Symlink(target, note)))
		r.ok(v.Start())
		r.pass(time.Second)
		if m := r.membership(v); m.WaitsFor != client.AwaitsAuthority {
			r.t.Errorf("got %+v", m)
		}
		r.ok(v.Stop())

		r.ok(errors.Join(os.Remove(target), os.WriteFile(target, keys, 0o600), v.Start()))
		r.pass(time.Second)
		r.converse(members...)
	})
}

func TestApplicationsAreToldWhenANewEnrolmentEndsAMembership(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		v := r.found(3, client.ClusterTerms{})[0]
		in := r.listen(v, client.Filter{})
		ticket, err := r.Authority.AddVehicle(r.t.Context(), "other")
		r.ok(err)
		_, err = v.Daemon.Enroll(r.t.Context(), client.EnrollRequest{Token: ticket.Token.Encode(), Replace: true}, nil)
		r.ok(err)
		if states, _ := news(in); !slices.Equal(states, []string{"left false"}) || len(r.clusterFiles(v)) > 0 {
			r.t.Errorf("the application was told %q, and keys are in %q", states, r.clusterFiles(v))
		}
		r.pass(time.Second)
		if m := r.membership(r.Vehicles[1]); m.Members != 2 {
			r.t.Errorf("the cluster has %d members, so the old enrolment keeps its seat", m.Members)
		}

		r.t.Log("repeating an enrolment ends none")
		r.join(v)
		r.ok(v.Enroll(r.t.Context(), ticket))
		r.pass(2 * r.Params.Step)
		if states, _ := news(in); slices.Contains(states, "left false") {
			r.t.Errorf("the application was told %q", states)
		}
		r.converse(r.Vehicles...)
	})
}

// news returns the cluster events in an inbox, each as its state and whether it is ending.
func news(in *inbox) (states []string, events []client.Event) {
	events = in.take(client.ClusterEvent)
	for _, e := range events {
		states = append(states, fmt.Sprint(e.Membership.State, " ", e.Membership.Ending))
	}
	return states, events
}

func TestAClusterEndsAfterItsStepsWithWarning(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members, late := r.found(3, client.ClusterTerms{Steps: 30}), r.add()
		in, ends := r.listen(members[0], client.Filter{}), r.membership(members[0]).Ends
		if want := start.Truncate(r.Params.Step).Add(30 * r.Params.Step); !ends.Equal(want) {
			r.t.Fatalf("it ends at %v, want %v", ends, want)
		}
		members[0].SetCoverage(false)
		r.pass(time.Until(ends) - time.Second)
		r.converse(members...)
		r.pass(2 * time.Second)
		states, events := news(in)
		if !slices.Equal(states, []string{"ready true", "ended false"}) || ends.Sub(events[0].Time) < 59*time.Second || !events[1].Time.Equal(ends) {
			r.t.Fatalf("the application was told %q: %+v", states, events)
		}
		r.refused(r.whisper(members[0], "x"), client.Conflict, "has run its 30 steps")
		_, err := late.App.JoinCluster(r.t.Context(), client.ClusterRequest{Name: platoon})
		r.refused(err, client.Conflict, "ended at")

		if aired := r.record(func() { r.pass(20 * time.Minute) }); len(aired) > 0 {
			r.t.Errorf("%d frames were sent after the end", len(aired))
		}
		for _, v := range members {
			if left, files := r.status(v).Clusters, r.clusterFiles(v); len(left)+len(files) > 0 {
				r.t.Errorf("%s still has %+v and %q", v.Name, left, files)
			}
		}
	})
}

func TestFoundersDissolveACluster(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(5, client.ClusterTerms{})
		ctx, uncovered := r.t.Context(), members[4]
		_, err := uncovered.App.DissolveCluster(ctx, platoon)
		r.refused(err, client.Forbidden, "only the founders")
		_, err = members[0].App.LeaveCluster(ctx, platoon)
		r.ok(err)
		m, err := members[1].App.DissolveCluster(ctx, platoon)
		r.ok(err)
		if m.Votes != 2 || m.Ending {
			r.t.Fatalf("got %+v", m)
		}
		r.pass(3 * r.Params.Step)
		r.converse(members[1:]...)

		uncovered.SetCoverage(false)
		inboxes := []*inbox{r.listen(members[3], client.Filter{}), r.listen(uncovered, client.Filter{})}
		m, err = members[2].App.DissolveCluster(ctx, platoon)
		r.ok(err)
		r.pass(time.Second)
		r.converse(members[1:]...)
		r.pass(2 * r.Params.Step)
		for _, in := range inboxes {
			states, events := news(in)
			if !slices.Equal(states, []string{"ready true", "ended false"}) || !events[0].Membership.Ends.Equal(m.Ends) || !events[1].Time.Equal(m.Ends) {
				r.t.Fatalf("the application was told %q: %+v", states, events)
			}
		}
		r.refused(r.whisper(uncovered, "x"), client.Conflict, "dissolved")
	})
}

func TestBadClusterRequestsGetClearErrors(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		ctx, v := r.t.Context(), r.add()
		join := func(name, invitation string) error {
			_, err := v.App.JoinCluster(ctx, client.ClusterRequest{Name: name, Invitation: invitation})
			return err
		}
		r.refused(join(platoon, ""), client.NotFound, `no cluster named "platoon"`)
		r.refused(join("a b", ""), client.BadRequest, "not a cluster name")
		r.refused(r.whisper(v, "x"), client.NotFound, "not in a cluster named")
		for i := range 3 {
			_, err := r.add().App.FormCluster(ctx, client.ClusterRequest{Name: platoon, Invitation: "sesame", ClusterTerms: client.ClusterTerms{MaxMembers: 3}})
			r.ok(err)
			if i == 0 {
				r.refused(join(platoon, "sesame"), client.Conflict, "1 of its 3 founders")
			}
		}
		r.refused(join(platoon, ""), client.Forbidden, "needs an invitation code")
		r.refused(join(platoon, "barley"), client.Forbidden, "invitation code", "wrong")
		r.refused(join(platoon, "sesame"), client.Conflict, "is full", "3 members")
		if s := r.status(v).Authority; !s.Connected {
			r.t.Errorf("a refusal counts as a lost connection: %+v", s)
		}
		all, err := v.App.Clusters(ctx)
		r.ok(err)
		if len(all) != 1 || !all[0].Invitation || all[0].Members != 3 {
			r.t.Errorf("got %+v", all)
		}
		v.SetCoverage(false)
		r.refused(join(platoon, "sesame"), client.NotReady, "cannot reach the authority")

		r.pass(time.Second)
		from, to := r.Vehicles[1], r.listen(r.Vehicles[2], client.Filter{})
		largest := string(make([]byte, r.membership(from).MaxPayload))
		r.refused(r.whisper(from, largest+"x"), client.TooLarge, fmt.Sprint("is ", len(largest)))
		r.ok(r.whisper(from, largest))
		r.ok(r.whisper(from, ""))
		r.pass(flightTime)
		if got := to.payloads(); !slices.Equal(got, []string{largest, ""}) {
			r.t.Errorf("%d messages arrived", len(got))
		}
	})
}

func TestAUnitIsInSeveralClusters(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		hub := r.add()
		in, names := r.listen(hub, client.Filter{}), []string{"a", "b", "c", "d"}
		form := func(v *Vehicle, name string) error {
			_, err := v.App.FormCluster(r.t.Context(), client.ClusterRequest{Name: name, ClusterTerms: client.ClusterTerms{Founders: 2, Steps: 20}})
			return err
		}
		for _, name := range names {
			r.ok(form(hub, name))
			r.ok(form(r.add(), name))
		}
		r.refused(form(hub, "e"), client.Conflict, "4 clusters")
		r.pass(3 * r.Params.Step)
		for i, v := range r.Vehicles[1:] {
			_, err := v.App.Send(r.t.Context(), client.Outgoing{Cluster: names[i], PSID: bsm})
			r.ok(err)
			r.pass(flightTime)
			if got := in.take(client.MessageEvent); len(got) != 1 || got[0].Cluster != names[i] {
				r.t.Errorf("from %s: %+v", names[i], got)
			}
		}
		for _, v := range r.Vehicles[1:] {
			if n := r.status(v).Delivered; n > 0 {
				r.t.Errorf("%s read %d messages of other clusters", v.Name, n)
			}
		}
	})
}

func TestTokenTrafficAtFiveAndFiftyMembers(t *testing.T) {
	const steps = 20
	perStep := map[float64][]float64{}
	for _, members := range []int{5, 50} {
		config := clusterConfig()
		config.Params.Window = 15 * time.Minute
		simulate(t, config, func(r rig) {
			all := r.found(members, client.ClusterTerms{Steps: 2*steps + 5})
			r.nextStep()
			for _, loss := range []float64{0, 0.2} {
				r.Air.SetLoss(loss)
				aired := r.record(func() { r.pass(steps * r.Params.Step) })
				r.holding(all...)
				perStep[loss] = append(perStep[loss], float64(len(aired))/steps)
				r.t.Logf("%d members, %.0f%% loss: %.1f frames of %d bytes a step", members, 100*loss, float64(len(aired))/steps, len(aired[0].WSM))
			}
		})
	}
	for loss, frames := range perStep {
		if frames[1] > 3*frames[0] {
			t.Errorf("at loss %v: %v", loss, frames)
		}
	}
}
