package console

import (
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
)

func (s *site) forgiveFailures() {
	s.failures.mu.Lock()
	defer s.failures.mu.Unlock()
	clear(s.failures.buckets)
}

// Whatever the table says of a route's role, only the sign-in is open, and a viewer changes nothing.
func TestEveryRouteRefusesThoseWhoMayNotUseIt(t *testing.T) {
	onBothEngines(t, func(t *testing.T, s *site) {
		const hidden = "bus-12"
		car, key := s.enrol(hidden)
		s.report(car, car, "a reason", "a payload")
		token := testutil.Must(s.service.AddVehicle(s.ctx, "waiting")).Token.Encode()
		revoked := s.operator("gone", store.Admin)
		revokedBrowser, viewer, admin := s.signIn(revoked), s.signIn(s.viewer), s.signIn(s.admin)
		testutil.Must(s.operators.Revoke(s.ctx, "gone"))
		before := s.state()

		strangers := []string{"", revoked, token, hex.EncodeToString(car.Key), hex.EncodeToString(key), base64.RawURLEncoding.EncodeToString(key.Seed())}
		browsers := []*browser{s.browser(), revokedBrowser}
		for _, secret := range append(strangers, s.admin) { // not even a good secret is a cookie
			b := s.browser()
			for name := range admin.cookies {
				b.cookies[name] = secret
			}
			browsers = append(browsers, b)
		}
		for _, secret := range strangers {
			s.browser().post("/signin", "secret", secret).want(http.StatusUnauthorized)
		}

		for _, rt := range routes {
			if rt.path == "/signin" {
				continue
			}
			target, body := rt.path+"?id=1&name="+hidden, ""
			if rt.method == post {
				body = `{"name": "bus-12", "new_name": "x", "labels": {"a": "b"}}`
			}
			visit := func(b *browser) answer {
				if rt.method == get {
					return b.get(target)
				}
				return b.post(rt.path, "name", hidden, "new_name", "x", "label", "a", "value", "b")
			}
			for _, b := range browsers {
				if to := visit(b).want(http.StatusSeeOther).Header().Get("Location"); !strings.HasPrefix(to, "/signin") {
					t.Errorf("%s sends a stranger to %s", rt.path, to)
				}
			}
			allowed := http.StatusForbidden
			if rt.method == get && rt.path != "/add" {
				allowed = http.StatusOK
			}
			if rt.path != "/signout" {
				visit(viewer).want(allowed)
			}
			if rt.browserOnly {
				s.call(s.admin, target, body).want(http.StatusNotFound)
				continue
			}
			s.call(s.viewer, target, body).want(allowed)
			for _, secret := range strangers {
				s.forgiveFailures()
				s.call(secret, target, body).want(http.StatusUnauthorized)
			}
			admin.do(request(rt.method, apiPrefix+target, body)).want(http.StatusUnauthorized) // the API takes no cookie
		}
		if after := s.state(); after != before {
			t.Errorf("the audit log went from\n%s\nto\n%s", before, after)
		}
	})
}

// writeCertificate makes a certificate for console.test, and returns it.
func writeCertificate(t *testing.T, config authority.ConsoleConfig) *x509.Certificate {
	key := testutil.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{DNSNames: []string{"console.test"}, NotAfter: time.Now().Add(time.Hour)}
	der := testutil.Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	testutil.OK(t, os.WriteFile(config.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	testutil.OK(t, os.WriteFile(config.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: testutil.Must(x509.MarshalPKCS8PrivateKey(key))}), 0o600))
	return testutil.Must(x509.ParseCertificate(der))
}

