package sim

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/blake2b"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/cluster"
)

func TestANonMemberLearnsNothingOfACluster(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		outsider := r.add()
		in := r.listen(outsider, client.Filter{Unverified: true})
		var members []*Vehicle
		aired := r.record(func() {
			members = r.found(5, client.ClusterTerms{Steps: 20})
			for range 10 {
				r.nextStep()
				r.converse(members...)
			}
			r.pass(r.Params.Step * 9 / 10) // the next token is agreed, so no frame is still in flight
		})
		frames := r.clusterFrames(aired)
		if s := r.status(outsider); s.Delivered > 0 || len(in.payloads()) > 0 || int(s.Control) != len(frames) || len(frames) < 100 {
			r.t.Fatalf("of %d frames, the outsider verified %d and read %d", len(frames), s.Control, s.Delivered)
		}

		// A member's file holds the cluster's id, its coordinate and all its keys.
		seen := map[[8]byte]bool{}
		for _, f := range frames {
			for i := range len(f.body) - 7 {
				run := [8]byte(f.body[i:])
				if seen[run] || bytes.Contains(f.WSM, []byte("secret")) || bytes.Contains(f.WSM, []byte(platoon)) {
					r.t.Fatalf("a frame repeats another, or shows its text: %x", f.body)
				}
				seen[run] = true
			}
		}
		for _, v := range members {
			held := r.open(v).membership
			for i := range len(held) - 7 {
				if seen[[8]byte(held[i:])] {
					r.t.Fatalf("byte %d of %s's membership is on the air", i, v.Name)
				}
			}
			if len(held) == 0 {
				r.t.Fatal("no membership is stored")
			}
		}
	})
}

func TestAFormerMemberReadsNothingNew(t *testing.T) {
	for _, how := range []string{"leaves", "is revoked"} {
		t.Run(how, func(t *testing.T) {
			simulate(t, revocableClusterConfig(), func(r rig) {
				var former openedUnit
				aired := r.record(func() {
					members := r.found(5, client.ClusterTerms{Steps: 20})
					rest, uncovered, goer := members[:3], members[3], members[4]
					r.nextStep()
					r.ok(r.whisper(rest[0], "before"))
					former = r.open(goer)
					uncovered.SetCoverage(false)
					in := r.listen(goer, client.Filter{})
					var err error
					if how == "leaves" {
						_, err = goer.App.LeaveCluster(r.t.Context(), platoon)
					} else {
						_, err = r.Authority.Revoke(r.t.Context(), goer.Name, "")
					}
					r.ok(err)
					r.pass(time.Second)
					if states, _ := news(in); !slices.Equal(states, []string{"left false"}) || len(r.clusterFiles(goer)) > 0 {
						r.t.Errorf("its application was told %q, and its keys are in %q", states, r.clusterFiles(goer))
					}
					from := r.membership(uncovered).DealEnds
					if from.IsZero() || time.Until(from) > r.Params.Step+2*time.Second {
						r.t.Fatalf("the member out of coverage has heard of a new deal at %v", from)
					}

					r.pass(time.Until(from))
					for range 5 {
						r.converse(rest...)
						r.waiting(client.AwaitsAuthority, uncovered)
						r.nextStep()
					}
					r.ok(uncovered.Stop())
					r.ok(uncovered.Start())
					r.waiting(client.AwaitsAuthority, uncovered)
					uncovered.SetCoverage(true)
					r.pass(5 * time.Second)
					r.converse(members[:4]...)
				})
				if got := former.read(aired); !slices.Equal(got, []string{"before"}) {
					r.t.Errorf("with all that it held, it reads %q", got)
				}
			})
		})
	}
}

// revocableClusterConfig has an authority that looks for revocations as often as a real one.
func revocableClusterConfig() Config {
	config := clusterConfig()
	config.PollInterval = 500 * time.Millisecond
	return config
}

