package uplink

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/v2vauth/obud/cluster"
)

// The cluster routes.
const (
	PathClusters        = "/v1/clusters"
	PathClusterForm     = "/v1/clusters/form"
	PathClusterJoin     = "/v1/clusters/join"
	PathClusterLeave    = "/v1/clusters/leave"
	PathClusterDissolve = "/v1/clusters/dissolve"
	PathMemberships     = "/v1/clusters/memberships"
	PathClusterGrant    = "/v1/clusters/grant"
)

// Limits on clusters that both ends keep.
const (
	MaxMemberships    = 4    // clusters that one vehicle is in at a time
	MaxClusterMembers = 256  // of one cluster at a time
	MaxListedClusters = 1000 // in one answer
	MaxInvitation     = 128  // bytes in an invitation code
	MaxClusterRequest = 4 << 10

	maxGrant = 512 << 10
)

// CfmPSID is the PSID under which a cfm is sealed. A cfm is never broadcast.
const CfmPSID = 0x405A

// The refusals of the cluster routes.
var (
	ErrBadCfm          = &Error{Status: 403, Code: "bad_cfm", Message: "the request's pseudonym is stale or does not trace to this vehicle; check the clock with `obud status`"}
	ErrWrongInvitation = &Error{Status: 403, Code: "wrong_invitation", Message: "the invitation code is wrong; ask a founder for it"}
	ErrNotMember       = &Error{Status: 403, Code: "not_member", Message: "this vehicle is not a member of the cluster"}
	ErrNotFounder      = &Error{Status: 403, Code: "not_founder", Message: "only a founder can vote to dissolve a cluster"}
	ErrClusterUnknown  = &Error{Status: 404, Code: "cluster_unknown", Message: "there is no such cluster"}
	ErrClusterForming  = &Error{Status: 409, Code: "cluster_forming", Message: "the cluster is still waiting for its founders"}
	ErrClusterFull     = &Error{Status: 409, Code: "cluster_full", Message: "the cluster is full"}
	ErrClusterTerms    = &Error{Status: 409, Code: "cluster_terms", Message: "the cluster has other terms than those asked for"}
	ErrClusterLimit    = &Error{Status: 409, Code: "cluster_limit", Message: "this vehicle is in too many clusters"}
	ErrClusterEnded    = &Error{Status: 410, Code: "cluster_ended", Message: "the cluster has ended"}
)