func TestOverTLSAVehiclesKeyOpensNoRoute(t *testing.T) {
	first := newSite(t, "")
	config := authority.ConsoleConfig{Listen: "127.0.0.1:0", Cert: filepath.Join(first.dir, "cert.pem"), Key: filepath.Join(first.dir, "key.pem")}
	roots := x509.NewCertPool()
	roots.AddCert(writeCertificate(t, config))
	s, l := openSite(t, first.dir, Options{ConsoleConfig: config}), testutil.Must(net.Listen("tcp", config.Listen))
	ctx, stop := context.WithCancel(s.ctx)
	served := make(chan error)
	go func() { served <- s.Serve(ctx, l) }()
	defer func() { stop(); testutil.OK(t, <-served) }()

	_, key := s.enrol("bus-12")
	own := testutil.Must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, key.Public().(ed25519.PublicKey), key))
	client := &http.Client{
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{own}, PrivateKey: key}}},
			DialContext:     func(context.Context, string, string) (net.Conn, error) { return net.Dial("tcp", l.Addr().String()) },
		},
	}
	defer client.CloseIdleConnections()
	try := func(method, path, body string) (status int, header http.Header) {
		r := testutil.Must(http.NewRequest(method, "https://console.test"+path, strings.NewReader(body)))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		response, err := client.Do(r)
		testutil.OK(t, err)
		defer response.Body.Close()
		testutil.Must(io.Copy(io.Discard, response.Body))
		return response.StatusCode, response.Header
	}
	for _, rt := range routes {
		if status, header := try(rt.method, rt.path, ""); rt.path != "/signin" && (status != http.StatusSeeOther || !strings.HasPrefix(header.Get("Location"), "/signin")) {
			t.Errorf("%s: status %d, %v", rt.path, status, header)
		}
		if status, _ := try(rt.method, apiPrefix+rt.path, "{}"); !rt.browserOnly && status != http.StatusUnauthorized {
			t.Errorf("%s: the API's status is %d", rt.path, status)
		}
	}
	_, header := try(post, "/signin", "secret="+first.admin)
	if cookie := testutil.Must(http.ParseSetCookie(header.Get("Set-Cookie"))); !cookie.Secure || !cookie.HttpOnly || !strings.HasPrefix(cookie.Name, "__Host-") {
		t.Errorf("the cookie is %v", cookie)
	}
}

func TestTLSIsRequiredOffLoopback(t *testing.T) {
	s := newSite(t, "")
	for _, listen := range []string{":7449", "0.0.0.0:7449", "[::]:7449", "192.0.2.1:7449", "console.test:7449"} {
		testutil.WantText(t, testutil.Err(New(s.service, Options{ConsoleConfig: authority.ConsoleConfig{Listen: listen}})), "needs TLS", "console_cert")
	}
	for _, listen := range []string{"127.0.0.1:7449", "[::1]:7449", "localhost:7449"} {
		testutil.OK(t, authority.ConsoleConfig{Listen: listen}.Check())
	}
	missing := filepath.Join(s.dir, "missing.pem")
	testutil.WantText(t, testutil.Err(New(s.service, Options{ConsoleConfig: authority.ConsoleConfig{Listen: ":7449", Cert: missing}})), "set both")
	testutil.WantText(t, testutil.Err(New(s.service, Options{ConsoleConfig: authority.ConsoleConfig{Listen: ":7449", Cert: missing, Key: missing}})), missing)
}

func TestARenewedCertificateIsTakenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newSite(t, "").dir
		config := authority.ConsoleConfig{Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem")}
		old := writeCertificate(t, config)
		s := openSite(t, dir, Options{ConsoleConfig: config})
		testutil.OK(t, os.WriteFile(config.Key, nil, 0o600))
		time.Sleep(certificateCheck)
		if !testutil.Must(s.cert.current()).Leaf.Equal(old) {
			t.Error("half a renewal lost the certificate")
		}
		renewed := writeCertificate(t, config)
		time.Sleep(certificateCheck)
		if !testutil.Must(s.cert.current()).Leaf.Equal(renewed) {
			t.Error("the old certificate is still in use")
		}
	})
}

func TestOtherSitesGetNothingDone(t *testing.T) {
	s := newSite(t, "")
	s.enrol("bus-12")
	admin, other, before := s.signIn(s.admin), s.signIn(s.admin), s.state()
	for _, rt := range routes {
		if rt.method != post {
			continue
		}
		for _, from := range []http.Header{{"Sec-Fetch-Site": {"cross-site"}}, {"Sec-Fetch-Site": {"same-site"}}, {"Sec-Fetch-Site": nil, "Origin": {"http://127.0.0.1:8000"}}} {
			r := admin.form(rt.path, "name", "bus-12", "secret", s.admin)
			maps.Copy(r.Header, from)
			admin.do(r).want(http.StatusForbidden, "another site")
		}
		if rt.path != "/signin" {
			admin.post(rt.path, "name", "bus-12", "proof", "").want(http.StatusForbidden)
			admin.post(rt.path, "name", "bus-12", "proof", other.proof).want(http.StatusForbidden)
			admin.get(rt.path + "?name=bus-12&proof=" + admin.proof).want(http.StatusNotFound)
		}
	}
	if s.state() != before {
		t.Error("something was done")
	}

	s.options.Hosts = []string{"fleet.test"}
	for host, status := range map[string]int{
		"localhost:7449": 200, "[::1]:7449": 200, "Fleet.test": 200, "rebound.test:7449": 421, "127.0.0.1.rebound.test": 421, "localhost.rebound.test": 421, "": 421,
	} {
		r := request(get, "/signin", "")
		r.Host = host
		if policy := s.send(r).want(status).Header().Get("Content-Security-Policy"); !strings.Contains(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("the policy is %q", policy)
		}
	}
}

