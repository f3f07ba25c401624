package console

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/csv"
	"errors"
	"fmt"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/html"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

// markup would add an element or an attribute, wherever in a page it was let in.
func markup(where string) string { return `"' onx=1></textarea></title><x-bad>` + where }

// textOf returns a page's text, and fails if markup has got into it.
func textOf(a answer) string {
	a.tb.Helper()
	var text strings.Builder
	for node := range testutil.Must(html.Parse(bytes.NewReader(a.Body.Bytes()))).Descendants() {
		if node.Type == html.TextNode {
			text.WriteString(node.Data)
		} else if node.Data == "x-bad" || slices.ContainsFunc(node.Attr, func(a html.Attribute) bool {
			return strings.HasPrefix(a.Key, "on") || a.Key == "style" || strings.Contains(a.Val, "ZgotmplZ")
		}) {
			a.tb.Fatalf("markup got in, at %s %v:\n%s", node.Data, node.Attr, a.Body)
		}
	}
	return text.String()
}

func TestMarkupStaysText(t *testing.T) {
	s := newSite(t, "")
	name := markup("name")
	car, _ := s.enrol(name)
	s.tell(car, uplink.Health{
		Version: markup("version"), State: markup("state"), Radio: markup("radio"), Clock: markup("clock"),
		Warnings: []string{markup("warning")}, Drops: map[string]uint64{markup("drop"): 3},
	})
	s.report(car, car, markup("reason"), markup("payload"))
	s.update(func(tx *store.Tx) error {
		cluster := store.Cluster{Name: markup("cluster"), Founders: 2, Ends: time.Now().Add(time.Hour)}
		testutil.OK(t, tx.Clusters().SaveCluster(s.ctx, &cluster))
		return tx.Clusters().SaveSeat(s.ctx, store.Seat{Key: "seat", Cluster: cluster.Number, Vehicle: car.Number})
	})
	s.suspects.compute = func(context.Context) (suspects, error) {
		return suspects{Scored: 1, Suspects: []authority.Suspect{{Vehicle: name}}, Leads: []lead{{Lead: store.Lead{Vehicle: markup("lead")}}}}, nil
	}
	b, seen := s.signIn(s.operator(markup("operator"), store.Admin)), map[string]bool{}
	shows := func(template string, a answer, all ...string) {
		t.Helper()
		seen[template] = true
		text := textOf(a.want(a.Code, `class="`+template+`"`))
		for _, where := range all {
			if !strings.Contains(text, markup(where)) {
				t.Errorf("%s does not show the %s as it is:\n%s", template, where, text)
			}
		}
	}
	page := link("/vehicle", "name", name)
	shows("vehicle", b.submit("/vehicle/label", "name", name, "label", "note", "value", markup("label"), "back", page),
		"name", "label", "version", "state", "radio", "clock", "warning", "drop", "operator")
	shows("overview", b.settled("/"), "name", "version", "drop")
	shows("vehicles", b.get("/vehicles"), "name", "label", "version", "state")
	shows("vehicles", b.get(link("/vehicles", "q", markup("query"), "sort", markup("sort"))))
	shows("reports", b.get(link("/reports", "name", name)), "name", "reason")
	shows("report", b.settled("/report?id=1"), "name", "reason", "payload")
	shows("senders", b.settled("/senders"), "name")
	shows("suspects", b.settled("/suspects"), "name", "lead")
	shows("clusters", b.get("/clusters"), "name", "cluster")
	shows("audit", b.submit("/vehicle/revoke", "name", name, "reason", markup("revocation"), "back", "/audit"), "name", "revocation", "operator")
	shows("audit", b.get(link("/audit", "actor", markup("actor"), "action", markup("action"))))
	shows("ticket", b.post("/vehicle/rejoin", "name", name), "name")
	shows("error", b.post("/vehicle/add", "name", name, "back", markup("back")))
	shows("add", b.get("/add"))
	shows("signin", b.get(link("/signin", "next", "/vehicles?q="+markup("next"))))
	shows("import", b.post("/vehicle/import", "sheet", base64.RawURLEncoding.EncodeToString([]byte("name\n\""+strings.ReplaceAll(markup("row"), `"`, `""`)+"\"\n"))), "row")
	for template := range s.pages {
		if !seen[template] && template != "layout" && template != "parts" {
			t.Errorf("%s was not tried", template)
		}
	}
}

func TestEveryPageShowsItsAgeEvenForAnEmptyFleet(t *testing.T) {
	s := newSite(t, "")
	b := s.signIn(s.viewer)
	for _, path := range []string{"/", "/?span=30d", "/vehicles", "/reports", "/senders", "/suspects", "/clusters", "/audit"} {
		b.settled(path).want(http.StatusOK, "as of <time")
		if got := s.call(s.viewer, path, "").want(http.StatusOK, `"as_of"`).Body.String(); strings.Contains(strings.ReplaceAll(got, `"online":null`, ""), "null") {
			t.Errorf("%s has a null for a list: %s", path, got)
		}
	}
	for _, asset := range regexp.MustCompile(`/assets/[^"]+`).FindAllString(b.get("/").Body.String(), -1) {
		s.browser().get(asset).want(http.StatusOK)
	}
}

