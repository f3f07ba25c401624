package authority

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

func TestEveryVerdictGetsTheSameAnswer(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		reporter, keys := s.enrol("reporter"), s.enrol("sender").provision()
		send := func(data []byte) {
			t.Helper()
			start := time.Now()
			code, answer := s.ask(s.tls(reporter.key), "POST", uplink.PathReports, testutil.Must(uplink.Report{PSID: testPSID, Data: data}.MarshalBinary()))
			if code != "ok" || len(answer) != 0 || time.Since(start) != 100*time.Millisecond {
				t.Errorf("got %s, %q after %v", code, answer, time.Since(start))
			}
		}
		honest := s.seal(keys, "honest")
		send(honest)
		send(honest)
		altered := slices.Clone(honest)
		altered[0] ^= 1
		send(altered)
		testutil.Must(s.Revoke(s.ctx, "sender", ""))
		send(s.seal(keys, "its seed is published"))

		var got []store.Verdict
		for _, name := range []string{"sender", ""} {
			for _, r := range testutil.Must(store.Collect(s.Reports(s.ctx, name))) {
				got = append(got, r.Verdict)
			}
		}
		if !slices.Equal(got, []store.Verdict{store.Proven, store.Indicated, store.Untraceable}) {
			t.Errorf("verdicts %v", got)
		}
	})
}

func TestReportRateAndExpiry(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.configure(func(c *Config) { c.ReportRate, c.ReportLifetime, c.MaxAuditTraces = 1, 30*time.Minute, 2 })
		loud, quiet := s.enrol("loud"), s.enrol("quiet")
		keys := s.enrol("sender").provision()
		var frame []byte
		for range 10 {
			frame = s.seal(keys, "x")
			testutil.OK(t, loud.report(frame))
		}
		err := loud.report(frame)
		testutil.WantErr(t, err, uplink.ErrRateLimited)
		testutil.OK(t, quiet.report(frame))
		testutil.Must(loud.Identity(s.ctx))
		time.Sleep(uplink.RetryAfter(err))
		testutil.OK(t, loud.report(frame))
		if g := testutil.Must(store.Collect(s.ReportGroups(s.ctx))); len(g) != 1 || g[0].Frames != 10 || g[0].Reporters != 2 {
			t.Errorf("groups %+v", g)
		}

		time.Sleep(time.Hour)
		groups, log := testutil.Must(store.Collect(s.ReportGroups(s.ctx))), testutil.Must(store.Collect(s.Audit(s.ctx, "sender", time.Time{})))
		if len(groups) != 0 || len(log) != 4 { // added, enrolled and two traces
			t.Errorf("an hour later: %+v, %+v", groups, log)
		}
	})
}

// framesOf returns a frame from each of n vehicles spread over the fleet, with their numbers.
func framesOf(s *site, n int) (frames [][]byte, senders []uint32) {
	size, period := testutil.Must(s.store.FleetSize(s.ctx)), s.params.PeriodOf(pseudonym.TickAt(time.Now()))
	for i := range uint32(n) {
		v := testutil.Must(store.Collect(s.store.ByNumber(s.ctx, 1+i*size/uint32(n))))[0]
		k := testutil.Must(pseudonym.NewKeys(testutil.Must(s.issuer.Credentials(v.Scheme(), period, 1))[0]))
		data, _, err := k.Seal(nil, testPSID, fmt.Append(nil, i), s.params.PeriodStart(period), pseudonym.Nonce{})
		testutil.OK(s.tb, err)
		frames, senders = append(frames, data), append(senders, v.Number)
	}
	return frames, senders
}

func (s *site) mustTrace(frame []byte, sender uint32) {
	if found := testutil.Must(s.trace(s.ctx, testPSID, frame)); found.Verdict != pseudonym.Proven || found.Vehicle.Number != sender {
		s.tb.Fatalf("vehicle %d's frame is %s to %d", sender, found.Verdict, found.Vehicle.Number)
	}
}

func TestTracingThroughTheStore(t *testing.T) {
	for _, profile := range pseudonym.Profiles() {
		t.Run(profile.String(), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := testParams()
				p.Profile = profile
				s := newSite(t, p, "")
				importFleet(s, "v", 50)
				frames, senders := framesOf(s, 50)
				for i, frame := range frames {
					s.mustTrace(frame, senders[i])
				}
			})
		})
	}
}