func FuzzLocalPath(f *testing.F) {
	for _, address := range []string{"/vehicles?q=is:offline", "//other.test/", "/\\other.test", "https://other.test/vehicles", "javascript:1", "/%2fother.test", "/\t/other.test", "///x"} {
		f.Add(address)
	}
	f.Fuzz(func(t *testing.T, address string) {
		got := localPath(address)
		u, err := url.Parse(got)
		if err != nil || u.Host != "" || u.Scheme != "" || got[0] != '/' || strings.HasPrefix(got, "//") || strings.ContainsAny(got, "\\\t\r\n") || localPath(got) != got {
			t.Fatalf("%q leads to %q", address, got)
		}
	})
}

func FuzzInput(f *testing.F) {
	for _, body := range []string{`{"name": "a", "ids": [1]}`, `{} x`, "name=a&id=1&id=2&generation=3", "id=-1", "sheet=%%", "generation=4294967296"} {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		_, _ = decodeJSON(strings.NewReader(body))
		r := request(post, "/", body)
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if in, err := decodeForm(r, maxBody); err == nil && (in.Through < 0 || len(in.IDs) != len(r.PostForm["id"])) {
			t.Fatalf("%q is read as %+v", body, in)
		}
	})
}

func TestWrongSecretsAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, "")
		signedIn := s.signIn(s.viewer)
		for range failureBurst / 2 {
			s.browser().post("/signin", "secret", "guess").want(http.StatusUnauthorized, "not an operator")
			s.call("guess", "/", "").want(http.StatusUnauthorized)
		}
		s.call(s.admin, "/clusters", "").want(http.StatusTooManyRequests)
		if s.browser().post("/signin", "secret", s.admin).want(http.StatusTooManyRequests, "try again in").Header().Get("Retry-After") == "" {
			t.Error("it does not say how long to wait")
		}
		signedIn.get("/clusters").want(http.StatusOK)
		elsewhere := s.browser().form("/signin", "secret", s.admin)
		elsewhere.RemoteAddr = "192.0.2.2:1"
		s.send(elsewhere).want(http.StatusSeeOther)
		time.Sleep(failureInterval)
		s.signIn(s.admin)

		for i := range 2 * maxNetworks {
			s.failures.add(network(netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 1).String()))
		}
		if len(s.failures.buckets) != maxNetworks {
			t.Errorf("%d networks are remembered", len(s.failures.buckets))
		}
	})
}

func TestSignInsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, "")
		b := s.signIn(s.admin)
		kept := maps.Clone(b.cookies)
		b.post("/signout").want(http.StatusSeeOther)
		b.cookies = kept
		b.get("/clusters").want(http.StatusSeeOther)

		oldest := s.signIn(s.admin)
		for range 20 {
			time.Sleep(time.Second)
			b = s.signIn(s.admin)
		}
		oldest.get("/clusters").want(http.StatusSeeOther)
		time.Sleep(authority.SignInLifetime - time.Second)
		b.get("/clusters").want(http.StatusOK)
		time.Sleep(time.Second)
		to := b.get("/vehicles?q=is:offline").want(http.StatusSeeOther).Header().Get("Location")
		b.get(to).want(http.StatusOK, `value="/vehicles?q=is%3Aoffline"`)
	})
}

