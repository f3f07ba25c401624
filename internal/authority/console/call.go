package console

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
)

// A call is one request, from a browser or to the API.
type call struct {
	console *Console
	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context
	api     bool
	query   url.Values
	in      input // the body of a POST
	began   time.Time
	release func() // gives up its turn at the database; it may be called again

	operator store.Operator     // zero until authorized
	service  *authority.Service // from then on, it acts in the operator's name
}

func (c *Console) newCall(w http.ResponseWriter, r *http.Request) *call {
	return &call{console: c, w: w, r: r, ctx: r.Context(), api: strings.HasPrefix(r.URL.Path, "/api/"), query: r.URL.Query(), began: time.Now(), service: c.service}
}

// A reply is what a route returns. The API gives only its data.
type reply struct {
	data    any
	title   string
	next    string // for a route with no template: where a browser goes, if not back to the form's page
	notice  string // shown there
	written bool   // the route has written the answer itself
}

// A refusal is an error with its own HTTP status.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func badRequest(format string, args ...any) error {
	return refusal{http.StatusBadRequest, fmt.Sprintf(format, args...)}
}

func (c *call) serve(rt route) {
	out, err := c.run(rt)
	switch {
	case err != nil:
		c.fail(err)
	case out.written:
	case c.api:
		c.writeJSON(http.StatusOK, out.data)
	case rt.template != "":
		c.render(http.StatusOK, rt.template, out)
	default:
		if out.next == "" {
			out.next = localPath(c.r.PostFormValue("back"))
		}
		c.redirect(out.next, notice{Text: out.notice})
	}
}

// run reads no body until it knows the operator.
func (c *call) run(rt route) (reply, error) {
	if rt.role != anyone {
		if err := c.authorize(rt.role); err != nil {
			return reply{}, err
		}
	}
	timeout, limit := requestTimeout, int64(maxBody)
	if rt.bulk {
		if !c.console.bulk.TryLock() {
			return reply{}, refusal{http.StatusTooManyRequests, "another import or export is in progress; try again when it has ended"}
		}
		defer c.console.bulk.Unlock()
		timeout, limit = bulkTimeout, maxBulkBody
		control, deadline := http.NewResponseController(c.w), time.Now().Add(timeout)
		_, _ = control.SetReadDeadline(deadline), control.SetWriteDeadline(deadline) // if these fail, so will the request
	}
	var cancel context.CancelFunc
	c.ctx, cancel = context.WithTimeout(c.ctx, timeout)
	defer cancel()
	if err := checkText(c.query); err != nil {
		return reply{}, err
	}
	if rt.method == post {
		if err := c.readInput(limit); err != nil {
			return reply{}, err
		}
		if rt.role != anyone && !c.api {
			if err := c.checkProof(); err != nil {
				return reply{}, err
			}
		}
	}
	if !rt.bulk {
		if c.console.atWork.Acquire(c.ctx, 1) != nil {
			return reply{}, refusal{http.StatusTooManyRequests, "the console is too busy; try again"}
		}
		c.release = sync.OnceFunc(func() { c.console.atWork.Release(1) })
		defer c.release()
	}
	out, err := rt.do(c)
	if err == nil && rt.method == post && rt.role == store.Admin {
		c.console.standing.invalidate()
		c.console.senders.invalidate()
		c.console.suspects.invalidate()
	}
	return out, err
}

// checkText refuses what PostgreSQL cannot take as text.
func checkText(query url.Values) error {
	for name, values := range query {
		if all := strings.Join(values, " "); !utf8.ValidString(all) || strings.ContainsRune(all, 0) {
			return badRequest("the parameter %.40q is not UTF-8 text", name)
		}
	}
	return nil
}

func statusOf(err error) int {
	if r, ok := errors.AsType[refusal](err); ok {
		return r.status
	}
	switch {
	case errors.Is(err, authority.ErrUnknownSecret):
		return http.StatusUnauthorized
	case errors.Is(err, authority.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, authority.ErrConflict):
		return http.StatusConflict
	case errors.Is(err, authority.ErrInvalid), errors.Is(err, authority.ErrBadQuery):
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}

func (c *call) fail(err error) {
	status, message := statusOf(err), err.Error()
	if status == http.StatusServiceUnavailable {
		if c.r.Context().Err() == nil {
			c.console.options.Log.Error("the console cannot answer", "path", c.r.URL.Path, "error", err)
		}
		if c.operator.Name == "" { // the error may name the database's host and user
			message = "the authority cannot use its database; its log says why"
		}
	}
	switch signingIn := c.r.URL.Path == "/signin" && c.r.Method == post; {
	case c.api:
		if status == http.StatusUnauthorized {
			c.w.Header().Set("WWW-Authenticate", "Bearer")
		}
		c.writeJSON(status, struct {
			Error string `json:"error"`
		}{message})
	case signingIn:
		c.render(status, "signin", reply{title: "Sign in", notice: message, data: struct{ Next string }{localPath(c.r.PostForm.Get("next"))}})
	case status == http.StatusUnauthorized && c.r.Method == post:
		c.redirect("/signin", notice{Text: "your sign-in has ended, so nothing was done", Bad: true})
	case status == http.StatusUnauthorized && c.r.RequestURI == "/":
		c.redirect("/signin", notice{})
	case status == http.StatusUnauthorized:
		c.redirect("/signin?next="+url.QueryEscape(c.r.URL.RequestURI()), notice{})
	default:
		c.render(status, "error", reply{title: http.StatusText(status), data: struct{ Message, Back string }{message, localPath(c.r.PostForm.Get("back"))}})
	}
}

func (c *call) writeJSON(status int, data any) {
	c.w.Header().Set("Content-Type", "application/json")
	c.w.WriteHeader(status)
	_ = json.NewEncoder(c.w).Encode(data) // fails only if the client has gone
}

// A notice is shown once, at the top of the next page. It travels in a cookie, so that no link can forge one.
type notice struct {
	Text string
	Bad  bool
}

const (
	noticeCookie = "notice"
	maxNotice    = 1500 // bytes, well within a cookie
)

func (c *call) redirect(to string, n notice) {
	if n.Text != "" {
		n.Text = strings.ToValidUTF8(n.Text[:min(len(n.Text), maxNotice)], "")
		c.setCookie(noticeCookie, strconv.FormatBool(n.Bad)+"."+base64.RawURLEncoding.EncodeToString([]byte(n.Text)), time.Minute)
	}
	http.Redirect(c.w, c.r, to, http.StatusSeeOther)
}

func (c *call) takeNotice() notice {
	bad, encoded, ok := strings.Cut(c.readCookie(noticeCookie), ".")
	if !ok {
		return notice{}
	}
	c.setCookie(noticeCookie, "", 0)
	text, _ := base64.RawURLEncoding.DecodeString(encoded) // a damaged notice is shown as far as it goes
	return notice{string(text), bad == "true"}
}

// number reads a parameter that is a whole number up to most, and zero if it is absent.
func (c *call) number(name string, most int64) (int64, error) {
	return parseNumber(name, c.query.Get(name), most)
}

func parseNumber(name, text string, most int64) (int64, error) {
	if text == "" {
		return 0, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 || n > most {
		return 0, badRequest("%s is %.40q; it must be a whole number from 0 to %d", name, text, most)
	}
	return n, nil
}
