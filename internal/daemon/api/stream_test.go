package api

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http/httputil"
	"reflect"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/metrics"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

func TestAppendEventMatchesMarshalJSON(t *testing.T) {
	if event, message := reflect.TypeFor[client.Event]().NumField(), reflect.TypeFor[client.Message]().NumField(); event != 7 || message != 9 {
		t.Fatalf("an Event has %d fields and a Message %d: teach appendEvent and this test the new ones", event, message)
	}
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 500 {
		e := client.Event{Type: client.MessageEvent, Time: time.UnixMilli(100 * random.Int64N(1<<36)).UTC()}
		e.ID, e.PSID, e.Verified = "00ff00ff00ff00ff", random.Uint32()>>random.UintN(33), random.IntN(4) > 0
		e.Payload = bytes.Repeat([]byte{byte(i)}, i%7)
		for _, change := range []func(){
			func() { e.RSSI = new(-random.IntN(100)) },
			func() { e.Frame = bytes.Repeat([]byte{0xFB}, i%5) },
			func() { e.Contested = true },
			func() { e.Cluster = `a"<b` },
			func() { e.Verified, e.Envelope, e.ID, e.Time = false, "signed", "", time.Time{} },
		} {
			if random.IntN(3) == 0 {
				change()
			}
		}
		if got, want := string(appendEvent([]byte("x"), &e)), "x"+string(testutil.Must(e.MarshalJSON()))+"\n"; got != want {
			t.Fatalf("got  %swant %s", got, want)
		}
	}
}

// A station is a running daemon that is not enrolled, and so offers its listeners
// whatever unsealed frames it hears.
type station struct {
	t      *testing.T
	daemon *daemon.Daemon
	app    *client.Client
	air    *loopback.Radio
	sent   uint64
	stop   func()
}

func newStation(t *testing.T) *station {
	socket, medium, log := socketPath(t), loopback.New(loopback.Config{}), hclog.NewNullLogger()
	store := testutil.Must(keystore.Open(t.TempDir()))
	s := &station{t: t, app: client.New(socket), air: medium.Attach()}
	s.daemon = testutil.Must(daemon.New(daemon.Options{Store: store, Radio: medium.Attach(), Clock: clock.New(clock.Config{}), Log: log}))
	l := testutil.Must(Listen(socket, ""))
	ctx, cancel := context.WithCancel(t.Context())
	var group errgroup.Group
	group.Go(func() error { return s.daemon.Run(ctx) })
	group.Go(func() error { return Serve(ctx, l, s.daemon, metrics.Monitor{Status: s.daemon.Status}, log) })
	s.stop = func() {
		cancel()
		if err := group.Wait(); err != nil {
			t.Error(err)
		}
	}
	t.Cleanup(func() {
		s.stop()
		s.air.Close()
		store.Close()
	})
	return s
}

func (s *station) until(what string, done func(client.Status) bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(s.daemon.Status()); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("never %s", what)
		}
	}
}

// hear sends numbered frames, never more at once than the radio can queue.
func (s *station) hear(count int) {
	payload := make([]byte, 1000)
	for i := range count {
		binary.BigEndian.PutUint64(payload, s.sent)
		if err := s.air.Send(testutil.Must(wsmp.AppendUnsecured(nil, 0x20, payload)), 0); err != nil {
			s.t.Fatal(err)
		}
		if s.sent++; i%50 == 49 || i == count-1 {
			s.until("heard the frames", func(status client.Status) bool { return status.Received == s.sent })
		}
	}
}

func TestAStreamKeepsOrderThroughStalls(t *testing.T) {
	s := newStation(t)
	stream := testutil.Must(s.app.Listen(t.Context(), client.Filter{Unverified: true}))
	defer stream.Close()
	var next uint64
	for _, burst := range []int{1, 1, 20, 1000, 1, 1, 400, 1} { // the socket holds about 150
		for s.hear(burst); next < s.sent; next++ {
			if e := testutil.Must(stream.Next()); len(e.Payload) != 1000 || binary.BigEndian.Uint64(e.Payload) != next || e.Frame != nil {
				t.Fatalf("got %.60v, want message %d", e, next)
			}
		}
	}
	s.stop()
	if _, err := stream.Next(); !errors.Is(err, io.EOF) {
		t.Errorf("after the daemon stopped, the error is %v", err)
	}
}

func TestAStalledStreamEnds(t *testing.T) {
	s := newStation(t)
	leaves, stays := testutil.Must(s.app.Listen(t.Context(), client.Filter{Unverified: true})), testutil.Must(s.app.Listen(t.Context(), client.Filter{Unverified: true}))
	defer stays.Close()
	idle := testutil.Must(s.app.Listen(t.Context(), client.Filter{}))
	s.hear(1000)
	leaves.Close()
	idle.Close()
	s.until("saw two applications leave", func(status client.Status) bool { return status.Listeners == 1 })
	s.stop() // must not wait for the one that does not read
}

func TestWhatTakeCannotSendFollows(t *testing.T) {
	socket := socketPath(t)
	l := testutil.Must(Listen(socket, ""))
	defer l.Close()
	app := testutil.Must(net.Dial("unix", socket))
	defer app.Close()
	conn := testutil.Must(l.Accept())
	out := testutil.Must(newStream(conn.(*net.UnixConn)))
	conn.Close()

	// These are large, so that the last is cut in the middle.
	e := &client.Event{Type: client.MessageEvent, Message: client.Message{Payload: make([]byte, 100_000)}}
	want := appendEvent(nil, e)
	for out.take(e) {
		want = appendEvent(want, e)
	}
	listener := testutil.Must(newStation(t).daemon.Listen("test", client.Filter{}))
	listener.Close()
	go func() {
		defer out.close()
		out.serve(t.Context(), listener)
	}()
	if got, err := io.ReadAll(httputil.NewChunkedReader(app)); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d bytes and %v, want the %d that were taken", len(got), err, len(want))
	}
}
