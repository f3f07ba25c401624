package uplink

import (
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/tool/sim/memnet"
)

func newKey() (ed25519.PublicKey, ed25519.PrivateKey) {
	public, private, _ := ed25519.GenerateKey(nil)
	return public, private
}

var (
	authorityPublic, authorityKey = newKey()
	vehiclePublic, vehicleKey     = newKey()
)

type dialFunc = func(context.Context, string, string) (net.Conn, error)

func serve(t *testing.T, key ed25519.PrivateKey, handler http.HandlerFunc) dialFunc {
	config, err := ServerTLS(key)
	if err != nil {
		t.Fatal(err)
	}
	l := memnet.Listen()
	server := &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)}
	go server.Serve(tls.NewListener(l, config)) //nolint:errcheck // it ends at Close
	t.Cleanup(func() { server.Close() })
	return l.Dial
}

// connect returns a Client with the addresses a:1, b:1 and so on.
func connect(t *testing.T, dials ...dialFunc) *Client {
	c, err := NewClient(Config{
		Addresses: []string{"a:1", "b:1"}[:len(dials)], Authority: authorityPublic, Key: vehicleKey,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			return dials[address[0]-'a'](ctx, network, address)
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func echoKey(w http.ResponseWriter, r *http.Request) { _, _ = w.Write(PeerKey(r.TLS)) }
func hang(_ http.ResponseWriter, r *http.Request)    { <-r.Context().Done() }

func TestFailOver(t *testing.T) {
	handler := func(h http.HandlerFunc) func(*testing.T) dialFunc {
		return func(t *testing.T) dialFunc { return serve(t, authorityKey, h) }
	}
	for name, tc := range map[string]struct {
		bad  func(*testing.T) dialFunc
		says string
	}{
		"refuses":       {func(*testing.T) dialFunc { l := memnet.Listen(); l.Close(); return l.Dial }, "connection refused"},
		"never accepts": {func(*testing.T) dialFunc { return memnet.Listen().Dial }, "no answer for 10s"},
		"never shakes hands": {func(*testing.T) dialFunc {
			return func(context.Context, string, string) (net.Conn, error) { c, _ := net.Pipe(); return c, nil }
		}, "no answer for 10s"},
		"has another key": {func(t *testing.T) dialFunc {
			return serve(t, vehicleKey, func(http.ResponseWriter, *http.Request) { t.Error("a request reached the wrong server") })
		}, ErrWrongAuthority.Error()},
		"never answers": {handler(hang), "no answer for 10s"},
		"stops halfway": {handler(func(w http.ResponseWriter, r *http.Request) {
			echoKey(w, r)
			w.(http.Flusher).Flush()
			hang(w, r)
		}), "no answer for 10s"},
		"answers 503":      {handler(func(w http.ResponseWriter, _ *http.Request) { ErrUnavailable.Write(w) }), ErrUnavailable.Message},
		"answers 500":      {handler(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) }), "status 500"},
		"answers too much": {handler(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 1<<20)) }), "larger than the limit"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				bad := tc.bad(t)
				if _, err := connect(t, bad).Identity(t.Context()); !errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), tc.says) {
					t.Errorf("alone: %v", err)
				}
				c := connect(t, bad, serve(t, authorityKey, echoKey))
				for _, most := range []time.Duration{defaultPatience, 0} {
					start := time.Now()
					got, err := c.Identity(t.Context())
					if err != nil || !vehiclePublic.Equal(ed25519.PublicKey(got)) || time.Since(start) > most || c.Address() != "b:1" {
						t.Errorf("got %x, %v from %s after %v", got, err, c.Address(), time.Since(start))
					}
				}
			})
		})
	}
}

func TestShortDeadlinesStillFailOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := connect(t, serve(t, authorityKey, hang), serve(t, authorityKey, echoKey))
		for _, want := range []error{context.DeadlineExceeded, nil} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			if _, err := c.Identity(ctx); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
			cancel()
		}
	})
}

func TestRefusalIsFinalAndTyped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := connect(t,
			serve(t, authorityKey, func(w http.ResponseWriter, _ *http.Request) { ErrRateLimited.After(1500 * time.Millisecond).Write(w) }),
			serve(t, authorityKey, echoKey))
		_, err := c.Identity(t.Context())
		if !errors.Is(err, ErrRateLimited) || errors.Is(err, ErrRevoked) || RetryAfter(err) != 2*time.Second {
			t.Errorf("got %v, retry after %v", err, RetryAfter(err))
		}
	})
}

func TestSlowAnswerIsNotADeadOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := connect(t, serve(t, authorityKey, func(w http.ResponseWriter, _ *http.Request) {
			time.Sleep(time.Minute)
			page, _ := Blacklist{More: true}.MarshalBinary()
			for _, b := range page {
				_, _ = w.Write([]byte{b})
				w.(http.Flusher).Flush()
				time.Sleep(defaultPatience / 2)
			}
		}))
		if page, err := c.Blacklist(t.Context(), Cursor{}, time.Minute); err != nil || !page.More {
			t.Errorf("got %+v, %v", page, err)
		}
	})
}

func TestTimeLeavesOutConnecting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := serve(t, authorityKey, func(w http.ResponseWriter, _ *http.Request) {
			receive := time.Now()
			time.Sleep(time.Millisecond)
			b, _ := Timestamps{receive, time.Now()}.MarshalBinary()
			_, _ = w.Write(b)
		})
		c := connect(t, func(ctx context.Context, network, address string) (net.Conn, error) {
			time.Sleep(3 * time.Second)
			return dial(ctx, network, address)
		})
		boot := time.Now()
		x, err := c.Time(t.Context(), func() time.Duration { return time.Since(boot) })
		if err != nil || x.Start != 3*time.Second || x.End-x.Start != time.Millisecond ||
			!x.Receive.Equal(boot.Add(x.Start)) || !x.Send.Equal(boot.Add(x.End)) {
			t.Errorf("got %+v, %v", x, err)
		}
	})
}

func TestCloseEndsCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var requests atomic.Int32
		c := connect(t, serve(t, authorityKey, func(w http.ResponseWriter, r *http.Request) { requests.Add(1); hang(w, r) }))
		start := time.Now()
		time.AfterFunc(time.Second, func() { c.Close() })
		for range 2 {
			if _, err := c.Blacklist(t.Context(), Cursor{}, time.Minute); !errors.Is(err, net.ErrClosed) {
				t.Errorf("got %v", err)
			}
		}
		if time.Since(start) != time.Second || requests.Load() != 1 {
			t.Errorf("%d requests in %v", requests.Load(), time.Since(start))
		}
	})
}

func TestDatesAreIgnoredAndOldTLSIsNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := serve(t, authorityKey, echoKey)
		c := connect(t, dial)
		c.pool.dialer.tls.Time = func() time.Time { return time.Date(1960, 1, 1, 0, 0, 0, 0, time.UTC) }
		if _, err := c.Identity(t.Context()); err != nil {
			t.Errorf("before the certificate's first day: %v", err)
		}
		c = connect(t, dial)
		c.pool.dialer.tls.MinVersion, c.pool.dialer.tls.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
		if _, err := c.Identity(t.Context()); err == nil {
			t.Error("TLS 1.2 was accepted")
		}
	})
}
