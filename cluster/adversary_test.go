package cluster

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

// pointOf evaluates a member's share at any step, as a modified unit could.
func pointOf(g *Grant, step uint64) point {
	return point{g.x, [32]byte(g.share.at(stepY(testDealer().StepSecret(step), g.charter.ID, step)).Bytes())}
}

// opened counts the frames that open under some pair of base key and token, with no
// regard for the rules that an honest member keeps.
func opened(frames []airFrame, bases func(Stamp) []key, tokens func(Stamp) []key) (count int) {
	for _, f := range frames {
		for _, base := range bases(f.stamp) {
			for _, token := range append(tokens(f.stamp), key{}) {
				if _, ok := openBody(base, token, f.stamp, f.body); ok {
					count++
				}
			}
		}
	}
	return count
}

// everyKey returns all the base keys that a grant yields for a frame.
func everyKey(g *Grant) func(Stamp) []key {
	h := newHolding(g)
	return func(s Stamp) []key {
		keys := []key{g.tickKey, g.nextStepKey}
		if k, ok := h.admissionKey(s.Tick); ok {
			keys = append(keys, k)
		}
		step := s.Tick / g.charter.stepTicks()
		return append(keys, replyKey(g.replySecret, step), replyKey(g.replySecret, step+1))
	}
}

// chat runs the world while its first members talk ten times a second.
func (w *world) chat(talkers int, d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); {
		w.send(w.nodes[w.rng.IntN(talkers)], "secret")
		w.run(tickLength)
	}
}

func TestOutsiderSeesOnlyNoise(t *testing.T) {
	w := newWorld(t, 1, testCharter(3, 30, time.Second), 4)
	w.chat(3, 5*time.Second)
	w.join()
	w.redeal(w.nodes...)
	w.chat(3, 20*time.Second)

	other := w.charter
	other.ID[0]++
	outsider := testutil.Must(NewMember(testConfig(1), testutil.Must(testutil.Must(testDealer().Deal(other, 0, other.First)).Grant(1, tickAt(epoch)))))
	seen, values := map[[6]byte]bool{}, [minBody]map[byte]bool{}
	for _, f := range w.air {
		if _, outcome := outsider.Receive(f.at, f.stamp, f.body); outcome != Foreign {
			t.Fatalf("a member of another cluster got outcome %d", outcome)
		}
		if !f.traffic && len(f.body) != controlSize+Overhead-psidSize {
			t.Fatalf("a protocol frame of %d bytes stands out", len(f.body))
		}
		for i := range len(f.body) - 5 {
			run := [6]byte(f.body[i:])
			if seen[run] {
				t.Fatalf("%x appears twice on the air", run)
			}
			seen[run] = true
		}
		for i := range values {
			if values[i] == nil {
				values[i] = map[byte]bool{}
			}
			values[i][f.body[i]] = true
		}
	}
	for i, v := range values {
		if len(v) < 180 {
			t.Errorf("byte %d takes only %d values in %d frames", i, len(v), len(w.air))
		}
	}
	for _, n := range w.nodes {
		for _, h := range n.deals {
			if seen[[6]byte(h.x[:])] || seen[[6]byte(w.charter.ID[:])] {
				t.Error("a coordinate or the id is on the air")
			}
		}
	}
}

// The leaver is granted more than it can have: every token of the old deal, and the
// tokens of the new one too.
func TestLeaverReadsNothingNew(t *testing.T) {
	w := newWorld(t, 2, testCharter(3, 20, time.Second), 4)
	w.chat(3, 3*time.Second)
	old, leaver := w.deal, w.nodes[3]
	from := w.redeal(w.nodes[:3]...)
	leaver.config.Authority = bytes.Repeat([]byte{1}, 32) // so it ignores the notice
	w.chat(3, 10*time.Second)
	w.exchange(w.nodes[:3]...)

	var before, after []airFrame
	for _, f := range w.air {
		if f.traffic && f.at.Before(from) {
			before = append(before, f)
		} else if f.traffic {
			after = append(after, f)
		}
	}
	tokens := func(s Stamp) []key {
		step := s.Tick / w.charter.stepTicks()
		return []key{old.trueToken(step), w.deal.trueToken(max(step, w.deal.notice.from))}
	}
	keys := everyKey(leaver.deals[0].Grant)
	if got := opened(before, keys, tokens); got != len(before) || got == 0 {
		t.Errorf("it opened %d of %d frames from while it was a member", got, len(before))
	}
	if got := opened(after, keys, tokens); got != 0 || len(after) < 50 {
		t.Errorf("it opened %d of %d frames from after it left", got, len(after))
	}

	t.Log("nor can it speak")
	stamp := w.stamp(leaver)
	base, _ := leaver.deals[0].admissionKey(stamp.Tick)
	body := sealBody(kindTraffic, base, tokens(stamp)[0], stamp, append(be32(testPSID), "brake"...))
	if _, outcome := w.nodes[0].Receive(w.now, stamp, body); outcome != Superseded {
		t.Errorf("its message had outcome %d", outcome)
	}
}

