package authority

import (
	"bufio"
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// A routeCase is a request that the vehicle called "owner" may make.
type routeCase struct {
	query string
	// prepare, if set, makes what the request needs, and returns its query.
	prepare func(s *site, owner *unit) string
	body    func(s *site, owner *unit, token uplink.Secret) []byte
	// The error codes for the other keys. Empty means the usual: "unknown_key" for
	// an unknown one, and success for another vehicle's.
	unknown, other string
	// own checks that a successful answer holds or did nothing but the caller's.
	own func(s *site, caller string, answer []byte) bool
}

// routeCases has an entry for each of routes.
var routeCases = map[string]routeCase{
	"POST " + uplink.PathEnroll: {
		body:    func(_ *site, _ *unit, token uplink.Secret) []byte { return token[:] },
		unknown: uplink.ErrTokenUsed.Code, other: uplink.ErrKeyInUse.Code,
		own: func(_ *site, caller string, answer []byte) bool { return bytes.Contains(answer, []byte(caller)) },
	},
	"GET " + uplink.PathIdentity: {
		own: func(s *site, caller string, answer []byte) bool {
			return bytes.Equal(answer, testutil.Must(testutil.Must(s.issuer.Identity(s.record(caller).Scheme())).MarshalBinary()))
		},
	},
	"GET " + uplink.PathTime: {
		own: func(_ *site, _ string, answer []byte) bool {
			return new(uplink.Timestamps).UnmarshalBinary(answer) == nil
		},
	},
	"GET " + uplink.PathCredentials: {
		query: "?count=1",
		own: func(s *site, caller string, answer []byte) bool {
			var page uplink.Credentials
			return page.UnmarshalBinary(answer) == nil &&
				reflect.DeepEqual(page.Items, [][]byte{testutil.Must(testutil.Must(s.issuer.Credentials(s.record(caller).Scheme(), pseudonym.Period(page.First), 1))[0].MarshalBinary())})
		},
	},
	"GET " + uplink.PathBlacklist: {
		own: func(s *site, _ string, answer []byte) bool {
			var page uplink.Blacklist
			return page.UnmarshalBinary(answer) == nil && len(page.Entries) == 1 && !bytes.Contains(answer, s.record("revoked").PID)
		},
	},
	"POST " + uplink.PathCheckIn: {
		body: func(*site, *unit, uplink.Secret) []byte {
			return testutil.Must(uplink.CheckIn{Run: uplink.NewMark()}.MarshalBinary())
		},
		own: func(s *site, caller string, answer []byte) bool {
			var r uplink.Receipt
			return r.UnmarshalBinary(answer) == nil && bytes.Contains(testutil.Must(s.store.Runs().Of(s.ctx, s.record(caller))).Ledger, []byte(r.Turn.String()))
		},
	},
	"POST " + uplink.PathHealth: {
		body: func(*site, *unit, uplink.Secret) []byte {
			return testutil.Must(uplink.Health{State: "ready"}.MarshalBinary())
		},
		own: func(s *site, caller string, answer []byte) bool {
			return len(answer) == 0 && s.becomes(caller, func(v VehicleDetail) bool { return v.State == "ready" })
		},
	},
	"POST " + uplink.PathReports: {
		body: func(s *site, owner *unit, _ uplink.Secret) []byte {
			return testutil.Must(uplink.Report{PSID: testPSID, Data: s.seal(owner.provision(), "x")}.MarshalBinary())
		},
		own: func(s *site, caller string, answer []byte) bool {
			reports := testutil.Must(store.Collect(s.Reports(s.ctx, "owner")))
			return len(answer) == 0 && reports[len(reports)-1].ReporterName == caller
		},
	},
}

const noAnswer = "no answer"

// ask makes one request on a new connection, and returns the error code or "ok".
func (s *site) ask(config *tls.Config, method, target string, body []byte) (code string, answer []byte) {
	conn := tls.Client(s.dial(), config)
	defer conn.Close()
	req := testutil.Must(http.NewRequest(method, "https://aa"+target, bytes.NewReader(body)))
	if req.Write(conn) != nil {
		return noAnswer, nil
	}
	resp, err := http.ReadResponse(bufio.NewReader(conn), req)
	if err != nil {
		return noAnswer, nil
	}
	defer resp.Body.Close()
	answer = testutil.Must(io.ReadAll(resp.Body))
	if resp.StatusCode == http.StatusOK {
		return "ok", answer
	}
	var refusal uplink.Error
	if json.Unmarshal(answer, &refusal) != nil {
		return resp.Status, answer
	}
	return refusal.Code, answer
}

func (s *site) tls(key ed25519.PrivateKey) *tls.Config {
	return testutil.Must(uplink.ClientTLS(key, s.PublicKey()))
}

func TestEveryRouteWithEveryKey(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		routes := s.Server.Routes
		if len(routeCases) != len(routes) {
			t.Errorf("%d routes, but %d in routeCases", len(routes), len(routeCases))
		}
		ticket := testutil.Must(s.AddVehicle(s.ctx, "owner"))
		owner, other, revoked, rejoined := s.redeem(ticket), s.enrol("other"), s.enrol("revoked"), s.enrol("rejoined")
		revoked.provision()
		testutil.Must(s.Revoke(s.ctx, "revoked", ""))
		testutil.Must(s.Revoke(s.ctx, "rejoined", ""))
		s.redeem(testutil.Must(s.Rejoin(s.ctx, "rejoined")))

		noKey, notEd25519, borrowed := s.tls(newKey()), s.tls(newKey()), s.tls(owner.key)
		noKey.Certificates = nil
		ecdsaKey, blank := testutil.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), new(x509.Certificate)
		notEd25519.Certificates[0] = tls.Certificate{PrivateKey: ecdsaKey, Certificate: [][]byte{testutil.Must(x509.CreateCertificate(rand.Reader, blank, blank, ecdsaKey.Public(), ecdsaKey))}}
		borrowed.Certificates[0].PrivateKey = newKey()

		for _, r := range routes {
			name := r.Method + " " + r.Path
			c, ok := routeCases[name]
			if !ok {
				t.Errorf("%s is missing from routeCases", name)
				continue
			}
			if c.prepare != nil {
				c.query = c.prepare(s, owner)
			}
			var body []byte
			if c.body != nil {
				body = c.body(s, owner, ticket.Token.Secret)
			}
			or := func(code, usual string) string {
				if code == "" {
					return usual
				}
				return code
			}
			for _, try := range []struct {
				who    string
				config *tls.Config
				want   string
			}{
				{"no key", noKey, noAnswer},
				{"a key of another kind", notEd25519, noAnswer},
				{"the owner's certificate without its key", borrowed, noAnswer},
				{"an unknown key", s.tls(newKey()), or(c.unknown, uplink.ErrUnknownKey.Code)},
				{"a revoked key", s.tls(revoked.key), uplink.ErrRevoked.Code},
				{"the old key of a rejoined vehicle", s.tls(rejoined.key), uplink.ErrRevoked.Code},
				{"owner", s.tls(owner.key), "ok"},
				{"other", s.tls(other.key), or(c.other, "ok")},
			} {
				before := s.state()
				code, answer := s.ask(try.config, r.Method, r.Path+c.query, body)
				switch {
				case code != try.want:
					t.Errorf("%s with %s: got %s, want %s", name, try.who, code, try.want)
				case code == "ok" && !c.own(s, try.who, answer):
					t.Errorf("%s by %s: the answer is not the caller's own", name, try.who)
				case code != "ok" && s.state() != before:
					t.Errorf("%s with %s was refused, but changed the records", name, try.who)
				}
			}
		}
	})
}

