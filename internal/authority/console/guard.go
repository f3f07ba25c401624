package console

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// guard applies what holds for every request, whatever its route.
func (c *Console) guard(next http.Handler) http.Handler {
	crossOrigin := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		switch {
		case !c.answersTo(hostOf(r)):
			// A page on another site can point its own name at this address (DNS rebinding).
			http.Error(w, "The console does not answer to this name. If it should, add the name to console_hosts.", http.StatusMisdirectedRequest)
		case crossOrigin.Check(r) != nil:
			c.newCall(w, r).fail(refusal{http.StatusForbidden, "the request came from another site, so nothing was done"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func hostOf(r *http.Request) string { return strings.ToLower((&url.URL{Host: r.Host}).Hostname()) }

func isLoopback(host string) bool { return host == "localhost" || net.ParseIP(host).IsLoopback() }

func (c *Console) answersTo(host string) bool {
	listed := func(name string) bool { return strings.EqualFold(name, host) }
	return isLoopback(host) || slices.ContainsFunc(c.options.Hosts, listed) || c.cert != nil && c.cert.names(host)
}

// cookie returns one of the console's cookies, with no value. Browsers share cookies
// between a host's ports, so its name tells authorities apart.
func (c *call) cookie(purpose string) *http.Cookie {
	cookie := &http.Cookie{Name: "aad-" + store.Fingerprint(c.service.PublicKey()) + "-" + purpose, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if c.r.TLS != nil || !isLoopback(hostOf(c.r)) { // any other name leads here through a proxy, which must use TLS
		cookie.Name, cookie.Secure = "__Host-"+cookie.Name, true
	}
	return cookie
}

// setCookie removes the cookie if the value is empty.
func (c *call) setCookie(purpose, value string, life time.Duration) {
	cookie := c.cookie(purpose)
	cookie.Value, cookie.MaxAge = value, int(life.Seconds())
	if value == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(c.w, cookie)
}

func (c *call) readCookie(purpose string) string {
	cookie, err := c.r.Cookie(c.cookie(purpose).Name)
	if err != nil {
		return ""
	}
	return cookie.Value
}

const signInCookie = "signin"

// formProof is what each form carries, to show that it came from a page of this sign-in.
func (c *call) formProof() string {
	sum := sha256.Sum256([]byte("form " + c.readCookie(signInCookie)))
	return hex.EncodeToString(sum[:16])
}

func (c *call) checkProof() error {
	if subtle.ConstantTimeCompare([]byte(c.r.PostFormValue("proof")), []byte(c.formProof())) != 1 {
		return refusal{http.StatusForbidden, "the form is from an earlier sign-in or another site, so nothing was done; load its page again"}
	}
	return nil
}

// authorize finds the operator. The API takes only a secret and pages only a cookie,
// so a browser cannot be made to call the API as its user.
func (c *call) authorize(need store.Role) (err error) {
	if c.api {
		scheme, secret, _ := strings.Cut(c.r.Header.Get("Authorization"), " ")
		if !strings.EqualFold(scheme, "Bearer") {
			return refusal{http.StatusUnauthorized, "send an operator's secret as `Authorization: Bearer SECRET`; `aad operator add` makes one"}
		}
		c.operator, err = c.trySecret(secret)
	} else if cookie := c.readCookie(signInCookie); cookie != "" {
		c.operator, err = c.console.operators.ByCookie(c.ctx, cookie)
	} else {
		err = authority.ErrUnknownSecret
	}
	if err != nil {
		return err
	}
	if need == store.Admin && c.operator.Role != store.Admin {
		return refusal{http.StatusForbidden, fmt.Sprintf("%s is a viewer, and only an admin may do this", c.operator.Name)}
	}
	c.service = c.service.As("console " + c.operator.Name)
	return nil
}

// trySecret looks a secret up, unless its address has offered too many wrong ones.
func (c *call) trySecret(secret string) (store.Operator, error) {
	from := network(c.r.RemoteAddr)
	if wait := c.console.failures.wait(from); wait > 0 {
		seconds := int(wait.Seconds()) + 1
		c.w.Header().Set("Retry-After", fmt.Sprint(seconds))
		return store.Operator{}, refusal{http.StatusTooManyRequests, fmt.Sprintf("too many wrong secrets have come from this address; try again in %d s", seconds)}
	}
	o, err := c.console.operators.BySecret(c.ctx, secret)
	if errors.Is(err, authority.ErrUnknownSecret) {
		c.console.failures.add(from)
		c.console.options.Log.Warn("the console refused a wrong or revoked secret", "address", c.r.RemoteAddr)
	}
	return o, err
}

// network returns what one party is likely to hold: an IPv4 address or an IPv6 /64.
func network(address string) netip.Prefix {
	at, _ := netip.ParseAddrPort(address)
	ip := at.Addr().Unmap()
	prefix, _ := ip.Prefix(min(ip.BitLen(), 64))
	return prefix
}

const (
	failureBurst    = 10
	failureInterval = 10 * time.Second
	maxNetworks     = 4096
)

// failures limits wrong secrets by network. When full it forgets one at random. Its zero value works.
type failures struct {
	mu      sync.Mutex
	buckets map[netip.Prefix]*rate.Limiter
}

func (f *failures) wait(from netip.Prefix) time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	if bucket := f.buckets[from]; bucket != nil {
		return time.Duration((1 - bucket.Tokens()) * float64(failureInterval))
	}
	return 0
}

func (f *failures) add(from netip.Prefix) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.buckets == nil {
		f.buckets = make(map[netip.Prefix]*rate.Limiter)
	}
	if f.buckets[from] == nil {
		for other := range f.buckets {
			if len(f.buckets) < maxNetworks {
				break
			}
			delete(f.buckets, other)
		}
		f.buckets[from] = rate.NewLimiter(rate.Every(failureInterval), failureBurst)
	}
	f.buckets[from].Reserve() // attempts that raced past wait leave a debt
}

func signInPage(c *call) (reply, error) {
	return reply{title: "Sign in", data: struct{ Next string }{localPath(c.query.Get("next"))}}, nil
}

func signIn(c *call) (reply, error) {
	o, err := c.trySecret(c.r.PostFormValue("secret"))
	if err != nil {
		return reply{}, err
	}
	cookie, err := c.console.operators.SignIn(c.ctx, c.r.PostFormValue("secret"))
	if err != nil {
		return reply{}, err
	}
	c.console.options.Log.Info("signed in to the console", "operator", o.Name, "address", c.r.RemoteAddr)
	c.setCookie(signInCookie, cookie, authority.SignInLifetime)
	return reply{next: localPath(c.r.PostFormValue("next"))}, nil
}

func signOut(c *call) (reply, error) {
	if err := c.console.operators.SignOut(c.ctx, c.readCookie(signInCookie)); err != nil {
		return reply{}, err
	}
	c.setCookie(signInCookie, "", 0)
	return reply{next: "/signin"}, nil
}

// localPath returns an address that came from a request if it stays in the console, and otherwise the first page's.
func localPath(address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "" || u.Host != "" {
		return "/"
	}
	if !slices.Contains(pagePaths, u.Path) {
		return "/"
	}
	return (&url.URL{Path: u.Path, RawQuery: u.Query().Encode()}).String()
}
