package authority

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

func TestFromEnrolmentToRejoin(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		bad, good := s.enrol("bad"), s.enrol("good")
		oldKeys, before := bad.provision(), s.record("bad")
		testutil.OK(t, good.report(s.seal(oldKeys, "lie")))
		testutil.Must(s.Revoke(s.ctx, "bad", "lied"))
		testutil.WantErr(t, testutil.Err(bad.Credentials(s.ctx, 0, 1)), uplink.ErrRevoked)

		ticket := testutil.Must(s.Rejoin(s.ctx, "bad"))
		testutil.WantErr(t, testutil.Err(bad.Enroll(s.ctx, ticket.Token.Secret)), uplink.ErrRevoked)
		newKeys := s.redeem(ticket).provision()
		testutil.WantErr(t, testutil.Err(bad.Identity(s.ctx)), uplink.ErrRevoked)
		if after := s.record("bad"); after.Generation != 2 || after.Number != before.Number || after.Class != before.Class || after.Held != before.Held {
			t.Errorf("%+v rejoined as %+v", before, after)
		}

		entries, _ := good.blacklist(uplink.Cursor{})
		for period, k := range oldKeys {
			if got, want := s.listed(entries, k), period >= entries[0].First(); got != want {
				t.Errorf("old period %d listed: %v", period, got)
			}
		}
		for period, k := range newKeys {
			if s.listed(entries, k) {
				t.Errorf("new period %d is listed", period)
			}
		}

		testutil.OK(t, good.report(s.seal(newKeys, "again")))
		groups := testutil.Must(store.Collect(s.ReportGroups(s.ctx)))
		if len(groups) != 2 || !groups[0].Revoked || groups[1].Revoked || groups[1].Generation != 2 || groups[1].Proven != 1 {
			t.Errorf("groups: %+v", groups)
		}

		var log []string
		for _, e := range testutil.Must(store.Collect(s.Audit(s.ctx, "bad", time.Time{}))) {
			log = append(log, fmt.Sprintf("%s %d by %s", e.Action, e.Generation, e.Actor))
		}
		want := []string{"add 1 by operator", "enroll 1 by vehicle bad", "trace 1 by vehicle good", "revoke 1 by operator",
			"rejoin 2 by operator", "enroll 2 by vehicle bad", "trace 2 by vehicle good"}
		if !slices.Equal(log, want) {
			t.Errorf("audit log: %q", log)
		}
	})
}

func TestTokens(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.configure(func(c *Config) { c.TokenLifetime = time.Minute })
		a, b := testutil.Must(s.AddVehicle(s.ctx, "a")).Token.Secret, testutil.Must(s.AddVehicle(s.ctx, "b")).Token.Secret
		first, other := s.connect(newKey()), s.connect(newKey())
		testutil.WantErr(t, testutil.Err(first.Enroll(s.ctx, uplink.NewSecret())), uplink.ErrTokenUnknown)
		testutil.OK(t, testutil.Err(first.Enroll(s.ctx, a)))
		testutil.WantErr(t, testutil.Err(other.Enroll(s.ctx, a)), uplink.ErrTokenUsed)
		testutil.WantErr(t, testutil.Err(first.Enroll(s.ctx, b)), uplink.ErrKeyInUse)

		time.Sleep(time.Minute)
		if got := testutil.Must(first.Enroll(s.ctx, a)); got != (uplink.Enrolment{Name: "a", Generation: 1}) {
			t.Errorf("repeating an enrolment gave %+v", got)
		}
		testutil.WantErr(t, testutil.Err(other.Enroll(s.ctx, b)), uplink.ErrTokenExpired)
		if fleet := testutil.Must(store.Collect(s.Vehicles(s.ctx))); fleet[0].Status != Enrolled || fleet[1].Status != Expired {
			t.Errorf("fleet: %+v", fleet)
		}
		fresh := testutil.Must(s.Reissue(s.ctx, "b")).Token.Secret
		testutil.WantErr(t, testutil.Err(other.Enroll(s.ctx, b)), uplink.ErrTokenUnknown)
		testutil.OK(t, testutil.Err(other.Enroll(s.ctx, fresh)))
		if _, err := s.Reissue(s.ctx, "b"); err == nil || !strings.Contains(err.Error(), "already enrolled") {
			t.Errorf("a token for an enrolled vehicle: %v", err)
		}

		unused := testutil.Must(s.AddVehicle(s.ctx, "c")).Token.Secret
		if r := testutil.Must(s.Revoke(s.ctx, "c", "")); !r.ListedUntil.IsZero() {
			t.Errorf("a vehicle with no credentials is listed until %v", r.ListedUntil)
		}
		testutil.WantErr(t, testutil.Err(s.connect(newKey()).Enroll(s.ctx, unused)), uplink.ErrRevoked)
	})
}

