package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/testutil"
)

func get(m Monitor, path string) *httptest.ResponseRecorder {
	mux, w := http.NewServeMux(), httptest.NewRecorder()
	m.Mount(mux)
	mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

// fullStatus has every part, and a value of its own in every number.
func fullStatus() (s client.Status, values map[string]float64) {
	s.Clock = clock.Status{Time: time.Unix(1, 0), Sources: []clock.SourceStatus{{Name: "gnss", Seen: true}}}
	s.Clusters, s.ImmediateForward = make([]client.Membership, 1), new(client.ImmediateForwardStatus)
	s.Channel.Neighbours = new(int)
	s.Dropped, values = map[string]uint64{"vno": 999}, map[string]float64{"Dropped": 999}
	var fill func(path string, v reflect.Value)
	fill = func(path string, v reflect.Value) {
		switch n := 1000 + len(values); {
		case v.Type() == reflect.TypeFor[time.Time](), v.Type() == reflect.TypeFor[client.ClusterTerms](): // settings
		case v.Type() == reflect.TypeFor[time.Duration]():
			v.SetInt(int64(n) * int64(time.Second))
			values[path] = float64(n)
		case v.CanInt(), v.CanUint(), v.CanFloat():
			v.Set(reflect.ValueOf(n).Convert(v.Type()))
			values[path] = float64(n)
		case v.Kind() == reflect.Pointer:
			fill(path, v.Elem())
		case v.Kind() == reflect.Slice && v.Len() > 0:
			fill(path, v.Index(0))
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				fill(path+"."+v.Type().Field(i).Name, v.Field(i))
			}
		}
	}
	fill("Status", reflect.ValueOf(&s).Elem())
	return s, values
}

func TestEveryNumberOfTheStatusIsAMetric(t *testing.T) {
	status, values := fullStatus()
	body := get(Monitor{Status: func() client.Status { return status }}, "/metrics").Body.String()
	for path, value := range values {
		if n := len(regexp.MustCompile(fmt.Sprintf(`(?m)^obud_\S+ %v$`, value)).FindAllString(body, -1)); n != 1 {
			t.Errorf("%s is in %d metrics", path, n)
		}
	}
	if problems, err := promlint.New(strings.NewReader(body)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("%v, %v", problems, err)
	}
}

func TestGuideExplainsEveryMetricAndDropReason(t *testing.T) {
	guide, err := os.ReadFile(filepath.Join(testutil.Root(t), "docs", "operations.md"))
	if err != nil {
		t.Fatal(err)
	}
	status, _ := fullStatus()
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{Monitor{Status: func() client.Status { return status }}})
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	var wanted []string
	for _, f := range families {
		wanted = append(wanted, "`"+strings.TrimPrefix(f.GetName(), "obud_"))
	}
	for _, reason := range frame.Reasons {
		wanted = append(wanted, "\n| `"+string(reason)+"` |")
	}
	for _, want := range wanted {
		if !strings.Contains(string(guide), want) {
			t.Errorf("the guide lacks %q", want)
		}
	}
}

func TestClustersMayShareAnyName(t *testing.T) {
	named := client.Cluster{Name: `a "b" \ é`}
	status := client.Status{Clusters: []client.Membership{
		{Cluster: named, State: client.ClusterEnded}, {Cluster: named, State: client.ClusterReady}, {Cluster: named, State: client.ClusterLeft},
	}}
	if body := get(Monitor{Status: func() client.Status { return status }}, "/metrics").Body.String(); !strings.Contains(body, `obud_cluster_ready{cluster="a \"b\" \\ é"} 1`) {
		t.Error(body)
	}
}

func TestWarningsAreMetricsAndNeverFailTheHealthCheck(t *testing.T) {
	status := client.Status{State: client.Ready, Warnings: []string{"a", "b", "c"}, WarningKinds: []string{"refused", "frames_failing", "refused"}}
	m := Monitor{Status: func() client.Status { return status }}
	if w := get(m, "/healthz"); w.Code != http.StatusOK || w.Body.String() != "ok\n" {
		t.Errorf("%d %s", w.Code, w.Body)
	}
	if body := get(m, "/metrics").Body.String(); !strings.Contains(body, "\nobud_warning{kind=\"frames_failing\"} 1\nobud_warning{kind=\"refused\"} 1\n") {
		t.Error(body)
	}
	status.State = client.Stuck
	if w := get(m, "/healthz"); w.Code != http.StatusServiceUnavailable || !strings.Contains(get(m, "/metrics").Body.String(), "\nobud_stuck 1\n") {
		t.Errorf("stuck: %d %s", w.Code, w.Body)
	}
}
