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
	err := c.call(ctx, request{method: http.MethodGet, target: PathIdentity, large: true,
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
// that is later, so a vehicle with no clock may pass zero. With an error it
// returns those that arrived whole.
func (c *Client) Credentials(ctx context.Context, from uint64, count int) (Credentials, error) {
	var page Credentials
	count = min(count, MaxCredentials)
	if c.config.Sliced {
		count = c.downloads.fit(PathCredentials, maxSlice, count)
	}
	target := fmt.Sprintf("%s?from=%d&count=%d", PathCredentials, from, count)
	err := c.call(ctx, request{method: http.MethodGet, target: target, limit: MaxPage, large: true, decode: page.UnmarshalBinary,
		salvage: func(b []byte) bool {
			page = Credentials{}
			_ = page.UnmarshalBinary(b) // it is cut short
			return len(page.Items) > 0
		}})
	c.downloads.noteItems(PathCredentials, page.Items)
	return page, err
}

// usualEntry is about the size of a blacklist entry, in bytes.
const usualEntry = 200

// Blacklist returns the entries that follow after. If there are none, it waits
// for one for up to wait (at most MaxWait). It returns ErrRevoked as soon as this
// vehicle is revoked. With an error it returns the entries that arrived whole, and
// Next is after.
func (c *Client) Blacklist(ctx context.Context, after Cursor, wait time.Duration) (Blacklist, error) {
	var page Blacklist
	target := fmt.Sprintf("%s?after=%x", PathBlacklist, after[:])
	if c.config.Sliced {
		target += fmt.Sprintf("&count=%d", c.downloads.fit(PathBlacklist, usualEntry, MaxEntries))
	}
	var arrived [][]byte
	err := c.call(ctx, request{method: http.MethodGet, target: target, wait: min(max(wait, 0), MaxWait), limit: MaxPage, decode: page.UnmarshalBinary,
		salvage: func(b []byte) bool {
			var cut Blacklist
			_ = cut.UnmarshalBinary(b) // it is cut short
			if len(cut.Entries) > len(arrived) {
				arrived = cut.Entries
			}
			return false // only a whole page moves the cursor, so the rest is still needed
		}})
	if err != nil {
		return Blacklist{Next: after, Entries: arrived}, err
	}
	c.downloads.noteItems(PathBlacklist, page.Entries)
	return page, nil
}

// Report uploads a report. After nil the authority has it on disk; repeating it
// is safe. After ErrBadRequest or ErrTooLarge, repeating it is of no use.
func (c *Client) Report(ctx context.Context, r Report) error {
	body, err := r.MarshalBinary()
	if err != nil {
		return err
	}
	return c.call(ctx, request{method: http.MethodPost, target: PathReports + r.padding(len(body)), body: body})
}