func (s *site) state() string {
	log := slices.DeleteFunc(testutil.Must(store.Collect(s.Audit(s.ctx, "", time.Time{}))), func(e store.Event) bool { return e.Action == store.Reenrolled })
	return fmt.Sprint(testutil.Must(store.Collect(s.store.Vehicles(s.ctx, 0))), log, testutil.Must(s.store.Runs().LastChange(s.ctx)), testutil.Must(store.Collect(s.ReportGroups(s.ctx))))
}

func TestBadRequests(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		config := s.tls(s.enrol("a").key)
		for _, c := range []struct {
			method, target string
			size           int
			want           *uplink.Error
		}{
			{"GET", "/", 0, uplink.ErrNotFound},
			{"GET", "/metrics", 0, uplink.ErrNotFound},
			{"POST", "/v1/revoke", 5, uplink.ErrNotFound},
			{"DELETE", uplink.PathBlacklist, 0, uplink.ErrNotFound},
			{"POST", uplink.PathEnroll, 15, uplink.ErrBadRequest},
			{"POST", uplink.PathEnroll, 17, uplink.ErrTooLarge},
			{"GET", uplink.PathTime, 1, uplink.ErrTooLarge},
			{"GET", uplink.PathCredentials + "?count=289", 0, uplink.ErrBadRequest},
			{"GET", uplink.PathCredentials + "?from=-1&count=1", 0, uplink.ErrBadRequest},
			{"GET", uplink.PathCredentials + "?from=9223372036854775808&count=1", 0, uplink.ErrBadRequest},
			{"GET", uplink.PathBlacklist + "?after=7", 0, uplink.ErrBadRequest},
			{"GET", uplink.PathBlacklist + "?wait=300001", 0, uplink.ErrBadRequest},
			{"POST", uplink.PathReports, 3, uplink.ErrBadRequest},
			{"POST", uplink.PathReports, 500, uplink.ErrBadRequest},
			{"POST", uplink.PathReports, uplink.MaxReport + 1, uplink.ErrTooLarge},
		} {
			if code, _ := s.ask(config, c.method, c.target, make([]byte, c.size)); code != c.want.Code {
				t.Errorf("%s %s with %d bytes: got %s, want %s", c.method, c.target, c.size, code, c.want.Code)
			}
		}
	})
}

// FuzzRequest demands that nothing a vehicle sends is taken for the authority's own fault.
func FuzzRequest(f *testing.F) {
	s := newSite(f, testParams(), "")
	s.configure(func(c *Config) { c.AddressRate, c.VehicleRate, c.ReportRate = 1e6, 1e6, 1e6 })
	u := s.enrol("a")
	frame := testutil.Must(uplink.Report{Data: s.seal(u.provision(), "x"), Reason: "\x00"}.MarshalBinary())
	routes, config := s.Server.Routes, s.tls(u.key)
	for i := range routes {
		f.Add(uint8(i), "from=1&count=2&after=ffffffffffffffffffffffffffffffff", frame)
		f.Add(uint8(i), "", make([]byte, 16))
	}
	f.Fuzz(func(t *testing.T, i uint8, query string, body []byte) {
		r := routes[int(i)%len(routes)]
		values, _ := url.ParseQuery(query)
		values.Del("wait")
		s := *s
		s.tb = t
		if code, answer := s.ask(config, r.Method, r.Path+"?"+values.Encode(), body); code == uplink.ErrUnavailable.Code {
			t.Fatalf("%s: %s", r.Path, answer)
		}
	})
}