func TestOperatorsAreTheSameOnEveryReplicaAndInABackup(t *testing.T) {
	onBothEngines(t, func(t *testing.T, s *site) {
		b, backup := s.signIn(s.admin), filepath.Join(t.TempDir(), "backup")
		b.site = openSite(t, s.dir, Options{})
		b.submit("/signin", "secret", s.admin)
		testutil.Must(s.operators.Revoke(s.ctx, "ops"))
		b.get("/").want(http.StatusSeeOther)
		again := s.operator("ops", store.Admin)
		b.get("/").want(http.StatusSeeOther)
		b.call(s.admin, "/", "").want(http.StatusUnauthorized)

		cookies := s.signIn(again).cookies
		testutil.OK(t, s.service.Backup(s.ctx, backup, func(int) {}))
		contents := string(testutil.Must(os.ReadFile(backup)))
		for _, cookie := range cookies {
			if strings.Contains(contents, cookie) || strings.Contains(contents, again[7:]) {
				t.Error("a secret or a cookie is stored as it is")
			}
		}
		dir := filepath.Join(t.TempDir(), "restored")
		testutil.Must(authority.Restore(s.ctx, dir, authority.Restoration{Backup: backup, Progress: func(int) {}}))
		restored := openSite(t, dir, Options{})
		restored.call(again, "/audit?action=operator", "").want(http.StatusOK, "revoked ops", "added desk as viewer")
		restored.call(s.viewer, "/vehicle/add", `{"name": "x"}`).want(http.StatusForbidden)
		restored.call(s.admin, "/", "").want(http.StatusUnauthorized)
	})
}

func TestBadRequestsAreExplained(t *testing.T) {
	onBothEngines(t, func(t *testing.T, s *site) {
		s.enrol("bus-12")
		for _, c := range []struct {
			path, body string
			status     int
			words      string
		}{
			{"/vehicles?limit=1001", "", 400, "from 0 to 1000"}, {"/vehicles?offset=-1", "", 400, "offset"}, {"/vehicles?sort=colour", "", 400, "last_seen"},
			{"/vehicles?q=is:parked", "", 400, "online"}, {"/vehicles.csv?q=is:parked", "", 400, "online"}, {"/?span=1y", "", 400, "24h"},
			{"/audit?actor=%00", "", 400, "UTF-8"}, {"/audit?action=%ff", "", 400, "UTF-8"}, {"/reports?show=some", "", 400, "applications"},
			{"/vehicle?name=bus-13", "", 404, "no vehicle"}, {"/report?id=9", "", 404, "no report 9"}, {"/nothing", "", 404, "docs/console.md"},
			{"/vehicle/add", `{"name": "bus-12"}`, 409, "already"}, {"/vehicle/add", `{"name": ""}`, 400, "empty"}, {"/vehicle/add", `{"name": "a\u0000"}`, 400, "name"},
			{"/vehicle/add", `{"nmae": "x"}`, 400, "nmae"}, {"/vehicle/add", `{"name": 7}`, 400, "name"}, {"/vehicle/add", `name=x`, 400, "JSON"},
			{"/vehicle/add", `{"name": "x"} {}`, 400, "follows"}, {"/vehicle/add", fmt.Sprintf(`{"name": "%s"}`, strings.Repeat("x", maxBody)), 413, "64 KiB"},
			{"/vehicle/revoke", `{"name": "bus-12", "generation": 2}`, 409, "generation 1"}, {"/vehicle/remove", `{"name": "bus-12"}`, 409, "bus-12"},
			{"/vehicle/revoke", fmt.Sprintf(`{"name": "bus-12", "reason": "%s"}`, strings.Repeat("x", 300)), 400, "shorten"},
			{"/vehicle/import", `{"sheet": ""}`, 400, "nothing was imported"}, {"/report/handle", `{}`, 400, ""}, {"/cluster/dissolve", `{"name": "none"}`, 404, "none"},
			{"/cluster/dissolve", `{"name": "a\u0000"}`, 400, "name"},
		} {
			s.call(s.admin, c.path, c.body).want(c.status, `{"error":`, c.words)
		}
		s.browser().post("/signin", "secret", strings.Repeat("x", maxBody)).want(http.StatusRequestEntityTooLarge)
		s.signIn(s.viewer).get("/vehicles?q=is:parked").want(http.StatusOK, `role="alert"`, "parked")
	})
}

func TestTheConsoleLeavesTheDatabaseRoomForVehicles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, "")
		s.suspects.compute = func(ctx context.Context) (suspects, error) { <-ctx.Done(); return suspects{}, ctx.Err() }
		for range 2 * maxAtWork { // waiting for a figure takes no turn
			go func() { s.call(s.viewer, "/suspects", "") }()
		}
		synctest.Wait()
		if !s.atWork.TryAcquire(maxAtWork) {
			t.Fatal("calls that wait for a figure hold up the others")
		}
		s.call(s.viewer, "/vehicles", "").want(http.StatusTooManyRequests, "too busy")
		s.atWork.Release(maxAtWork)
		s.bulk.Lock()
		s.call(s.viewer, "/vehicles.csv", "").want(http.StatusTooManyRequests, "another import or export")
		s.call(s.viewer, "/vehicles", "").want(http.StatusOK)
	})
}
