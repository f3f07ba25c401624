package console

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	_ "github.com/v2vauth/obud/internal/authority/store/postgres"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A site is an authority and its console, with an admin and a viewer. Requests go straight to its handler.
type site struct {
	*Console
	tb            testing.TB
	ctx           context.Context
	dir           string
	admin, viewer string // secrets
}

func onBothEngines(t *testing.T, test func(*testing.T, *site)) {
	t.Run("sqlite", func(t *testing.T) { test(t, newSite(t, "")) })
	t.Run("postgres", func(t *testing.T) { test(t, newSite(t, pgtest.Database(t))) })
}

func newSite(tb testing.TB, database string) *site {
	dir, params := filepath.Join(tb.TempDir(), "aa"), pseudonym.DefaultParams()
	params.Profile, params.Threshold, params.Window = pseudonym.Compact, pseudonym.DefaultThreshold, time.Hour
	testutil.OK(tb, authority.Init(tb.Context(), dir, authority.Setup{Params: params, Database: database}))
	s := openSite(tb, dir, Options{})
	s.admin, s.viewer = s.operator("ops", store.Admin), s.operator("desk", store.Viewer)
	return s
}

func openSite(tb testing.TB, dir string, options Options) *site {
	service := testutil.Must(authority.Open(tb.Context(), dir, authority.Options{}))
	s := &site{Console: testutil.Must(New(service, options)), tb: tb, ctx: tb.Context(), dir: dir}
	tb.Cleanup(func() { s.Close(); service.Close() })
	return s
}

func (s *site) operator(name string, role store.Role) string {
	_, secret, err := s.operators.Add(s.ctx, name, role)
	testutil.OK(s.tb, err)
	return secret
}

func (s *site) update(f func(*store.Tx) error) { testutil.OK(s.tb, s.service.Store().Update(s.ctx, f)) }

// enrol adds a vehicle, and records a key for it as if its unit had enrolled.
func (s *site) enrol(name string) (store.Vehicle, ed25519.PrivateKey) {
	testutil.Must(s.service.AddVehicle(s.ctx, name))
	v := testutil.Must(s.service.Store().ByName(s.ctx, name))
	public, private, _ := ed25519.GenerateKey(nil)
	v.Key, v.Enrolled = public, time.Now()
	s.update(func(tx *store.Tx) error {
		testutil.OK(s.tb, tx.Enrol(s.ctx, v))
		return tx.Audit(s.ctx, v.Event(store.Enrolled, "vehicle "+name, ""))
	})
	return v, private
}

// tell stores what a unit told, with none of the checks of the uplink.
func (s *site) tell(v store.Vehicle, health uplink.Health) {
	s.update(func(tx *store.Tx) error {
		now := time.Now()
		testutil.Must(tx.Fleet().Beat(s.ctx, store.Replica{ID: 1, Started: now, Seen: now, Expires: now.Add(time.Hour)}))
		drops := testutil.Must(tx.Fleet().Record(s.ctx, 1, []store.Sighting{{Vehicle: v.Number, Generation: v.Generation, Online: true, Seen: now, Health: &health, Told: now}}))
		return tx.Fleet().Sample(s.ctx, now, 1, drops)
	})
}

// sealed returns a payload under a trailer that has the right form, and no more.
func (s *site) sealed(payload string) []byte {
	p := s.service.Params()
	return append(append([]byte(payload), make([]byte, p.Overhead()-2)...), 0xA0+byte(p.Profile), 0xB0+byte(p.Version()))
}

// report stores a proven report of a frame with a payload.
func (s *site) report(reporter, sender store.Vehicle, reason, payload string) (id int64) {
	data := s.sealed(payload)
	frame := sha256.Sum256(data)
	s.update(func(tx *store.Tx) (err error) {
		id, err = tx.AddReport(s.ctx, store.Report{
			Received: time.Now(), Reporter: reporter.Number, Vehicle: sender.Number, Generation: sender.Generation,
			FrameID: frame[:16], Verdict: store.Proven, Intact: true, Reason: reason, PSID: 0x20, Data: data,
		}, store.ReportLimits{PerReporter: 1000, Total: 1000})
		return err
	})
	s.senders.invalidate()
	return id
}