var clusterName = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,63}$`)

// ClusterName returns a name as the authority keeps it, in lower case, or an ErrBadRequest.
func ClusterName(typed string) (string, error) {
	name := strings.ToLower(strings.TrimSpace(typed))
	if !clusterName.MatchString(name) {
		return "", ErrBadRequest.Saying("%.70q is not a cluster name: use 1 to 64 of a-z, 0-9, '.', '_' and '-', starting with a letter or digit", typed)
	}
	return name, nil
}

// ClusterTerms are set by a cluster's first founder. In a request, zero means the
// cluster's own value, or the default for a new one.
type ClusterTerms struct {
	Founders   int `json:"founders,omitzero"`  // vehicles needed to form it (the paper's e)
	Threshold  int `json:"threshold,omitzero"` // members needed to make a cluster token (w)
	Steps      int `json:"steps,omitzero"`     // its lifetime (l)
	MaxMembers int `json:"max_members,omitzero"`
}

// WithDefaults fills in the terms of a new cluster, or returns an ErrBadRequest.
func (t ClusterTerms) WithDefaults() (ClusterTerms, error) {
	if t.Threshold == 0 {
		t.Threshold = 3
		if t.Founders == cluster.MinThreshold {
			t.Threshold = t.Founders
		}
	}
	if t.Founders == 0 {
		t.Founders = max(3, t.Threshold)
	}
	if t.Steps == 0 {
		t.Steps = 360
	}
	if t.MaxMembers == 0 {
		t.MaxMembers = max(64, t.Founders)
	}
	for _, term := range []struct {
		name               string
		value, least, most int
	}{
		{"the threshold", t.Threshold, cluster.MinThreshold, cluster.MaxThreshold},
		{"the number of founders", t.Founders, t.Threshold, MaxClusterMembers},
		{"the number of steps", t.Steps, 2, cluster.MaxSteps},
		{"the limit on members", t.MaxMembers, t.Founders, MaxClusterMembers},
	} {
		if term.value < term.least || term.value > term.most {
			return t, ErrBadRequest.Saying("%s must be from %d to %d, not %d", term.name, term.least, term.most, term.value)
		}
	}
	return t, nil
}

// ClusterRequest asks to form or join a cluster. The vehicle sends it as the
// payload of a sealed frame, the cfm (cluster formation message).
type ClusterRequest struct {
	Name       string `json:"name"`
	Invitation string `json:"invitation,omitzero"`
	ClusterTerms
}

// Payload returns what to seal for the route at path, or an ErrBadRequest.
func (r ClusterRequest) Payload(path string) ([]byte, error) {
	if err := r.clean(); err != nil {
		return nil, err
	}
	b, err := json.Marshal(r)
	return append([]byte(path+"\n"), b...), err
}

// ParseClusterRequest reads the payload of a cfm that came to the route at path.
func ParseClusterRequest(path string, payload []byte) (r ClusterRequest, err error) {
	b, ok := bytes.CutPrefix(payload, []byte(path+"\n"))
	if !ok || json.Unmarshal(b, &r) != nil {
		return r, ErrBadRequest.Saying("the cfm is not a request to %s", path)
	}
	err = r.clean()
	return r, err
}

func (r *ClusterRequest) clean() (err error) {
	r.Invitation = strings.TrimSpace(r.Invitation)
	if len(r.Invitation) > MaxInvitation {
		return ErrBadRequest.Saying("the invitation code has %d bytes; shorten it to %d", len(r.Invitation), MaxInvitation)
	}
	r.Name, err = ClusterName(r.Name)
	return err
}

// Cluster is what any vehicle may know of a cluster.
type Cluster struct {
	Name string `json:"name"`
	ClusterTerms
	Formed     bool `json:"formed"`
	Members    int  `json:"members"`
	Invitation bool `json:"invitation"` // a code is needed
	// Ends is when the cluster ends or, until it is formed, when its founders stop waiting.
	Ends time.Time `json:"ends"`
}

// Membership is what a member knows of its cluster.
type Membership struct {
	Cluster
	// Seat identifies this membership. A vehicle that leaves and joins again gets a new one.
	Seat    string `json:"seat"`
	ID      string `json:"id,omitzero"`
	Founder bool   `json:"founder"`
	Votes   int    `json:"votes"` // founders that have left or voted to dissolve
	// Deals are the numbers of the deals that are in force or to come.
	Deals     []uint32 `json:"deals,omitzero"`
	Dissolved bool     `json:"dissolved"`
	// Notices are the cluster.Notices of those deals and of any dissolution. They
	// stop a vehicle using an old deal even if it then fails to fetch the new.
	Notices [][]byte `json:"notices,omitzero"`
}

// Memberships are a vehicle's clusters, those that have lately ended included.
type Memberships struct {
	Version string       `json:"version"` // changes whenever Items do
	Items   []Membership `json:"items"`
}

// EnterCluster sends a cfm to PathClusterForm or PathClusterJoin. Repeating it is safe.
func (c *Client) EnterCluster(ctx context.Context, path string, cfm []byte) error {
	return c.call(ctx, request{method: http.MethodPost, target: path, body: cfm})
}

// LeaveCluster gives up the vehicle's seat. Repeating it is safe.
func (c *Client) LeaveCluster(ctx context.Context, seat string) error {
	return c.call(ctx, request{method: http.MethodPost, target: PathClusterLeave + "?seat=" + url.QueryEscape(seat)})
}

// DissolveCluster casts a founder's vote. Repeating it is safe.
func (c *Client) DissolveCluster(ctx context.Context, seat string) error {
	return c.call(ctx, request{method: http.MethodPost, target: PathClusterDissolve + "?seat=" + url.QueryEscape(seat)})
}

// Clusters returns the current clusters, by name.
func (c *Client) Clusters(ctx context.Context) ([]Cluster, error) {
	var list []Cluster
	err := c.call(ctx, request{method: http.MethodGet, target: PathClusters, limit: MaxPage, large: true,
		decode: func(b []byte) error { return json.Unmarshal(b, &list) }})
	return list, err
}

// Memberships returns the vehicle's clusters. If they are still at the given
// version, it waits for a change for up to wait (at most MaxWait).
func (c *Client) Memberships(ctx context.Context, version string, wait time.Duration) (Memberships, error) {
	var m Memberships
	target := PathMemberships + "?version=" + url.QueryEscape(version)
	err := c.call(ctx, request{method: http.MethodGet, target: target, wait: min(max(wait, 0), MaxWait),
		decode: func(b []byte) error { return json.Unmarshal(b, &m) }})
	return m, err
}

// ClusterGrant returns the vehicle's part of one of a Membership's Deals.
func (c *Client) ClusterGrant(ctx context.Context, seat string, deal uint32) (*cluster.Grant, error) {
	grant := new(cluster.Grant)
	target := fmt.Sprintf("%s?seat=%s&deal=%d", PathClusterGrant, url.QueryEscape(seat), deal)
	if err := c.call(ctx, request{method: http.MethodGet, target: target, limit: maxGrant, large: true, decode: grant.UnmarshalBinary}); err != nil {
		return nil, err
	}
	return grant, nil
}
