package authority

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/tool/sim/memnet"
	"github.com/v2vauth/obud/internal/uplink"
)

// closesAfter returns how long the authority leaves a connection open.
func closesAfter(conn net.Conn) time.Duration {
	start := time.Now()
	_, _ = io.Copy(io.Discard, conn)
	return time.Since(start)
}

// hold returns a connection on which one request has been answered.
func (s *site) hold(config *tls.Config) net.Conn {
	conn := tls.Client(s.dial(), config)
	testutil.Must(fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: aa\r\n\r\n", uplink.PathTime))
	testutil.Must(http.ReadResponse(bufio.NewReader(conn), nil)).Body.Close() //nolint:bodyclose // Must hides the Close
	return conn
}

func TestVehicleRate(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		greedy, quiet := s.enrol("greedy"), s.enrol("quiet")
		for range 200 {
			testutil.Must(greedy.Identity(s.ctx))
		}
		_, err := greedy.Identity(s.ctx)
		testutil.WantErr(t, err, uplink.ErrRateLimited)
		testutil.Must(quiet.Identity(s.ctx))
		time.Sleep(uplink.RetryAfter(err))
		testutil.Must(greedy.Identity(s.ctx))
	})
}

func TestStrangersAreLimitedByAddress(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		member := s.enrol("member")
		testutil.Must(member.Identity(s.ctx))
		s.configure(func(c *Config) { c.AddressRate = 1 })
		stranger := s.connect(newKey())
		for range 20 {
			testutil.WantErr(t, testutil.Err(stranger.Enroll(s.ctx, uplink.NewSecret())), uplink.ErrTokenUnknown)
		}
		testutil.WantErr(t, testutil.Err(stranger.Enroll(s.ctx, uplink.NewSecret())), uplink.ErrUnreachable)
		testutil.Must(member.Identity(s.ctx)) // from the same address
		time.Sleep(time.Second)
		testutil.WantErr(t, testutil.Err(stranger.Identity(s.ctx)), uplink.ErrUnknownKey)
	})
}

func TestIdleStrangersMakeWay(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.configure(func(c *Config) { c.MaxPending = 3 })
		idle := []net.Conn{s.dial(), s.dial(), s.dial()}
		s.enrol("a")
		if first, last := closesAfter(idle[0]), closesAfter(idle[2]); first != 0 || last != 10*time.Second {
			t.Errorf("the oldest closed after %v, the newest after %v", first, last)
		}
		if d := closesAfter(s.hold(s.tls(newKey()))); d != 0 {
			t.Errorf("a stranger kept its connection for %v after a request", d)
		}
	})
}

func TestConnectionLimits(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		a, b := s.enrol("a"), s.enrol("b")
		s.configure(func(c *Config) { c.MaxVehicleConnections, c.MaxConnections = 2, 3 })
		held := []net.Conn{s.hold(s.tls(a.key)), s.hold(s.tls(a.key)), s.hold(s.tls(a.key))}
		if d := closesAfter(held[0]); d != 0 {
			t.Errorf("a vehicle's oldest connection lasted %v", d)
		}
		s.hold(s.tls(b.key))
		if d := closesAfter(s.dial()); d != 0 {
			t.Errorf("a connection past the limit waited %v", d)
		}
		if d := closesAfter(held[2]); d != 2*time.Minute {
			t.Errorf("an idle connection lasted %v", d)
		}
		synctest.Wait()
		if _, page := s.scrape("/metrics"); !strings.Contains(page, "\naad_connections 0\n") || !strings.Contains(page, "\naad_connected_vehicles 0\n") {
			t.Errorf("connections are still counted:\n%s", page)
		}
	})
}

func TestOversizeHandshakeAndBody(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("a")
		config := s.tls(u.key)
		for chain := &config.Certificates[0].Certificate; len(*chain)*len((*chain)[0]) < 56<<10; {
			*chain = append(*chain, (*chain)[0])
		}
		if code, _ := s.ask(config, "GET", uplink.PathTime, nil); code != noAnswer {
			t.Errorf("a huge certificate chain got %s", code)
		}

		for body, want := range map[string]string{
			"Transfer-Encoding: chunked\r\n\r\n11\r\n" + strings.Repeat("x", 17) + "\r\n0\r\n\r\n": " 413 ",
			"Content-Length: 16\r\n\r\nnever finished":                                             " 503 ",
		} {
			conn := tls.Client(s.dial(), s.tls(u.key))
			testutil.Must(fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: aa\r\n%s", uplink.PathEnroll, body))
			if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, want) {
				t.Errorf("%.20q: got %q, %v", body, line, err)
			}
		}
	})
}

// scrape gets a page from the metrics listener.
func (s *site) scrape(path string) (int, string) {
	l := memnet.Listen()
	defer l.Close()
	go s.Server.ServeMetrics(l, func() error { return nil }) //nolint:errcheck // it ends when l closes
	client := http.Client{Transport: &http.Transport{DialContext: l.Dial, DisableKeepAlives: true}}
	resp, err := client.Get("http://aa" + path)
	testutil.OK(s.tb, err)
	defer resp.Body.Close()
	return resp.StatusCode, string(testutil.Must(io.ReadAll(resp.Body)))
}

func TestMetricsAndHealth(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("secret-name")
		testutil.Must(u.Credentials(s.ctx, 0, 5))
		testutil.WantErr(t, testutil.Err(s.connect(newKey()).Identity(s.ctx)), uplink.ErrUnknownKey)
		_, page := s.scrape("/metrics")
		for _, want := range []string{"aad_credentials_issued_total 5", "aad_connected_vehicles 1", `aad_requests_total{result="unknown_key",route="/v1/identity"} 1`} {
			if !strings.Contains(page, want+"\n") || strings.Contains(page, "secret-name") {
				t.Errorf("no %s in:\n%s", want, page)
			}
		}
		if status, _ := s.scrape("/healthz"); status != http.StatusOK {
			t.Errorf("health is %d", status)
		}

		// Without its database, the authority sends waiting vehicles elsewhere.
		time.AfterFunc(time.Second, func() { s.store.Close() })
		start := time.Now()
		if _, err := u.Blacklist(s.ctx, uplink.Cursor{}, time.Minute); !errors.Is(err, uplink.ErrUnavailable) || time.Since(start) > 2*time.Second {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
		time.Sleep(time.Minute)
		if status, _ := s.scrape("/healthz"); status != http.StatusServiceUnavailable || !s.Server.Alive() {
			t.Errorf("health is %d, alive %v", status, s.Server.Alive())
		}
		s.Close()
		if time.Sleep(time.Minute); s.Server.Alive() {
			t.Error("alive with its loop stopped")
		}
	})
}
