package sim

import (
	"bytes"
	"crypto/rand"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

const (
	platoon       = "platoon"
	clusterPrefix = "ob\x02" // of a cluster frame's payload
	flightTime    = 2 * time.Millisecond
)

// clusterConfig is a fleet whose frames take a moment to arrive, since a member's
// back-off before it answers depends on that.
func clusterConfig() Config {
	return Config{Params: shortWindow(pseudonym.Guarded), Medium: loopback.Config{Seed: 4, Delay: flightTime}}
}

// found adds three founders and then others, and waits until all hold the token.
func (r rig) found(members int, terms client.ClusterTerms) (all []*Vehicle) {
	r.t.Helper()
	for range members {
		all = append(all, r.add())
	}
	for _, v := range all {
		_, err := v.App.FormCluster(r.t.Context(), client.ClusterRequest{Name: platoon, ClusterTerms: terms})
		r.ok(err)
	}
	r.pass(time.Second)
	r.holding(all...)
	return all
}

func (r rig) join(v *Vehicle) *Vehicle {
	r.t.Helper()
	_, err := v.App.JoinCluster(r.t.Context(), client.ClusterRequest{Name: platoon})
	r.ok(err)
	return v
}

func (r rig) membership(v *Vehicle) client.Membership {
	r.t.Helper()
	for _, m := range r.status(v).Clusters {
		if m.Name == platoon {
			return m
		}
	}
	r.t.Fatalf("%s is not in the cluster", v.Name)
	panic("unreachable")
}

func (r rig) holding(vehicles ...*Vehicle) {
	r.t.Helper()
	for _, v := range vehicles {
		if m := r.membership(v); m.State != client.ClusterReady {
			r.t.Fatalf("%s has no token: %s", v.Name, m.Problem)
		}
	}
}

// waiting requires that the vehicles wait for something, and refuse to send with the reason.
func (r rig) waiting(what client.Awaited, vehicles ...*Vehicle) {
	r.t.Helper()
	for _, v := range vehicles {
		m := r.membership(v)
		if m.State != client.ClusterWaiting || m.WaitsFor != what || m.Problem == "" {
			r.t.Fatalf("%s should wait for %s: %+v", v.Name, what, m)
		}
		r.refused(r.whisper(v, "x"), client.NotReady, m.Problem)
	}
}

func (r rig) whisper(v *Vehicle, payload string) error {
	_, err := v.App.Send(r.t.Context(), client.Outgoing{Cluster: platoon, PSID: bsm, Payload: []byte(payload)})
	return err
}

// converse has each vehicle send to the cluster, and requires that all the others read it.
func (r rig) converse(vehicles ...*Vehicle) {
	r.t.Helper()
	var before []uint64
	for _, v := range vehicles {
		before = append(before, r.membership(v).Delivered)
	}
	for _, v := range vehicles {
		r.ok(r.whisper(v, "a secret of "+v.Name))
	}
	r.pass(2 * flightTime)
	for i, v := range vehicles {
		if got := int(r.membership(v).Delivered - before[i]); got != len(vehicles)-1 {
			r.t.Fatalf("%s read %d of %d messages", v.Name, got, len(vehicles)-1)
		}
	}
}

// nextStep moves to the very start of the next step.
func (r rig) nextStep() { r.pass(time.Until(time.Now().Truncate(r.Params.Step).Add(r.Params.Step))) }

// cutOff lets the vehicles hear only each other.
func (r rig) cutOff(vehicles ...*Vehicle) {
	var radios []*loopback.Radio
	for _, v := range vehicles {
		radios = append(radios, v.Radio)
	}
	r.Air.SetReach(func(from, to *loopback.Radio) bool {
		return slices.Contains(radios, from) == slices.Contains(radios, to)
	})
}

// A clusterFrame is a cluster frame as any enrolled vehicle can read it.
type clusterFrame struct {
	loopback.Frame
	stamp cluster.Stamp
	body  []byte
}

func (r rig) clusterFrames(frames []loopback.Frame) (found []clusterFrame) {
	for _, aired := range frames {
		f, _ := frame.Open(nil, aired.WSM, 0)
		sealed, _ := r.Params.Split(f.Data)
		if body, ok := bytes.CutPrefix(sealed.Payload, []byte(clusterPrefix)); ok && f.PSID == daemon.ControlPSID {
			if r.Params.Version() == 2 {
				sealed.Tick = pseudonym.TickAt(aired.Time) // the field is hidden, and these senders' clocks are true
			}
			found = append(found, clusterFrame{aired, cluster.Stamp{Tick: uint64(sealed.Tick), Nonce: sealed.Nonce}, body})
		}
	}
	return found
}

// An openedUnit is all that a vehicle's keystore held at one moment.
type openedUnit struct {
	rig
	unit       *keystore.Unit
	keys       map[pseudonym.Period]*pseudonym.Keys
	membership []byte // a stored cluster.Member, if there was one
}

func (r rig) open(v *Vehicle) openedUnit {
	r.t.Helper()
	synctest.Wait()
	store, err := keystore.OpenReadOnly(v.Keystore)
	r.ok(err)
	o := openedUnit{rig: r, keys: map[pseudonym.Period]*pseudonym.Keys{}}
	o.unit, err = store.Unit()
	r.ok(err)
	periods, err := o.unit.Periods()
	r.ok(err)
	for _, n := range periods {
		credential, err := o.unit.Credential(n)
		r.ok(err)
		o.keys[n], err = pseudonym.NewKeys(credential)
		r.ok(err)
	}
	for _, path := range r.clusterFiles(v) {
		o.membership, err = o.unit.Note(strings.TrimSuffix(filepath.Base(path), ".note"))
		r.ok(err)
	}
	return o
}

func (r rig) clusterFiles(v *Vehicle) []string {
	paths, err := filepath.Glob(filepath.Join(v.Keystore, "keys-*", "cluster-*.note"))
	r.ok(err)
	return paths
}

// read returns the messages that the unit's keys open among recorded frames, if
// its software ignores the authority's notices.
func (o openedUnit) read(frames []loopback.Frame) (messages []string) {
	o.t.Helper()
	authority := slices.Clone(o.unit.Identity.Authority())
	m, err := cluster.ParseMember(cluster.Config{
		Authority: authority, Freshness: o.Params.Freshness, Jitter: mathrand.NewPCG(1, 1),
		StepSecret: func(step uint64) ([32]byte, bool) {
			return o.keys[o.Params.PeriodOf(o.Params.StepStart(pseudonym.Step(step)))].StepSecret(pseudonym.Step(step))
		},
	}, o.membership)
	o.ok(err)
	clear(authority)
	for _, f := range o.clusterFrames(frames) {
		// A member listens for answers only once it has asked.
		for _, ahead := range []time.Duration{0, pseudonym.TickLength - 1} {
			m.Poll(f.Time.Add(ahead), [8]byte{})
		}
		if message, outcome := m.Receive(f.Time, f.stamp, f.body); outcome == cluster.Delivered {
			messages = append(messages, string(message.Payload))
		}
	}
	return messages
}

// air seals the cluster body that build makes for a new stamp, and transmits it.
func (o openedUnit) air(build func(cluster.Stamp) []byte) {
	o.t.Helper()
	tick := pseudonym.TickAt(time.Now())
	stamp := cluster.Stamp{Tick: uint64(tick)}
	rand.Read(stamp.Nonce[:])
	payload := append([]byte(clusterPrefix), build(stamp)...)
	wsm, _, err := frame.Seal(nil, o.keys[o.Params.PeriodOf(tick)], daemon.ControlPSID, payload, tick, stamp.Nonce)
	o.ok(err)
	o.inject(wsm)
}

func (r rig) damage(path string) {
	r.t.Helper()
	r.ok(os.Truncate(path, 100))
}
