package uplink

import (
	"errors"
	"strings"
	"testing"
)

func TestClusterNames(t *testing.T) {
	if name, err := ClusterName(" Platoon-7\r\n"); name != "platoon-7" || err != nil {
		t.Errorf("got %q, %v", name, err)
	}
	for _, typed := range []string{"", "..", "-f", "a b", "a/b", "\x1b[2J", "=1+1", strings.Repeat("a", 65)} {
		if _, err := ClusterName(typed); !errors.Is(err, ErrBadRequest) {
			t.Errorf("%q: %v", typed, err)
		}
	}
}

func TestClusterTerms(t *testing.T) {
	for asked, want := range map[ClusterTerms]ClusterTerms{
		{}:              {3, 3, 360, 64},
		{Founders: 2}:   {2, 2, 360, 64},
		{Founders: 100}: {100, 3, 360, 100},
		{Threshold: 5}:  {5, 5, 360, 64},
	} {
		if got, err := asked.WithDefaults(); got != want || err != nil {
			t.Errorf("%+v became %+v, %v", asked, got, err)
		}
	}
	for asked, says := range map[ClusterTerms]string{
		{Threshold: 9}:              "threshold must be from 2 to 8",
		{Threshold: 4, Founders: 3}: "founders must be from 4",
		{Steps: -1}:                 "steps must be from 2 to 1080",
		{MaxMembers: 2}:             "members must be from 3 to 256",
	} {
		if _, err := asked.WithDefaults(); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%+v: %v", asked, err)
		}
	}
}

func FuzzClusterRequest(f *testing.F) {
	f.Add([]byte(PathClusterForm + "\n" + `{"name":"Platoon","invitation":" x ","steps":5}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		r, err := ParseClusterRequest(PathClusterForm, payload)
		if err != nil {
			return
		}
		again, err := r.Payload(PathClusterForm)
		if back, _ := ParseClusterRequest(PathClusterForm, again); err != nil || back != r {
			t.Errorf("%+v became %+v, %v", r, back, err)
		}
		if _, err := ParseClusterRequest(PathClusterJoin, again); err == nil {
			t.Error("a request to form passes as one to join")
		}
	})
}
