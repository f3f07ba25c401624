package uplink

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/poorlink"
)

func noise(n int, seed byte) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// across returns a sliced Client whose one address is behind a poor link.
func across(t *testing.T, config poorlink.Config, handler http.HandlerFunc) (*Client, *poorlink.Link) {
	link := poorlink.New(config, serve(t, authorityKey, handler))
	t.Cleanup(link.Close)
	c := connect(t, link.Dial)
	c.config.Sliced = true
	return c, link
}

// answering serves the time, and body for anything else.
func answering(body func() []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == PathTime {
			WriteAnswer(w, r, testutil.Must(Timestamps{time.Now(), time.Now()}.MarshalBinary()), time.Minute)
		} else {
			WriteAnswer(w, r, body(), time.Minute)
		}
	}
}

func fetchLarge(ctx context.Context, c *Client) (body []byte, err error) {
	err = c.call(ctx, request{method: http.MethodGet, target: PathClusterGrant, limit: MaxPage, large: true,
		decode: func(b []byte) error { body = b; return nil }})
	return body, err
}

func TestAnAnswerLongerThanAnyConnectionArrives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		want := noise(300<<10, 1)
		c, link := across(t, poorlink.Config{Rate: 64000, Delay: 50 * time.Millisecond, CutEvery: 5 * time.Second, Outage: time.Second, Seed: 1},
			answering(func() []byte { return want }))
		got, err := fetchLarge(t.Context(), c)
		for calls := 1; errors.Is(err, ErrUnreachable) && calls < 100; calls++ {
			time.Sleep(500 * time.Millisecond)
			got, err = fetchLarge(t.Context(), c)
		}
		used, connections := link.Usage()
		if err != nil || !bytes.Equal(got, want) || connections < 8 || used > int64(len(want))*115/100 {
			t.Errorf("got %d of %d bytes (%v) for %d on %d connections", len(got), len(want), err, used, connections)
		}
	})
}

func TestAnAnswerThatChangesIsNotSpliced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var requests atomic.Int32
		c, _ := across(t, poorlink.Config{Rate: 64000}, answering(func() []byte { return noise(50<<10, byte(requests.Add(1))) }))
		got, err := fetchLarge(t.Context(), c)
		if err != nil || requests.Load() != 2 || !bytes.Equal(got, noise(50<<10, 2)) {
			t.Errorf("got %d bytes in %d requests: %v", len(got), requests.Load(), err)
		}
	})
}

func TestAWrongRangeIsRefused(t *testing.T) {
	for _, contentRange := range []string{"bytes 1-4/9", "bytes 0-3/3", "bytes 0-8/9", "bytes 0-3/99999999", "bytes 0-3/-1", ""} {
		synctest.Test(t, func(t *testing.T) {
			c, _ := across(t, poorlink.Config{}, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("ETag", `"x"`)
				w.Header().Set("Content-Range", contentRange)
				w.WriteHeader(http.StatusPartialContent)
				_, _ = w.Write([]byte("four"))
			})
			if got, err := fetchLarge(t.Context(), c); !errors.Is(err, ErrUnreachable) {
				t.Errorf("%q: got %q, %v", contentRange, got, err)
			}
		})
	}
}

func TestADownloadNeitherHoldsUpNorSpoilsTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		body := noise(MaxPage, 1)
		c, link := across(t, poorlink.Config{Rate: 2_000_000, Delay: 100 * time.Millisecond}, answering(func() []byte { return body }))
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go fetchLarge(ctx, c) //nolint:errcheck // it is cancelled
		time.Sleep(4 * time.Second)
		boot := time.Now()
		for _, rate := range []int{2_000_000, 64000, 9600} {
			link.Set(poorlink.Config{Rate: rate, Delay: 100 * time.Millisecond})
			for range 5 {
				asked := time.Now()
				x, err := c.Time(ctx, func() time.Duration { return time.Since(boot) })
				if err != nil || x.End-x.Start > 450*time.Millisecond && time.Since(asked) < 4*time.Second || time.Since(asked) > 20*time.Second {
					t.Errorf("at %d bit/s: a round trip of %v, after %v: %v", rate, x.End-x.Start, time.Since(asked), err)
				}
			}
		}
	})
}

