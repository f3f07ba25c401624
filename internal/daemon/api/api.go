// Package api serves the daemon to local applications, as HTTP and JSON.
// docs/api.md describes it, and package client has its types.
package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/metrics"
	"github.com/v2vauth/obud/internal/text"
)

const (
	maxBody        = 64 << 10
	maxConnections = 256
	requestTimeout = 10 * time.Second // to receive a request
	stopTimeout    = 300 * time.Millisecond
)

type server struct {
	daemon      *daemon.Daemon
	turnedAway  func(why error) // may be nil
	mux         *http.ServeMux
	connections atomic.Int32
	// streams is read-locked for each connection taken from the http.Server,
	// which does not wait for those.
	streams sync.RWMutex
}

// Serve answers on l until ctx ends, and closes it. m gives the status, metrics and health.
func Serve(ctx context.Context, l net.Listener, d *daemon.Daemon, m metrics.Monitor, log hclog.Logger) error {
	s := &server{daemon: d, turnedAway: m.TurnedAway, mux: http.NewServeMux()}
	s.route(http.MethodPost, "/v1/send", s.send)
	s.route(http.MethodGet, "/v1/listen", s.listen)
	s.route(http.MethodGet, "/v1/status", func(w http.ResponseWriter, _ *http.Request) error { return answer(w, http.StatusOK, m.Status()) })
	s.route(http.MethodPost, "/v1/report", call(s.report))
	s.route(http.MethodPost, "/v1/enroll", call(s.enroll))
	s.routeClusters()
	m.Mount(s.mux)
	s.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		fail(w, refuse(client.NotFound, "there is no route %s; try /v1/status", text.Safe(r.URL.Path)))
	})

	web := &http.Server{
		Handler: s.mux, ReadTimeout: requestTimeout, IdleTimeout: -1, MaxHeaderBytes: 16 << 10,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnContext: withPeer, ConnState: s.track,
		ErrorLog: log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn}),
	}
	stopped := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(stopped)
		grace, cancel := context.WithTimeout(context.Background(), stopTimeout)
		defer cancel()
		if web.Shutdown(grace) != nil {
			web.Close()
		}
	})
	err := web.Serve(quietListener{l})
	if stop() {
		return errors.Join(err, web.Close())
	}
	<-stopped
	s.streams.Lock()
	defer s.streams.Unlock()
	return nil
}

// track counts connections, and turns away those past the limit before they
// can send anything.
func (s *server) track(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		if s.connections.Add(1) > maxConnections {
			refusal := refuse(client.Busy, "the daemon has %d connections, which is the limit; close some", maxConnections)
			if s.turnedAway != nil {
				s.turnedAway(refusal)
			}
			body, _ := json.Marshal(refusal)
			fmt.Fprintf(conn, "HTTP/1.1 429 Too Many Requests\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
			conn.Close()
		}
	case http.StateClosed, http.StateHijacked:
		s.connections.Add(-1)
	}
}

// A handler returns an error only if it has written nothing.
type handler func(http.ResponseWriter, *http.Request) error

func (s *server) route(method, path string, h handler) {
	s.mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != method {
			w.Header().Set("Allow", method)
			_ = answer(w, http.StatusMethodNotAllowed, refuse(client.BadRequest, "%s takes %s", path, method))
		} else if err := h(w, r); err != nil {
			fail(w, err)
		}
	})
}

// call makes a handler of a function from JSON to JSON.
func call[Request, Answer any](f func(context.Context, Request) (Answer, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := readBody(w, r)
		if err != nil {
			return err
		}
		request, err := parseJSON[Request](body)
		if err != nil {
			return err
		}
		result, err := f(r.Context(), request)
		if err != nil {
			return err
		}
		return answer(w, http.StatusOK, result)
	}
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, refuse(client.TooLarge, "the request is over the limit of %d bytes; `obud status` gives the limit of a payload", maxBody)
	} else if err != nil {
		return nil, refuse(client.BadRequest, "cannot read the request: %v", err)
	}
	return body, nil
}

// parseJSON refuses unknown fields: a misspelt "cluster" must not make a private
// message a broadcast.
func parseJSON[Request any](body []byte) (request Request, _ error) {
	body, err := text.Decode(body)
	if err == nil {
		dec := json.NewDecoder(bytes.NewReader(body))
		dec.DisallowUnknownFields()
		if err = dec.Decode(&request); err == nil && len(bytes.TrimSpace(body[dec.InputOffset():])) > 0 {
			err = errors.New("more follows the first value")
		}
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		return request, refuse(client.BadRequest, "%s", text.WrongType(wrong))
	}
	if err != nil {
		return request, refuse(client.BadRequest, "the body must be one JSON object, with bytes in base64: %s", text.Safe(strings.TrimPrefix(err.Error(), "json: ")))
	}
	return request, nil
}

func answer[T any](w http.ResponseWriter, status int, v T) error {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = cli.PrintJSON(w, v) // the application has gone
	return nil
}

var statusOf = map[client.Code]int{
	client.BadRequest: http.StatusBadRequest,
	client.Forbidden:  http.StatusForbidden,
	client.NotFound:   http.StatusNotFound,
	client.Conflict:   http.StatusConflict,
	client.TooLarge:   http.StatusRequestEntityTooLarge,
	client.Busy:       http.StatusTooManyRequests,
	client.Failed:     http.StatusInternalServerError,
	client.NotReady:   http.StatusServiceUnavailable,
}

func fail(w http.ResponseWriter, err error) {
	refusal, ok := errors.AsType[*client.Error](err)
	if !ok {
		refusal = refuse(client.Failed, "%v", err)
	}
	_ = answer(w, statusOf[refusal.Code], refusal)
}

func refuse(code client.Code, format string, args ...any) *client.Error {
	return &client.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (s *server) report(_ context.Context, r client.Report) (struct{}, error) {
	return struct{}{}, s.daemon.Report(r)
}

// enroll is not for every application: it decides whose authority the unit trusts.
func (s *server) enroll(ctx context.Context, r client.EnrollRequest) (client.Enrolment, error) {
	if peer := peerOf(ctx); peer == nil || peer.Uid != 0 && int(peer.Uid) != os.Geteuid() {
		return client.Enrolment{}, refuse(client.Forbidden, "only root and the daemon's own user may enrol; use sudo")
	}
	return s.daemon.Enroll(ctx, r, nil)
}