// state changes with anything that a route could change, since all of it is audited.
func (s *site) state() string {
	return fmt.Sprint(testutil.Must(store.Collect(s.service.Audit(s.ctx, "", time.Time{}))))
}

type answer struct {
	*httptest.ResponseRecorder
	tb testing.TB
}

func (s *site) send(r *http.Request) answer {
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, r)
	return answer{w, s.tb}
}

func request(method, target, body string) *http.Request {
	r := httptest.NewRequest(method, target, strings.NewReader(body))
	r.Host = "127.0.0.1:7449"
	return r
}

// want ends the test unless the answer has a status, and holds some text.
func (a answer) want(status int, texts ...string) answer {
	a.tb.Helper()
	if a.Code != status {
		a.tb.Fatalf("got status %d, want %d: %v\n%.2000s", a.Code, status, a.Header(), a.Body)
	}
	for _, text := range texts {
		if !strings.Contains(a.Body.String(), text) {
			a.tb.Fatalf("%q is not in:\n%s", text, a.Body)
		}
	}
	return a
}

func decode[T any](a answer) (value T) {
	a.tb.Helper()
	testutil.OK(a.tb, json.Unmarshal(a.want(http.StatusOK).Body.Bytes(), &value))
	return value
}

// call makes a call of the API: a POST if there is a body.
func (s *site) call(secret, path, body string) answer {
	r := request(get, apiPrefix+path, body)
	if body != "" {
		r.Method = post
	}
	r.Header.Set("Authorization", "Bearer "+secret)
	return s.send(r)
}

// A browser keeps cookies, and its forms' proof.
type browser struct {
	*site
	cookies map[string]string
	proof   string
}

func (s *site) browser() *browser { return &browser{site: s, cookies: map[string]string{}} }

func (s *site) signIn(secret string) *browser {
	s.tb.Helper()
	b := s.browser()
	b.post("/signin", "secret", secret).want(http.StatusSeeOther)
	b.proof = string(regexp.MustCompile(`name="proof" value="(\w+)"`).FindSubmatch(b.get("/clusters").want(http.StatusOK).Body.Bytes())[1])
	return b
}

func (b *browser) do(r *http.Request) answer {
	for name, value := range b.cookies {
		r.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	a := b.send(r)
	for _, line := range a.Header().Values("Set-Cookie") {
		cookie := testutil.Must(http.ParseSetCookie(line))
		if b.cookies[cookie.Name] = cookie.Value; cookie.MaxAge < 0 {
			delete(b.cookies, cookie.Name)
		}
	}
	return a
}

func (b *browser) get(target string) answer { return b.do(request(get, target, "")) }

func (b *browser) form(path string, pairs ...string) *http.Request {
	form := url.Values{"proof": {b.proof}}
	for i := 0; i < len(pairs); i += 2 {
		form.Set(pairs[i], pairs[i+1])
	}
	r := request(post, path, form.Encode())
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.Header.Set("Sec-Fetch-Site", "same-origin")
	return r
}

func (b *browser) post(path string, pairs ...string) answer { return b.do(b.form(path, pairs...)) }

// submit posts a form that must succeed, and returns the page that it leads to.
func (b *browser) submit(path string, pairs ...string) answer {
	b.tb.Helper()
	return b.get(b.post(path, pairs...).want(http.StatusSeeOther).Header().Get("Location")).want(http.StatusOK)
}

// settled gets a page once none of its figures is being computed.
func (b *browser) settled(target string) (a answer) {
	b.tb.Helper()
	testutil.Await(b.tb, target, func() bool { a = b.get(target); return !bytes.Contains(a.Body.Bytes(), []byte("data-updating")) })
	return a
}