// released answers as the released authority does: all at once, with no ETag.
func released(body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body)
	}
}

func TestWholeItemsOfACutAnswerAreKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		items := slices.Collect(slices.Chunk(noise(200_000, 1), 2000))
		cutting := poorlink.Config{Rate: 64000, CutEvery: 5 * time.Second}
		c, _ := across(t, cutting, released(testutil.Must(Credentials{First: 7, Horizon: 200, Items: items}.MarshalBinary())))
		page, err := c.Credentials(t.Context(), 7, 100)
		if n := len(page.Items); !errors.Is(err, ErrCut) || page.First != 7 || n < 10 || !slices.EqualFunc(page.Items, items[:n], bytes.Equal) {
			t.Errorf("got %d credentials from %d: %v", n, page.First, err)
		}
		c, _ = across(t, cutting, released(testutil.Must(Blacklist{Next: Cursor{2}, Entries: items}.MarshalBinary())))
		list, err := c.Blacklist(t.Context(), Cursor{1}, 0)
		if n := len(list.Entries); !errors.Is(err, ErrCut) || list.Next != (Cursor{1}) || n < 10 || !slices.EqualFunc(list.Entries, items[:n], bytes.Equal) {
			t.Errorf("got %d entries and the cursor %x: %v", n, list.Next, err)
		}
	})
}

func TestARecordSlowerThanThePatienceIsNotSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		want := noise(200<<10, 1) // TLS's records grow to 16 kB, which is 14 s
		c, _ := across(t, poorlink.Config{Rate: 9600}, released(want))
		if got, err := fetchLarge(t.Context(), c); err != nil || !bytes.Equal(got, want) {
			t.Errorf("got %d bytes: %v", len(got), err)
		}
		c, _ = across(t, poorlink.Config{Rate: 9600}, func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
		testutil.OK(t, c.Report(t.Context(), Report{Data: noise(MaxFrame, 2)}))
	})
}

func TestCallersOutOfCoverageTimeOutTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := connect(t, func(ctx context.Context, _, _ string) (net.Conn, error) { <-ctx.Done(); return nil, ctx.Err() })
		began := time.Now()
		var callers sync.WaitGroup
		for range 5 {
			callers.Go(func() { testutil.WantText(t, testutil.Err(c.Identity(t.Context())), "no answer for 10s") })
		}
		callers.Wait()
		if time.Since(began) != defaultPatience || c.Reached() {
			t.Errorf("it took %v", time.Since(began))
		}
	})
}

func TestASlowRequestHoldsOthersUpOnlyBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := across(t, poorlink.Config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == PathClusters {
				hang(w, r)
			}
		})
		go c.Clusters(t.Context()) //nolint:errcheck // it is cancelled
		synctest.Wait()
		began := time.Now()
		if _, err := c.Identity(t.Context()); err != nil || time.Since(began) != turnTime {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}

// tapped notes what a connection sends before it has read anything: the ClientHello.
type tapped struct {
	net.Conn
	hello func([]byte)
	once  sync.Once
}

func (c *tapped) Write(p []byte) (int, error) {
	c.once.Do(func() { c.hello(slices.Clone(p)) })
	return c.Conn.Write(p)
}