// A former member recognises any frame under its old deal, and can make every kind.
func TestLeaverDrawsAnswersOnlyForAMinute(t *testing.T) {
	for _, dissolve := range []bool{false, true} {
		w := newWorld(t, 3, testCharter(3, 100, 10*time.Second), 4)
		w.run(time.Second)
		rest, leaver := w.nodes[:3], w.nodes[3]
		leaver.away = true
		from := w.redeal(rest...)
		if dissolve {
			for _, n := range rest {
				testutil.Must(n.Notify(testDealer().Dissolve(w.charter.ID, w.deal.notice.from)))
			}
		}
		answersAt := func(since time.Duration) (answers int) {
			w.runTo(from.Add(since))
			heard := len(w.air)
			for k := range kinds {
				stamp := w.stamp(leaver)
				base, _ := leaver.deals[0].admissionKey(stamp.Tick)
				w.transmit(airFrame{from: &node{}, stamp: stamp, body: sealBody(k, base, key{}, stamp, w.deal.notice.padded())})
				w.run(time.Second)
			}
			for _, f := range w.air[heard:] {
				base, _ := leaver.deals[0].admissionKey(f.stamp.Tick)
				if _, recognised := selectKind(base, f.stamp, f.body); recognised && slices.Contains(rest, f.from) {
					answers++
				}
			}
			return answers
		}
		if soon, late, later := answersAt(50*time.Second), answersAt(time.Minute), answersAt(12*time.Minute); soon == 0 || late+later > 0 {
			t.Errorf("dissolved %v: %d answers within the minute, %d after it and %d after twelve", dissolve, soon, late, later)
		}
	}
}

// A share gives a point at every step, past ones too, so w late joiners together
// have all the past tokens; and one alone has the token of the step that it joined in.
func TestLateJoinersReadNothingOld(t *testing.T) {
	w := newWorld(t, 3, testCharter(3, 10, defaultStep), 3)
	w.chat(3, 2*defaultStep+defaultStep/2)
	w.send(w.nodes[0], "in the very tick of the admission")
	recorded := slices.Clone(w.air)
	late := []*node{w.join(), w.join(), w.join()}
	w.run(time.Second)
	w.exchange(w.nodes...)

	tokens := func(s Stamp) []key {
		step := s.Tick / w.charter.stepTicks()
		var points []point
		for _, n := range late {
			points = append(points, pointOf(n.deals[0].Grant, step))
		}
		token := interpolate(points)
		if token != w.deal.trueToken(step) {
			t.Fatal("three shares should give any step's token")
		}
		return []key{token}
	}
	keys := everyKey(late[0].deals[0].Grant)
	if got := opened(recorded, keys, tokens); got != 0 {
		t.Errorf("they opened %d of %d recorded frames", got, len(recorded))
	}
	if opened(w.air[len(w.air)-3:], keys, tokens) == 0 {
		t.Error("the same search opens no new frame either")
	}
}

func TestAskingTwiceGivesNoSecondShare(t *testing.T) {
	c := testCharter(3, 10, defaultStep)
	grant := func(vehicle uint32, after time.Duration) *Grant {
		return testutil.Must(testutil.Must(testDealer().Deal(c, 0, c.First)).Grant(vehicle, tickAt(epoch.Add(after))))
	}
	first, second := grant(7, 0), grant(7, 35*time.Second)
	if first.x != second.x || !slices.Equal(first.share, second.share) {
		t.Error("one vehicle got two shares")
	}
	if other := grant(8, 0); other.x == first.x || other.replySecret == first.replySecret {
		t.Error("two vehicles got one share")
	}
}

func TestWrongPointsChangeNothing(t *testing.T) {
	seeds(t, 1, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, testCharter(3, 8, time.Second), 4)
		liar := w.nodes[3]
		liar.wake, liar.away = time.Time{}, true
		h, mouth := newHolding(liar.deals[0].Grant), &node{}
		honest := w.nodes[:3:3]
		lie := func() {
			stamp := w.stamp(liar)
			step := w.charter.stepAt(w.now)
			base, _ := h.admissionKey(stamp.Tick)
			k, token := []kind{kindUpdate, kindAsk, kindOffer}[w.rng.IntN(3)], key{}
			c := control{step: step + w.rng.Uint64N(2)}
			if k == kindUpdate {
				c.step, token = step+1, w.deal.trueToken(step)
			}
			// A right value under a new x, or a wrong one under an honest member's.
			c.point = pointOf(h.Grant, c.step)
			if c.point.x = honest[w.rng.IntN(3)].deals[0].x; w.rng.IntN(2) == 0 {
				copy(c.point.x[:], stamp.Nonce[:])
			}
			// It can also make asks that holders accept, for members that do not exist.
			c.xuth = sealXuth(w.deal.trueToken(c.step), c.point.x, key{stamp.Nonce[0], stamp.Nonce[1]})
			w.transmit(airFrame{from: mouth, stamp: stamp, body: sealBody(k, base, token, stamp, c.bytes()), traffic: true})
		}
		flood := func(d time.Duration) {
			for end := w.now.Add(d); w.now.Before(end); w.run(5 * time.Millisecond) {
				lie()
				for _, n := range honest {
					for step, r := range n.deals[0].rounds {
						if r.held && r.token != w.deal.trueToken(step) {
							t.Fatalf("vehicle %d adopted a wrong token", n.vehicle)
						}
					}
				}
			}
		}
		for range 50 {
			lie() // before any right point is heard
		}
		for range 4 {
			flood(time.Second)
			w.expect(Holding, honest...)
		}
		honest = append(honest, w.join())
		flood(time.Second)
		w.exchange(honest...)
		if honest[0].outcomes[Invalid] < 100 {
			t.Errorf("only %d wrong points were counted", honest[0].outcomes[Invalid])
		}
		if got := w.protocolFrames(); got > len(w.air)/3 {
			t.Errorf("the flood drew %d frames out of %d", got, len(w.air))
		}
	})
}

