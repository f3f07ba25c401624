package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/hex"
	"fmt"
	"html/template"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/version"
)

//go:embed pages assets
var files embed.FS

// pages holds each page's template, joined with the layout and the shared parts.
type pages map[string]*template.Template

func parsePages() (pages, error) {
	layout, err := template.New("layout.html").Funcs(functions).ParseFS(files, "pages/layout.html", "pages/parts.html")
	if err != nil {
		return nil, err
	}
	names, err := fs.Glob(files, "pages/*.html")
	if err != nil {
		return nil, err
	}
	all := pages{}
	for _, name := range names {
		page, err := layout.Clone()
		if err == nil {
			all[strings.TrimSuffix(path.Base(name), ".html")], err = page.ParseFS(files, name)
		}
		if err != nil {
			return nil, err
		}
	}
	return all, nil
}

// A view is what a template is given.
type view struct {
	Data                        any
	Title, Page, Fleet, Version string
	Operator                    store.Operator
	Admin, Demo                 bool
	Notice                      notice
	Proof, Here                 string // for forms: formProof, and the page to come back to
	Query                       url.Values
	Now                         time.Time
}

// With returns the view with other data, for a shared part.
func (v view) With(data any) view {
	v.Data = data
	return v
}

// Link returns this page's address at its first row, with parameters changed as link does.
func (v view) Link(pairs ...any) string {
	here, _, _ := strings.Cut(v.Here, "?")
	query := maps.Clone(v.Query)
	query.Del("offset")
	query.Del("before")
	return address(here, query, pairs)
}

// link returns an address with parameters, given as names and values. Empty values are left out.
func link(path string, pairs ...any) string { return address(path, url.Values{}, pairs) }

func address(path string, query url.Values, pairs []any) string {
	for i := 0; i+1 < len(pairs); i += 2 {
		query.Set(fmt.Sprint(pairs[i]), fmt.Sprint(pairs[i+1]))
	}
	maps.DeleteFunc(query, func(name string, _ []string) bool { return query.Get(name) == "" })
	return (&url.URL{Path: path, RawQuery: query.Encode()}).String()
}

// A column is the heading of one that sorts.
type column struct{ Label, Link, Order string }

// Column returns a heading whose link sorts by a key, or reverses the order if that is the key already.
func (v view) Column(label, key string) column {
	sort := v.Query.Get("sort")
	switch {
	case sort == key || sort == "" && key == "name":
		return column{label, v.Link("sort", "-"+key), "ascending"}
	case sort == "-"+key:
		return column{label, v.Link("sort", key), "descending"}
	}
	return column{label, v.Link("sort", key), "none"}
}

// A choice is one of a row of links, of which one may be the current.
type choice struct {
	Label, Link string
	Current     bool
}

// Choice returns a link that sets a parameter.
func (v view) Choice(label, name, value string) choice {
	return choice{label, v.Link(name, value), v.Query.Get(name) == value}
}

func (c *call) render(status int, name string, out reply) {
	v := view{
		Data: out.data, Title: out.title, Page: name, Fleet: store.Fingerprint(c.service.PublicKey()), Version: version.String(),
		Operator: c.operator, Admin: c.operator.Role == store.Admin, Demo: c.console.options.Demo,
		Notice: c.takeNotice(), Proof: c.formProof(), Here: localPath(c.r.URL.RequestURI()), Query: c.query, Now: now(),
	}
	if out.notice != "" {
		v.Notice = notice{out.notice, status != http.StatusOK}
	}
	var page bytes.Buffer
	if err := c.console.pages[name].Execute(&page, v); err != nil {
		c.console.options.Log.Error("the console cannot draw a page", "page", name, "error", err)
		http.Error(c.w, "The console cannot draw this page. The authority's log says why.", http.StatusInternalServerError)
		return
	}
	c.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	c.w.WriteHeader(status)
	_, _ = page.WriteTo(c.w) // fails only if the browser has gone
}

// assetsTag changes with any asset. Pages put it in the assets' addresses, so browsers may keep those for ever.
var assetsTag = sync.OnceValue(func() string {
	sum := sha256.New()
	names, _ := fs.Glob(files, "assets/*") // the pattern is valid, and embedded files can be read
	for _, name := range names {
		data, _ := files.ReadFile(name)
		sum.Write(data)
	}
	return hex.EncodeToString(sum.Sum(nil)[:6])
})

func serveAsset(w http.ResponseWriter, r *http.Request) {
	name := "assets/" + r.PathValue("name")
	data, err := files.ReadFile(name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	if r.URL.Query().Get("v") == assetsTag() {
		w.Header().Set("Cache-Control", "max-age=31536000, immutable")
	}
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(data))
}
