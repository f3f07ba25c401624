package api

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/metrics"
	"github.com/v2vauth/obud/internal/testutil"
)

// pipes is a net.Listener in memory.
type pipes struct {
	conns  chan net.Conn
	closed sync.Once
}

func (p *pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p *pipes) Close() error {
	p.closed.Do(func() { close(p.conns) })
	return nil
}

func (*pipes) Addr() net.Addr { return &net.UnixAddr{} }

func TestOnlyAnUnfinishedRequestTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, d := &pipes{conns: make(chan net.Conn)}, new(daemon.Daemon)
		served := make(chan struct{})
		t.Cleanup(func() { <-served }) // the bubble's clock stops when the test ends
		go func() {
			defer close(served)
			testutil.OK(t, Serve(t.Context(), l, d, metrics.Monitor{Status: func() client.Status { return client.Status{} }}, hclog.NewNullLogger()))
		}()
		ask := func(conn net.Conn, request string) int {
			testutil.Must(io.WriteString(conn, request))
			resp := testutil.Must(http.ReadResponse(bufio.NewReader(conn), nil)) //nolint:bodyclose // a stream has no end
			return resp.StatusCode
		}
		dial := func() net.Conn {
			app, served := net.Pipe()
			t.Cleanup(func() { app.Close() })
			l.conns <- served
			return app
		}
		const send = "POST /v1/send HTTP/1.1\r\nHost: obud\r\nContent-Length: 21\r\n\r\n" + `{"psid":32,"text":""}`
		app := dial()
		ask(app, send)
		ask(dial(), "GET /v1/listen HTTP/1.1\r\nHost: obud\r\n\r\n")
		time.Sleep(time.Hour)
		if status := ask(app, send); status != http.StatusServiceUnavailable {
			t.Errorf("after an idle hour, the answer is %d", status)
		}
		var room int
		for _, err := d.Listen("test", client.Filter{}); err == nil; _, err = d.Listen("test", client.Filter{}) {
			room++
		}
		if room != 63 {
			t.Errorf("after an idle hour there is room for %d more listeners", room)
		}
		start := time.Now()
		if status := ask(app, send[:len(send)-1]); status != http.StatusBadRequest || time.Since(start) != requestTimeout {
			t.Errorf("half a request got %d after %v", status, time.Since(start))
		}
		app.Close()
		time.Sleep(time.Second) // net/http lingers after such an error
	})
}