func TestTheAPIRunsAFleetInTheOperatorsName(t *testing.T) {
	onBothEngines(t, func(t *testing.T, s *site) {
		car, _ := s.enrol("bus-1")
		s.update(func(tx *store.Tx) error { return tx.Runs().MarkCloned(s.ctx, car, "") })
		s.update(func(tx *store.Tx) error {
			return tx.Clusters().SaveCluster(s.ctx, &store.Cluster{Name: "convoy", Founders: 2, Ends: time.Now().Add(time.Hour)})
		})
		s.report(car, car, "lies", "ice")
		s.call(s.viewer, "/", "").want(http.StatusOK, `"reason":"cloned"`, `"examples":["bus-1"]`, `"open_reports":1`)
		sheet := base64.StdEncoding.EncodeToString([]byte("VIN;Depot\r\nv1;north\r\nbus-1;south\r\n"))
		tried := map[string]bool{}
		for _, c := range []struct{ path, body, answer, action string }{
			{"/vehicle/add", `{"name": "van"}`, `"token":"`, "add"},
			{"/vehicle/token", `{"name": "van"}`, `"token":"`, "token"},
			{"/vehicle/rename", `{"name": "van", "new_name": "../van"}`, "../van", "rename"},
			{"/vehicle/label", `{"name": "../van", "labels": {"Depot": "east"}}`, `{"labels":{"depot":"east"}}`, "label"},
			{"/vehicle/remove", `{"name": "../van"}`, "../van", "remove"},
			{"/vehicle/import", `{"sheet": "` + sheet + `", "column": "vin", "skip_existing": true}`, `"tokens":[{"name":"v1"`, "add"},
			{"/vehicle/retire", `{"name": "v1"}`, `"retired":true`, "retire"},
			{"/report/handle", `{"ids": [1]}`, `{"changed":1}`, "handle"},
			{"/vehicle/clear", `{"name": "bus-1"}`, "bus-1", "clear"},
			{"/vehicle/revoke", `{"name": "bus-1", "generation": 1, "reason": "lies"}`, `"already_revoked":false`, "revoke"},
			{"/vehicle/rejoin", `{"name": "bus-1"}`, `"token":"`, "rejoin"},
			{"/cluster/dissolve", `{"name": "convoy"}`, "convoy", "dissolve"},
		} {
			tried[c.path] = true
			s.call(s.admin, c.path, c.body).want(http.StatusOK, c.answer)
			if last := decode[eventList](s.call(s.viewer, "/audit?limit=1", "")).Events[0]; string(last.Action) != c.action || last.Actor != "console ops" {
				t.Errorf("after %s, the audit log ends with %+v", c.path, last)
			}
		}
		s.call(s.viewer, "/", "").want(http.StatusOK, `"attention":[]`, `"open_reports":0`)
		if page := s.signIn(s.admin).get("/report?id=1").want(http.StatusOK, "has rejoined since").Body.String(); strings.Contains(page, "/vehicle/revoke") {
			t.Error("evidence against an old unit offers to revoke the new one")
		}
		docs := string(testutil.Must(os.ReadFile(filepath.Join(testutil.Root(t), "docs", "console.md"))))
		for _, rt := range routes {
			if !rt.browserOnly && (rt.method == post && !tried[rt.path] || !strings.Contains(docs, "`"+rt.method+" "+rt.path+"`")) {
				t.Errorf("%s is not tried here, or not in the docs", rt.path)
			}
		}
	})
}

func TestAnImportIsCheckedBeforeItIsMade(t *testing.T) {
	s := newSite(t, "")
	b := s.signIn(s.admin)
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	testutil.OK(t, errors.Join(form.WriteField("proof", b.proof), form.WriteField("dry_run", "1")))
	fmt.Fprint(testutil.Must(form.CreateFormFile("file", "fleet.csv")), "\uFEFFName;Depot\r\nZoë;north\r\n=1+1;@south\r\n")
	testutil.OK(t, form.Close())
	r := request(post, "/vehicle/import", body.String())
	r.Header.Set("Content-Type", form.FormDataContentType())
	checked := b.do(r).want(http.StatusOK, "would add 2 vehicles", "Zoë", "depot")
	s.call(s.viewer, "/vehicles", "").want(http.StatusOK, `"total":0`)

	sheet := regexp.MustCompile(`name="sheet" value="([^"]+)"`).FindStringSubmatch(checked.Body.String())[1]
	if text := textOf(b.post("/vehicle/import", "sheet", sheet).want(http.StatusOK, "Added 2 vehicles")); !strings.Contains(text, "\n'=1+1,") {
		t.Errorf("the enrolment tokens' CSV has a formula:\n%s", text)
	}
	rows := testutil.Must(csv.NewReader(b.get("/vehicles.csv?sort=-name").want(http.StatusOK).Body).ReadAll())
	if len(rows) != 3 || rows[0][0] != "\uFEFFname" || rows[1][0] != "Zoë" || rows[2][0] != "'=1+1" || rows[2][11] != "depot=@south" {
		t.Errorf("the export is %q", rows)
	}
	if rows := testutil.Must(csv.NewReader(b.get("/vehicles.csv?q=nothing").Body).ReadAll()); len(rows) != 1 {
		t.Errorf("the export of nothing is %q", rows)
	}
}

