package client

import (
	"context"
	"time"
)

// ClusterTerms are set by a cluster's first founder. In a request, zero means the
// cluster's own value, or the default for a new one.
type ClusterTerms struct {
	Founders   int `json:"founders,omitzero"`    // how many form it, and can dissolve it; default 3
	Threshold  int `json:"threshold,omitzero"`   // how many must be in range to get a cluster token; default 3
	Steps      int `json:"steps,omitzero"`       // its life; default 360
	MaxMembers int `json:"max_members,omitzero"` // default 64
}

// A ClusterRequest asks to form or join a cluster.
type ClusterRequest struct {
	Name       string `json:"name"`
	Invitation string `json:"invitation,omitzero"`
	ClusterTerms
}

// A Cluster is what any enrolled vehicle may know of a cluster.
type Cluster struct {
	Name string `json:"name"`
	ClusterTerms
	Formed     bool `json:"formed"`
	Members    int  `json:"members"`    // as the authority last said, in range or not
	Invitation bool `json:"invitation"` // a code is needed
	// Ends is when the cluster ends or, until it is formed, when its founders stop waiting.
	Ends time.Time `json:"ends"`
}

// A ClusterState says whether a unit can use a cluster.
type ClusterState string

// The states of a Membership.
const (
	ClusterReady   ClusterState = "ready" // the unit holds the cluster token
	ClusterWaiting ClusterState = "waiting"
	ClusterEnded   ClusterState = "ended"
	ClusterLeft    ClusterState = "left"
)

// Awaited is what a unit lacks for a cluster token. Later versions may add more.
type Awaited string

// What a unit can wait for.
const (
	AwaitsFounders    Awaited = "founders"
	AwaitsAuthority   Awaited = "authority" // for its share of a deal
	AwaitsAdmission   Awaited = "admission" // a moment, after joining
	AwaitsMembers     Awaited = "members"   // too few are in range
	AwaitsClock       Awaited = "clock"
	AwaitsCredentials Awaited = "credentials"
)

// A Membership is the unit's part in a cluster.
type Membership struct {
	Cluster
	ID       string       `json:"id,omitzero"`
	State    ClusterState `json:"state"`
	WaitsFor Awaited      `json:"waits_for,omitzero"`
	// Problem says why the state is not ClusterReady, and what to do.
	Problem string `json:"problem,omitzero"`
	Founder bool   `json:"founder"`
	Votes   int    `json:"votes"` // founders that have left or voted to dissolve
	// Ending is set once the end is near, or the founders have brought it forward.
	Ending bool `json:"ending"`
	// Deal is the newest that the unit holds; there is a new one whenever a member
	// goes. From DealEnds, if set, the unit is cut off until it reaches the authority.
	Deal       uint32    `json:"deal"`
	DealEnds   time.Time `json:"deal_ends,omitzero"`
	MaxPayload int       `json:"max_payload"`
	ClusterTraffic
}

// ClusterTraffic counts a cluster's frames since the daemon started.
type ClusterTraffic struct {
	Sent       uint64 `json:"sent"`
	Delivered  uint64 `json:"delivered"`
	Unreadable uint64 `json:"unreadable"` // messages that came while the unit lacked their cluster token
	Superseded uint64 `json:"superseded"` // frames under a deal that is over
	Invalid    uint64 `json:"invalid"`    // frames that members forged
	TokenSent  uint64 `json:"token_sent"` // frames sent to agree on cluster tokens
}

// FormCluster makes the unit a founder of a cluster, which forms once enough have
// asked. If it has formed already, the unit joins it. Repeating it is safe.
func (c *Client) FormCluster(ctx context.Context, r ClusterRequest) (Membership, error) {
	return post[Membership](ctx, c, "/v1/clusters/form", r)
}

// JoinCluster admits the unit to a cluster that has formed. The cluster token follows
// once enough members are in range. Repeating it is safe.
func (c *Client) JoinCluster(ctx context.Context, r ClusterRequest) (Membership, error) {
	return post[Membership](ctx, c, "/v1/clusters/join", r)
}

// LeaveCluster erases the unit's keys to a cluster. If the authority is out of
// reach, the daemon tells it later, and Problem says so.
func (c *Client) LeaveCluster(ctx context.Context, name string) (Membership, error) {
	return post[Membership](ctx, c, "/v1/clusters/leave", ClusterRequest{Name: name})
}

// DissolveCluster casts a founder's vote to end a cluster.
func (c *Client) DissolveCluster(ctx context.Context, name string) (Membership, error) {
	return post[Membership](ctx, c, "/v1/clusters/dissolve", ClusterRequest{Name: name})
}

// Memberships returns the unit's clusters, with those that have lately ended.
func (c *Client) Memberships(ctx context.Context) ([]Membership, error) {
	return get[[]Membership](ctx, c, "/v1/clusters")
}

// Clusters asks the authority for all the current clusters.
func (c *Client) Clusters(ctx context.Context) ([]Cluster, error) {
	return get[[]Cluster](ctx, c, "/v1/clusters/all")
}