func TestAMemberThatCannotFetchTheNewDealStopsUsingTheOld(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(5, client.ClusterTerms{Steps: 20})
		r.cutOff(members[:3]...) // from any relayed notice
		for _, v := range members[:3] {
			v.SetCoverage(false)
		}
		_, err := members[4].App.LeaveCluster(r.t.Context(), platoon)
		r.ok(err)
		r.pass(2 * r.Params.Step)
		r.converse(members[:3]...)

		// At the edge of coverage, a connection lasts for the list of memberships but not for a grant.
		edge := members[0]
		r.Air.SetLoss(1)
		r.ok(edge.Stop())
		daemon, _ := r.runAtTheEdge(edge, 5*time.Second)
		if m := daemon.Memberships()[0]; m.WaitsFor != client.AwaitsAuthority || m.Deal != 0 {
			r.t.Errorf("got %+v", m)
		}
	})
}

func TestALeaveOutOfCoverageReachesTheAuthorityLater(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members := r.found(4, client.ClusterTerms{})
		leaver := members[3]
		leaver.SetCoverage(false)
		m, err := leaver.App.LeaveCluster(r.t.Context(), platoon)
		r.ok(err)
		if m.State != client.ClusterLeft || !strings.Contains(m.Problem, "will tell the authority") || len(r.clusterFiles(leaver)) > 0 {
			r.t.Fatalf("got %+v", m)
		}
		r.refused(r.whisper(leaver, "x"), client.NotFound)
		r.ok(leaver.Stop())
		leaver.SetCoverage(true)
		r.ok(leaver.Start())
		r.pass(2 * r.Params.Step)
		if m := r.membership(members[0]); m.Members != 3 || m.Deal != 1 || len(r.status(leaver).Clusters) > 0 {
			r.t.Errorf("got %+v", m)
		}
		r.join(leaver)
		r.pass(time.Second)
		r.converse(members...)
	})
}

// The unit cannot know whether the other founders came, and so when the cluster ends.
func TestAFoundersLeaveOutlastsTheWaitForTheOthers(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		leaver := r.add()
		for _, v := range []*Vehicle{leaver, r.add(), r.add()} {
			_, err := v.App.FormCluster(r.t.Context(), client.ClusterRequest{Name: platoon})
			r.ok(err)
			leaver.SetCoverage(false)
		}
		_, err := leaver.App.LeaveCluster(r.t.Context(), platoon)
		r.ok(err)
		r.Air.SetLoss(1)
		r.pass(26 * time.Minute)
		leaver.SetCoverage(true)
		r.pass(time.Minute)
		if own, m := r.status(leaver).Clusters, r.membership(r.Vehicles[1]); len(own) > 0 || m.Members != 2 {
			r.t.Errorf("the leaver is in %+v, and the others count %d members", own, m.Members)
		}
	})
}

func TestALateJoinerReadsNothingOldAndGetsOneShare(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		joiner := r.add()
		aired := r.record(func() {
			members := r.found(3, client.ClusterTerms{Steps: 20})
			r.ok(r.whisper(members[0], "an earlier step"))
			r.nextStep()
			r.pass(time.Second)
			r.ok(r.whisper(members[0], "the moment before"))
			r.join(joiner)
			r.pass(time.Second)
			r.ok(r.whisper(members[0], "after"))
		})
		first := r.open(joiner)
		if got := first.read(aired); !slices.Equal(got, []string{"after"}) {
			r.t.Errorf("it reads %q", got)
		}

		r.ok(joiner.Stop())
		r.damage(r.clusterFiles(joiner)[0])
		r.pass(3 * r.Params.Step)
		r.ok(joiner.Start())
		r.join(joiner)
		if !bytes.Equal(r.open(joiner).membership, first.membership) {
			r.t.Error("joining again gave other keys")
		}
	})
}