func TestTokenWorksOnceUnderARace(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		secret := testutil.Must(s.AddVehicle(s.ctx, "a")).Token.Secret
		results := make([]error, 12)
		var wg sync.WaitGroup
		for i := range results {
			u := s.connect(newKey())
			wg.Go(func() { _, results[i] = u.Enroll(s.ctx, secret) })
		}
		wg.Wait()
		if rest := slices.DeleteFunc(results, func(err error) bool { return errors.Is(err, uplink.ErrTokenUsed) }); len(rest) != 1 || rest[0] != nil {
			t.Errorf("beside those told that the token is used: %v", rest)
		}
	})
}

func TestClassesStayEvenAndRandom(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		for i := range 6 {
			testutil.Must(s.AddVehicle(s.ctx, fmt.Sprint("single ", i)))
			importFleet(s, fmt.Sprint("batch ", i, " "), 21)
		}
		sizes, openers := make([]int, s.params.Classes), map[int]bool{}
		for i, v := range testutil.Must(store.Collect(s.Vehicles(s.ctx))) {
			if sizes[v.Class]++; slices.Max(sizes)-slices.Min(sizes) > 1 {
				t.Fatalf("after %d vehicles the classes have %v", i+1, sizes)
			}
			if i%s.params.Classes == 0 {
				openers[v.Class] = true
			}
		}
		if len(openers) == 1 {
			t.Error("every round starts with the same class")
		}
	})
}

func importFleet(s *site, prefix string, n int) (tickets []Ticket) {
	rows := make([]Row, n)
	for i := range rows {
		rows[i] = Row{Number: i + 2, Name: fmt.Sprint(prefix, i)}
	}
	testutil.Must(s.Import(s.ctx, Sheet{Rows: rows}, ImportOptions{}, Delivery{Save: func(t []Ticket) error { tickets = t; return nil }}))
	return tickets
}

func TestCredentialsStayInsideTheWindow(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("a")
		now := uint64(s.params.PeriodOf(pseudonym.TickAt(time.Now()))) // a bubble starts at midnight
		check := func(from uint64, count int, first uint64, n int, recorded uint64) {
			t.Helper()
			page := testutil.Must(u.Credentials(s.ctx, from, count))
			if got := s.record("a").ProvisionedUntil.V; page.First != first || len(page.Items) != n || page.Horizon != now+12 || got != recorded {
				t.Errorf("got %d from %d, horizon %d, recorded %d", len(page.Items), page.First, page.Horizon, got)
			}
		}
		check(0, 2, now-1, 2, now) // the last period's frames are still fresh
		time.Sleep(s.params.Freshness)
		check(now-1, 3, now, 3, now+2)
		check(now+13, 5, now+13, 0, now+2)
		check(1<<63-1, 288, 1<<63-1, 0, now+2)
		check(now+10, 288, now+10, 3, now+12)
		check(now, 1, now, 1, now+12)
	})
}

func TestLargestCredentialsFitAnAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := pseudonym.DefaultParams()
		p.Classes, p.ClassPrimes, p.DegreeX, p.DegreeY = 2, 16, 1, 8
		s := newSite(t, p, "")
		page := testutil.Must(s.enrol("a").Credentials(s.ctx, 0, uplink.MaxCredentials))
		if n := len(page.Items); n < 100 || n == uplink.MaxCredentials || s.record("a").ProvisionedUntil.V != page.First+uint64(n)-1 {
			t.Errorf("%d credentials from %d, recorded %v", n, page.First, s.record("a").ProvisionedUntil)
		}
	})
}

// Whichever wins, the entry must cover every period that the vehicle was sent.
func TestRenewalRacingRevocation(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		for i := range 10 {
			name := fmt.Sprint("v", i)
			u := s.enrol(name)
			started, got := make(chan struct{}), make(chan uint64)
			go func() {
				var next uint64
				for n := 0; ; n++ {
					page, err := u.Credentials(s.ctx, next, 1)
					if err != nil || len(page.Items) == 0 {
						break
					}
					if next = page.First + 1; n == 1 {
						close(started)
					}
				}
				got <- next
			}()
			<-started
			r := testutil.Must(s.Revoke(s.ctx, name, ""))
			if end := s.params.PeriodStart(pseudonym.Period(<-got)).Time(); r.ListedUntil.Before(end) {
				t.Fatalf("listed until %v, but provisioned until %v", r.ListedUntil, end)
			}
		}
	})
}

func TestTime(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("a")
		time.Sleep(1234567 * time.Microsecond)
		if x := testutil.Must(u.Time(s.ctx, func() time.Duration { return 0 })); !x.Receive.Equal(time.Now()) || !x.Send.Equal(time.Now()) {
			t.Errorf("at %v got %+v", time.Now(), x)
		}
	})
}
