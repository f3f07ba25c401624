package uplink

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"
)

// Enroll binds the client's key to the vehicle that the enrolment token was made for.
// Repeating it with the same key and token is safe, so save the key first.
func (c *Client) Enroll(ctx context.Context, secret Secret) (Enrolment, error) {
	var e Enrolment
	err := c.call(ctx, request{method: http.MethodPost, target: PathEnroll, body: secret[:],
		decode: func(b []byte) error { return json.Unmarshal(b, &e) }})
	return e, err
}

// Identity returns what stays the same for this vehicle in every period.
func (c *Client) Identity(ctx context.Context) ([]byte, error) {
	var identity []byte
	err := c.call(ctx, request{method: http.MethodGet, target: PathIdentity,
		decode: func(b []byte) error { identity = b; return nil }})
	return identity, err
}

// Exchange is the four timestamps of one time exchange, in the order they were taken.
type Exchange struct {
	Start time.Duration // the caller's clock just before the request left
	Timestamps
	End time.Duration // the caller's clock just after the answer came
}

// Time makes one time exchange, reading the caller's clock with now. Dialling,
// the TLS handshake and addresses that failed all fall before Start.
func (c *Client) Time(ctx context.Context, now func() time.Duration) (Exchange, error) {
	var x Exchange
	err := c.call(ctx, request{method: http.MethodGet, target: PathTime,
		sending: func() { x.Start = now() },
		decode:  func(b []byte) error { x.End = now(); return x.UnmarshalBinary(b) }})
	return x, err
}

// Credentials returns up to count (at most MaxCredentials) periods' credentials.
// They begin at from, or at the oldest period whose frames are still fresh if
// that is later, so a vehicle with no clock may pass zero.
func (c *Client) Credentials(ctx context.Context, from uint64, count int) (Credentials, error) {
	var page Credentials
	target := fmt.Sprintf("%s?from=%d&count=%d", PathCredentials, from, min(count, MaxCredentials))
	err := c.call(ctx, request{method: http.MethodGet, target: target, limit: MaxPage, decode: page.UnmarshalBinary})
	return page, err
}

// Blacklist returns the entries that follow after. If there are none, it waits
// for one for up to wait (at most MaxWait). It returns ErrRevoked as soon as this
// vehicle is revoked.
func (c *Client) Blacklist(ctx context.Context, after Cursor, wait time.Duration) (Blacklist, error) {
	var page Blacklist
	wait = min(max(wait, 0), MaxWait)
	target := fmt.Sprintf("%s?after=%x&wait=%d", PathBlacklist, after[:], wait.Milliseconds())
	err := c.call(ctx, request{method: http.MethodGet, target: target, wait: wait, limit: MaxPage, decode: page.UnmarshalBinary})
	return page, err
}

// Report uploads a report. After nil the authority has it on disk; repeating it
// is safe. After ErrBadRequest or ErrTooLarge, repeating it is of no use.
func (c *Client) Report(ctx context.Context, r Report) error {
	body, err := r.MarshalBinary()
	if err != nil {
		return err
	}
	return c.call(ctx, request{method: http.MethodPost, target: PathReports, body: body})
}