func TestReplayedFramesGiveNothing(t *testing.T) {
	w := newWorld(t, 4, testCharter(3, 10, defaultStep), 3)
	w.chat(3, 3*time.Second)
	joiner := w.join()
	w.chat(3, defaultStep)
	recorded := slices.Clone(w.air)

	t.Log("sealed again as a new frame, a body means nothing")
	for _, f := range recorded {
		newTick, newNonce := f.stamp, f.stamp
		newTick.Tick++
		newNonce.Nonce[0]++
		for _, stamp := range []Stamp{newTick, newNonce} {
			if _, outcome := w.nodes[0].Receive(f.at, stamp, f.body); outcome != Foreign {
				t.Fatalf("outcome %d", outcome)
			}
		}
	}

	t.Log("a member on its own gets no later token from old frames, even past the replay cache")
	joiner.away = true
	w.run(3 * defaultStep)
	for _, f := range recorded {
		joiner.Receive(w.now, f.stamp, f.body)
		joiner.Receive(w.now, w.stamp(joiner), f.body)
	}
	if s := joiner.Status(w.now); s.State != NeedsMembers || s.Points != 1 {
		t.Errorf("status %+v", s)
	}
}

func TestEveryBitOfABodyIsBound(t *testing.T) {
	w := newWorld(t, 5, testCharter(3, 3, defaultStep), 3)
	w.run(time.Second)
	stamp := w.stamp(w.nodes[0])
	body := testutil.Must(w.nodes[0].Seal(stamp, testPSID, []byte("hello")))
	for bit := range 8 * len(body) {
		altered := bytes.Clone(body)
		altered[bit/8] ^= 1 << (bit % 8)
		if _, outcome := w.nodes[1].Receive(w.now, stamp, altered); outcome != Foreign && outcome != Invalid {
			t.Errorf("bit %d: outcome %d", bit, outcome)
		}
	}
	if got, _ := w.nodes[1].Receive(w.now, stamp, body); got.PSID != testPSID || string(got.Payload) != "hello" {
		t.Errorf("got %+v", got)
	}
}

func TestForgedNoticesAreIgnored(t *testing.T) {
	w := newWorld(t, 6, testCharter(3, 5, defaultStep), 3)
	w.run(time.Second)
	sooner := testDealer().Dissolve(w.charter.ID, w.charter.First+3)
	sooner.from -= 3
	for _, n := range []Notice{sooner, testDealer().Dissolve(ID{9}, w.charter.First), {number: 1}} {
		stamp := w.stamp(w.nodes[0])
		base, _ := w.nodes[0].deals[0].admissionKey(stamp.Tick)
		if _, outcome := w.nodes[1].Receive(w.now, stamp, sealBody(kindNotice, base, key{}, stamp, n.padded())); outcome != Invalid {
			t.Errorf("outcome %d", outcome)
		}
	}
	w.exchange(w.nodes...)
}

// Otherwise one meeting would give a member the tokens for the rest of the cluster's life.
func TestPointsCannotBeDrawnOutEarly(t *testing.T) {
	w := newWorld(t, 7, testCharter(3, 10, defaultStep), 4)
	w.run(time.Second)
	h, far := w.nodes[0].deals[0], w.charter.First+2
	stamp := w.stamp(w.nodes[0])
	base, _ := h.admissionKey(stamp.Tick)
	ask := control{step: far, point: pointOf(h.Grant, far), xuth: h.steps[2].xuth}
	w.transmit(airFrame{from: w.nodes[0], stamp: stamp, body: sealBody(kindAsk, base, key{}, stamp, ask.bytes())})
	w.run(time.Second)
	for _, n := range w.nodes {
		if n.deals[0].rounds[far] != nil {
			t.Errorf("vehicle %d took part in a round two steps ahead", n.vehicle)
		}
	}
}