// wrongPoint makes an offer of a random point for a step, following docs/protocol.md
// and none of package cluster. The membership must be a founder's, with one deal.
func wrongPoint(membership []byte, stamp cluster.Stamp, ahead uint64) []byte {
	derive := func(key []byte, label string, parts ...[]byte) []byte {
		h, _ := blake2b.New256(key)
		h.Write(slices.Concat(append([][]byte{[]byte("obud cluster 1 " + label + "\x00")}, parts...)...))
		return h.Sum(nil)
	}
	grant := membership[2:]
	first, ticks := binary.BigEndian.Uint64(grant[19:]), uint64(binary.BigEndian.Uint32(grant[27:]))
	key, step := grant[115:147], stamp.Tick/ticks
	if step > first {
		key = grant[147:179]
		for range step - first - 1 {
			key = derive(key, "next step")
		}
		key = derive(key, "first tick")
	}
	for range stamp.Tick % ticks {
		key = derive(key, "next tick")
	}
	const offer = 4
	stamped := append(binary.BigEndian.AppendUint64(nil, stamp.Tick), stamp.Nonce[:]...)
	selector := derive(key, "selector", stamped)[:4]
	selector[3] ^= offer
	plaintext := append(binary.BigEndian.AppendUint64(nil, step+ahead), make([]byte, 96)...)
	rand.Read(plaintext[8 : 8+16+31])
	aead, _ := chacha20poly1305.New(derive(key, "body", make([]byte, 32), stamped))
	return aead.Seal(slices.Clone(selector), make([]byte, aead.NonceSize()), plaintext, selector)
}

func TestAMemberThatSendsWrongPointsChangesNothing(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		members, joiner := r.found(4, client.ClusterTerms{Steps: 20}), r.add()
		liar, honest := r.open(members[0]), members[1:]
		r.ok(members[0].Stop())
		var lies uint64
		flood := func(d time.Duration) {
			for end := time.Now().Add(d); time.Now().Before(end); r.pass(50 * time.Millisecond) {
				liar.air(func(s cluster.Stamp) []byte { return wrongPoint(liar.membership, s, lies%2) })
				lies++
			}
		}
		for range 3 {
			flood(r.Params.Step)
			r.converse(honest...)
		}
		r.join(joiner)
		flood(time.Second)
		r.converse(append(honest, joiner)...)
		// A member that has enough right points for a step checks no more.
		if m := r.membership(honest[0]); m.Invalid < lies/2 || m.Unreadable > 0 {
			r.t.Errorf("after %d wrong points: %+v", lies, m.ClusterTraffic)
		}
	})
}

func TestReplayedHandshakesGiveNothing(t *testing.T) {
	simulate(t, clusterConfig(), func(r rig) {
		outsider := r.open(r.add())
		members, joiner := r.found(3, client.ClusterTerms{Steps: 20}), r.add()
		r.nextStep()
		// The next token is agreed, so the members are quiet until the step ends. That
		// leaves time for the join's 200 ms, the handshake and one replay.
		r.pass(8500 * time.Millisecond)
		handshake := r.clusterFrames(r.record(func() { r.join(joiner); r.pass(700 * time.Millisecond) }))
		r.holding(joiner)
		replay := func() {
			for _, f := range handshake {
				r.inject(f.WSM)
				outsider.air(func(cluster.Stamp) []byte { return f.body })
			}
			r.pass(250 * time.Millisecond)
		}

		r.t.Log("as they were or sealed anew, they draw no answer")
		r.cutOff(joiner)
		if aired := r.record(replay); len(handshake) < 3 || slices.ContainsFunc(r.clusterFrames(aired), func(f clusterFrame) bool {
			return slices.ContainsFunc(members, func(v *Vehicle) bool { return v.Radio == f.From })
		}) {
			r.t.Errorf("a member answered one of %d replayed frames", len(handshake))
		}

		r.t.Log("and they give no token to a member that has lost it")
		r.ok(joiner.Stop())
		r.ok(joiner.Start())
		r.cutOff(members...)
		for range 3 {
			replay()
			r.waiting(client.AwaitsMembers, joiner)
			r.nextStep()
		}
	})
}
