package uplink

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// SlowestUpload, in bytes a second, is how both ends give a request's body time to
// cross. To the vehicle that looks like silence, since its kernel takes it all at once.
const SlowestUpload = 500

const (
	// turnTime is how long a request that gets no answer keeps the others waiting.
	turnTime  = 3 * time.Second
	maxHeader = 8 << 10
)

// exchange makes one HTTP request, and adds what comes of the answer to d.
func (c *Client) exchange(ctx context.Context, address string, r request, d *download) (err error) {
	if d.tag == "" {
		d.discard()
	}
	if r.wait > 0 && (len(d.body) > 0 || !c.pool.mayPoll(ctx)) {
		r.wait = 0
	}
	conn, endTurn, err := c.pool.take(ctx, address, r.wait > 0)
	if err != nil {
		return err
	}
	defer endTurn()
	reusable := false
	stop := context.AfterFunc(ctx, conn.close)
	defer func() {
		if !stop() {
			reusable = false
		}
		if _, refused := errors.AsType[*Error](err); err != nil && !refused {
			err = conn.explain(ctx, err)
		}
		c.pool.put(conn, reusable, errors.Is(err, ErrCut) || conn.wire.err != nil && ctx.Err() == nil)
	}()

	upload := time.Duration(len(r.body)) * time.Second / SlowestUpload
	silent := time.AfterFunc(turnTime+upload, endTurn)
	defer silent.Stop()
	if r.wait > 0 {
		endTurn()
	}
	c.asked.Store(true)
	resp, err := conn.roundTrip(c.encode(r, d), r.wait+upload, r.sending) //nolint:bodyclose // Close would wait for the rest; put closes the connection
	if err != nil {
		return err
	}
	silent.Stop()
	if c.config.Answered != nil {
		c.config.Answered(resp.Header)
	}
	if addresses, ok := directed(resp.Header); ok && c.config.Directed != nil {
		c.config.Directed(address, addresses)
	}

	if resp.StatusCode/100 != 2 {
		body, err := io.ReadAll(io.LimitReader(resp.Body, defaultLimit))
		if err != nil {
			return err
		}
		reusable = !resp.Close && len(body) < defaultLimit
		return parseError(resp.StatusCode, resp.Header.Get("Retry-After"), body)
	}
	began := time.Now() // the round trip is left out, or a long one would keep slices small
	n, err := d.read(resp, cmp.Or(r.limit, defaultLimit), c.config.Sliced)
	if r.wait == 0 && (r.large || r.salvage != nil) {
		c.downloads.measure(n, time.Since(began))
	}
	reusable = err == nil && !resp.Close
	return err
}

// encode returns a request with no header that it can do without: an idle unit's
// traffic is mostly these bytes.
func (c *Client) encode(r request, d *download) []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, "%s %s", r.method, r.target)
	if r.wait > 0 {
		fmt.Fprintf(&b, "&wait=%d", r.wait.Milliseconds())
	}
	b.WriteString(" HTTP/1.1\r\nHost: aad\r\n")
	if r.method == http.MethodPost {
		fmt.Fprintf(&b, "Content-Length: %d\r\n", len(r.body))
	}
	switch from := len(d.body); {
	case c.config.Sliced && (r.large || from > 0):
		fmt.Fprintf(&b, "Range: bytes=%d-%d\r\n", from, from+c.downloads.slice()-1)
	case from > 0:
		fmt.Fprintf(&b, "Range: bytes=%d-\r\n", from)
	}
	if len(d.body) > 0 {
		fmt.Fprintf(&b, "If-Range: %s\r\n", d.tag)
	}
	if c.config.Stamp != nil && route(r.target) == PathBlacklist {
		header := http.Header{}
		c.config.Stamp(header)
		_ = header.Write(&b) // a Buffer does not fail
	}
	b.WriteString("\r\n")
	b.Write(r.body)
	return b.Bytes()
}

// route returns a target's path.
func route(target string) string {
	path, _, _ := strings.Cut(target, "?")
	return path
}
