package console

import (
	"net/http"
	"strings"

	"github.com/v2vauth/obud/internal/authority/store"
)

const apiPrefix = "/api/v1"

// anyone is the role of a route that needs no operator.
const anyone store.Role = ""

// A route is a page or a form. Unless it is only for browsers, it is also a call of the API, under apiPrefix.
type route struct {
	method, path string
	role         store.Role
	do           func(*call) (reply, error)
	template     string // empty if a browser is sent on to another page
	browserOnly  bool
	bulk         bool // it takes or gives a whole fleet
}

const get, post = http.MethodGet, http.MethodPost

var routes = []route{
	{method: get, path: "/signin", role: anyone, do: signInPage, template: "signin", browserOnly: true},
	{method: post, path: "/signin", role: anyone, do: signIn, browserOnly: true},
	{method: post, path: "/signout", role: store.Viewer, do: signOut, browserOnly: true},

	{method: get, path: "/", role: store.Viewer, do: overview, template: "overview"},
	{method: get, path: "/vehicles", role: store.Viewer, do: listVehicles, template: "vehicles"},
	{method: get, path: "/vehicles.csv", role: store.Viewer, do: exportVehicles, bulk: true},
	{method: get, path: "/vehicle", role: store.Viewer, do: showVehicle, template: "vehicle"},
	{method: get, path: "/reports", role: store.Viewer, do: listReports, template: "reports"},
	{method: get, path: "/report", role: store.Viewer, do: showReport, template: "report"},
	{method: get, path: "/senders", role: store.Viewer, do: listSenders, template: "senders"},
	{method: get, path: "/suspects", role: store.Viewer, do: listSuspects, template: "suspects"},
	{method: get, path: "/clusters", role: store.Viewer, do: listClusters, template: "clusters"},
	{method: get, path: "/audit", role: store.Viewer, do: listEvents, template: "audit"},

	{method: get, path: "/add", role: store.Admin, do: addPage, template: "add", browserOnly: true},
	{method: post, path: "/vehicle/add", role: store.Admin, do: addVehicle, template: "ticket"},
	{method: post, path: "/vehicle/import", role: store.Admin, do: importVehicles, template: "import", bulk: true},
	{method: post, path: "/vehicle/token", role: store.Admin, do: reissueToken, template: "ticket"},
	{method: post, path: "/vehicle/rejoin", role: store.Admin, do: rejoinVehicle, template: "ticket"},
	{method: post, path: "/vehicle/revoke", role: store.Admin, do: revokeVehicle},
	{method: post, path: "/vehicle/retire", role: store.Admin, do: retireVehicle},
	{method: post, path: "/vehicle/rename", role: store.Admin, do: renameVehicle},
	{method: post, path: "/vehicle/remove", role: store.Admin, do: removeVehicle},
	{method: post, path: "/vehicle/label", role: store.Admin, do: labelVehicle},
	{method: post, path: "/vehicle/clear", role: store.Admin, do: clearVehicle},
	{method: post, path: "/report/handle", role: store.Admin, do: handleReports},
	{method: post, path: "/cluster/dissolve", role: store.Admin, do: dissolveCluster},
}

// pagePaths are where a form may ask for the browser to be sent afterwards.
var pagePaths []string

func init() {
	for _, r := range routes {
		if r.method == get {
			pagePaths = append(pagePaths, r.path)
		}
	}
}

func (c *Console) router() http.Handler {
	mux := http.NewServeMux()
	for _, rt := range routes {
		handler := func(w http.ResponseWriter, r *http.Request) { c.newCall(w, r).serve(rt) }
		path := rt.path
		if strings.HasSuffix(path, "/") {
			path += "{$}"
		}
		mux.HandleFunc(rt.method+" "+path, handler)
		if !rt.browserOnly {
			mux.HandleFunc(rt.method+" "+apiPrefix+path, handler)
		}
	}
	mux.HandleFunc("GET /assets/{name}", serveAsset)
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		c.newCall(w, r).fail(refusal{http.StatusNotFound, "there is nothing to " + r.Method + " at this address; docs/console.md lists the routes"})
	})
	return mux
}