func TestEveryConnectionRestsOnAPostQuantumHandshakeAndNoTicketRepeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var states []tls.ConnectionState
		handler := func(w http.ResponseWriter, r *http.Request) {
			states = append(states, *r.TLS)
			w.Header().Set("Connection", "close")
			echoKey(w, r)
		}
		var hellos [][]byte
		dial, broken := serve(t, authorityKey, handler), false
		c := connect(t, func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dial(ctx, network, address)
			if broken {
				broken = false
				conn.Close()
			}
			return &tapped{Conn: conn, hello: func(b []byte) { hellos = append(hellos, b) }}, err
		})
		for i, step := range []struct {
			before  func()
			resumed bool
		}{
			{func() {}, false},
			{func() {}, true},
			{func() {}, true},
			{func() { broken = true }, false}, // the ticket was shown, and is spent
			{func() { dial = serve(t, authorityKey, handler) }, false}, // a restart, or another replica
			{func() {}, false},
			{func() { time.Sleep(resumePause) }, true},
		} {
			step.before()
			key, err := c.Identity(t.Context())
			if err != nil || !bytes.Equal(key, vehiclePublic) || len(states) != i+1 {
				t.Fatalf("call %d: %x, %v, after %d requests", i, key, err, len(states))
			}
			if s := states[i]; s.DidResume != step.resumed || !s.DidResume && s.CurveID != tls.X25519MLKEM768 {
				t.Errorf("call %d: resumed is %v, with %v", i, s.DidResume, s.CurveID)
			}
		}
		if full, resumed := len(hellos[0]), len(hellos[1]); resumed > full/2 {
			t.Errorf("the hellos have %d and %d bytes", full, resumed)
		}
		for i, hello := range hellos {
			ticket := hello[len(hello)-100 : len(hello)-68] // in a full hello, part of a key share
			if slices.ContainsFunc(hellos[:i], func(other []byte) bool { return len(hello) < 1000 && bytes.Contains(other, ticket) }) {
				t.Errorf("hello %d repeats a ticket", i)
			}
		}
		dial = serve(t, vehicleKey, handler)
		testutil.WantErr(t, testutil.Err(c.Identity(t.Context())), ErrWrongAuthority)
	})
}

func TestPollsAreStampedAndAnswersSeen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := across(t, poorlink.Config{}, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Echo", r.Header.Get("Stamp"))
			WriteAnswer(w, r, testutil.Must(Blacklist{}.MarshalBinary()), time.Minute)
		})
		var echoes []string
		c.config.Stamp = func(h http.Header) { h.Set("Stamp", "x") }
		c.config.Answered = func(h http.Header) { echoes = append(echoes, h.Get("Echo")) }
		testutil.Must(c.Blacklist(t.Context(), Cursor{}, time.Minute))
		testutil.Must(c.Identity(t.Context()))
		if got := strings.Join(echoes, ","); got != "x," {
			t.Errorf("the echoes are %q", got)
		}
	})
}

// FuzzRange requires that whatever range is asked for, a download takes the answer as
// the right bytes of the body, or refuses it.
func FuzzRange(f *testing.F) {
	for _, text := range []string{"", "bytes=0-9", "bytes=0-", "bytes=5-", "bytes=5-4", "bytes=-5", "bytes=0-99999", "bytes=5000-", "bytes=1-2,4-5", "bytes=0-9223372036854775807"} {
		f.Add(text, uint16(0))
		f.Add(text, uint16(5))
	}
	body := noise(3000, 1)
	ask := func(text string) *http.Response {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header["Range"] = []string{text}
		WriteAnswer(w, r, body, time.Minute)
		return w.Result()
	}
	f.Fuzz(func(t *testing.T, text string, held uint16) {
		resp := ask(text)
		defer resp.Body.Close()
		d := download{tag: resp.Header.Get("ETag"), body: slices.Clone(body[:int(held)%len(body)])}
		_, err := d.read(resp, MaxPage, false)
		if !bytes.HasPrefix(body, d.body) || d.whole != (len(d.body) == len(body)) || err != nil && resp.StatusCode == http.StatusOK {
			t.Errorf("status %d gave %d bytes, whole %v: %v", resp.StatusCode, len(d.body), d.whole, err)
		}
	})
}
