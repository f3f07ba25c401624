package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

const bsm = 0x20

// A rig is a fleet in a synctest bubble, whose clock moves only when the test
// lets time pass. Its methods fail the test.
type rig struct {
	*Fleet
	t *testing.T
}

// shortWindow is the default, but quick to provision.
func shortWindow(profile pseudonym.Profile) pseudonym.Params {
	p := pseudonym.DefaultParams()
	p.Profile, p.Window = profile, time.Hour
	return p
}

// start is five seconds into a step, and far from the end of a period.
var start = time.Date(2040, 3, 1, 12, 0, 5, 0, time.UTC)

func simulate(t *testing.T, config Config, test func(r rig)) {
	config.Dir = t.TempDir()
	if config.Params == (pseudonym.Params{}) {
		config.Params = shortWindow(pseudonym.Guarded)
	}
	if config.PollInterval == 0 {
		config.PollInterval = time.Hour // no other process changes the database
	}
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(start))
		f, err := New(t.Context(), config)
		if err != nil {
			t.Fatal(err)
		}
		r := rig{f, t}
		defer func() { r.ok(f.Close()) }()
		test(r)
	})
}

func simulateProfiles(t *testing.T, test func(r rig)) {
	for _, profile := range pseudonym.Profiles() {
		t.Run(profile.String(), func(t *testing.T) { simulate(t, Config{Params: shortWindow(profile)}, test) })
	}
}

func (r rig) ok(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// refused requires a refusal with a code, whose message has some words.
func (r rig) refused(err error, code client.Code, words ...string) {
	r.t.Helper()
	refusal, ok := errors.AsType[*client.Error](err)
	if !ok || refusal.Code != code || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(refusal.Message, w) }) {
		r.t.Fatalf("got %#v, want %s saying %q", err, code, words)
	}
}

// pass moves the bubble's clock, and waits until nothing more happens.
func (r rig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r rig) add() *Vehicle {
	r.t.Helper()
	v, err := r.Add(r.t.Context(), fmt.Sprintf("car-%d", len(r.Vehicles)+1))
	r.ok(err)
	synctest.Wait()
	return v
}

func (r rig) send(v *Vehicle, payload string) client.Sent {
	r.t.Helper()
	sent, err := v.App.Send(r.t.Context(), client.Outgoing{PSID: bsm, Payload: []byte(payload)})
	r.ok(err)
	synctest.Wait()
	return sent
}

func (r rig) status(v *Vehicle) client.Status {
	r.t.Helper()
	status, err := v.App.Status(r.t.Context())
	r.ok(err)
	return status
}

// outcome returns what a receiver counts for the one frame that act causes:
// "delivered", or the reason for the drop.
func (r rig) outcome(receiver *Vehicle, act func()) string {
	r.t.Helper()
	before := r.status(receiver)
	act()
	synctest.Wait()
	after := r.status(receiver)
	counted := slices.Repeat([]string{"delivered"}, int(after.Delivered-before.Delivered))
	for reason, n := range after.Dropped {
		counted = append(counted, slices.Repeat([]string{reason}, int(n-before.Dropped[reason]))...)
	}
	return strings.Join(counted, " and ")
}

// expect sends a message, and requires an outcome at a receiver.
func (r rig) expect(want string, from, to *Vehicle) {
	r.t.Helper()
	if got := r.outcome(to, func() { r.send(from, "hello") }); got != want {
		r.t.Fatalf("%s to %s: the outcome is %q, want %q", from.Name, to.Name, got, want)
	}
}

// expectFrame puts a frame on the air from outside the fleet, and requires an
// outcome at a receiver.
func (r rig) expectFrame(want string, wsm []byte, to *Vehicle) {
	r.t.Helper()
	if got := r.outcome(to, func() { r.inject(wsm) }); got != want {
		r.t.Fatalf("at %s the outcome is %q, want %q", to.Name, got, want)
	}
}

func (r rig) inject(wsm []byte) {
	r.t.Helper()
	outsider := r.Air.Attach()
	defer outsider.Close()
	r.ok(outsider.Send(wsm, 0))
	synctest.Wait()
}

// record returns the frames that are sent while act runs.
func (r rig) record(act func()) (frames []loopback.Frame) {
	defer r.Air.Tap(func(f loopback.Frame) { frames = append(frames, f) })()
	act()
	return frames
}

// frameOf has a vehicle send a message that nobody hears, and returns its frame.
func (r rig) frameOf(v *Vehicle, payload string) []byte {
	r.Air.SetLoss(1)
	defer r.Air.SetLoss(r.Medium.Loss)
	return slices.Clone(r.record(func() { r.send(v, payload) })[0].WSM)
}

// An inbox is an application that listens through the local API.
type inbox struct {
	mu     sync.Mutex
	events []client.Event
}

func (r rig) listen(v *Vehicle, filter client.Filter) *inbox {
	r.t.Helper()
	stream, err := v.App.Listen(r.t.Context(), filter)
	r.ok(err)
	in := new(inbox)
	go func() {
		defer stream.Close()
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			in.mu.Lock()
			in.events = append(in.events, e)
			in.mu.Unlock()
		}
	}()
	return in
}

// take returns the events of one type since the last call, and discards the rest.
func (in *inbox) take(kind client.EventType) []client.Event {
	synctest.Wait()
	in.mu.Lock()
	defer in.mu.Unlock()
	events := in.events
	in.events = nil
	return slices.DeleteFunc(events, func(e client.Event) bool { return e.Type != kind })
}

// payloads is take, for the text of messages.
func (in *inbox) payloads() (texts []string) {
	for _, e := range in.take(client.MessageEvent) {
		texts = append(texts, string(e.Payload))
	}
	return texts
}
