// Package client lets a Go application send and receive through a running obud.
// It is a thin layer over the HTTP API of docs/api.md, whose JSON these types are.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"time"
)

// DefaultSocket is where obud listens unless it is configured otherwise.
const DefaultSocket = "/run/obud/obud.sock"

// maxAnswer bounds an answer, and one event of a stream.
const maxAnswer = 1 << 20

// A Client is safe for concurrent use. It connects when first used, and again
// after the daemon restarts.
type Client struct{ http *http.Client }

// New returns a Client for the daemon at a Unix socket.
func New(socket string) *Client {
	return NewWithDialer(func(ctx context.Context) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
		switch {
		case errors.Is(err, fs.ErrPermission):
			err = fmt.Errorf("%w; join the group that owns the socket", err)
		case err != nil:
			err = fmt.Errorf("%w; check that obud is running, and that this is its socket", err)
		}
		return conn, err
	})
}

// NewWithDialer returns a Client that reaches the daemon in some other way.
func NewWithDialer(dial func(context.Context) (net.Conn, error)) *Client {
	return &Client{&http.Client{Transport: &http.Transport{
		DialContext:        func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) },
		DisableCompression: true,
	}}}
}

// Close releases idle connections. It does not end streams.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// An Error is the daemon's refusal of a request.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"error"` // the cause and the fix
	// Period is the current one, for a message that named another.
	Period int64 `json:"period,omitempty"`
	// RetryAfter is how soon congestion control will take another message.
	RetryAfter time.Duration `json:"retry_after_ns,omitempty"`
}

func (e *Error) Error() string { return e.Message }

// A Code classifies an Error. Later versions may add more.
type Code string

// The codes.
const (
	BadRequest Code = "bad_request"
	TooLarge   Code = "too_large" // the payload does not fit the radio
	NotReady   Code = "not_ready" // no enrolment, time, credentials or radio
	NotFound   Code = "not_found"
	Forbidden  Code = "forbidden"
	Conflict   Code = "conflict"
	Busy       Code = "busy" // a queue is full; try again later
	Failed     Code = "failed"
)

// open makes a request, and returns the body of a successful answer.
func (c *Client) open(ctx context.Context, method, target string, body []byte) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://obud"+target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := c.http.Do(req)
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == http.StatusOK {
		return resp.Body, nil
	}
	refusal, err := decode[Error](resp.Body, nil)
	if err != nil || refusal.Code == "" {
		return nil, fmt.Errorf("the answer was HTTP %d, and not obud's; check the socket", resp.StatusCode)
	}
	return nil, &refusal
}

func decode[Answer any](body io.ReadCloser, err error) (answer Answer, _ error) {
	if err != nil {
		return answer, err
	}
	defer body.Close()
	data, err := io.ReadAll(io.LimitReader(body, maxAnswer))
	if err == nil {
		err = json.Unmarshal(data, &answer)
	}
	return answer, err
}

func get[Answer any](ctx context.Context, c *Client, target string) (Answer, error) {
	return decode[Answer](c.open(ctx, http.MethodGet, target, nil))
}

func post[Answer, Request any](ctx context.Context, c *Client, target string, request Request) (answer Answer, _ error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	return decode[Answer](c.open(ctx, http.MethodPost, target, body))
}