func TestPagesCoverEveryRowOnce(t *testing.T) {
	onBothEngines(t, func(t *testing.T, s *site) {
		a, _ := s.enrol("a")
		b, _ := s.enrol("b")
		for i := range 7 {
			s.report(a, []store.Vehicle{a, b, {}}[i%3], "", fmt.Sprint(i))
			s.update(func(tx *store.Tx) error {
				testutil.OK(t, tx.Clusters().SaveCluster(s.ctx, &store.Cluster{Name: fmt.Sprint(i), Ends: time.Now().Add(time.Hour)}))
				return tx.Audit(s.ctx, b.Event(store.Traced, "vehicle a", ""))
			})
		}
		s.call(s.admin, "/report/handle", `{"name": "a", "through": 4}`).want(http.StatusOK, `"changed":2`)
		for path, want := range map[string]string{
			"/reports?show=all": "7 6 5 4 3 2 1", "/reports?show=open": "7 6 5 3 2", "/reports?show=applications&name=a": "7", "/reports?untraceable=1": "6 3",
			"/audit?name=b": "6 5", "/audit?action=enroll": "6 4", "/audit?actor=console+ops": "14", "/audit?action=trace&name=b": "13 12 11 10 9 8 7",
			"/clusters?": "6 5 4 3 2 1 0",
		} {
			var got []string
			for before := int64(0); ; {
				page := decode[struct {
					Reports, Events []struct{ ID int64 }
					Clusters        []struct{ Name string }
					Next            int64
				}](s.call(s.viewer, fmt.Sprintf("%s&limit=2&before=%d", path, before), ""))
				for _, row := range append(page.Reports, page.Events...) {
					got = append(got, fmt.Sprint(row.ID))
				}
				for _, row := range page.Clusters {
					got = append(got, row.Name)
				}
				if before = page.Next; before == 0 {
					break
				}
			}
			if strings.Join(got, " ") != want {
				t.Errorf("%s gives %v, want %s", path, got, want)
			}
		}
		viewer := s.signIn(s.viewer)
		viewer.get("/vehicles?limit=1&sort=-name").want(http.StatusOK, "<bdi>b</bdi>", "1–1 of 2", `href="/vehicles?limit=1&amp;offset=1&amp;sort=-name"`, `aria-sort="descending"`)
		viewer.settled("/senders?limit=2&offset=2").want(http.StatusOK, "untraceable", "3–3 of 3")
		viewer.get("/senders?offset=99").want(http.StatusOK)
	})
}

func TestASlowFigureIsServedWithItsAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs int
		var failure error
		work := &background{ctx: t.Context()}
		slow := cached[int]{work: work, compute: func(context.Context) (int, error) { time.Sleep(5 * time.Second); runs++; return runs, failure }}
		start := time.Now()
		expect := func(after time.Duration, want int, updating bool) Age {
			t.Helper()
			time.Sleep(after)
			ctx, cancel := context.WithTimeout(t.Context(), pageWait)
			defer cancel()
			got, age := slow.get(ctx)
			if got != want || age.Updating != updating {
				t.Fatalf("at %v: got %d, %+v", time.Since(start), got, age)
			}
			return age
		}
		expect(0, 0, true)
		expect(0, 0, true)
		if age := expect(40*time.Second, 1, false); !age.AsOf.Equal(start) {
			t.Errorf("it is as of %v", age.AsOf)
		}
		expect(20*time.Second, 1, true)
		slow.invalidate() // the run in progress may have missed the change
		expect(6*time.Second, 2, true)
		expect(6*time.Second, 3, false)
		failure = errors.New("no database")
		expect(time.Minute, 3, true)
		if age := expect(6*time.Second, 3, false); age.Error != "no database" {
			t.Errorf("the failure is hidden: %+v", age)
		}
	})
}

func TestChartsStackAndLeaveGaps(t *testing.T) {
	series := authority.Series{Step: time.Minute, Reasons: strings.Fields("a b c d e f g"), Points: []authority.Point{
		{Online: new(3), Drops: map[string]uint64{"a": 10, "f": 2, "g": 3}}, {}, {Online: new(4)},
	}}
	if online := onlineChart(series); online.Top != 4 || online.Layers[0].Line != "M0 25.0h1M2 0.0h1" || !strings.HasSuffix(online.Columns[1], "no aad was running") {
		t.Errorf("units online: %+v", online)
	}
	drops := dropChart(series)
	if others := drops.Layers[maxLayers-1]; drops.Top != 20 || others.Name != "others" || others.Total != 5 || others.Area != "M0 25.0h1V50.0h-1z" {
		t.Errorf("drops: %+v", drops)
	}
}
