package client

import (
	"context"
	"time"

	"github.com/v2vauth/obud/clock"
)

// A State is a daemon's most serious problem, or Ready.
type State string

// The states, most serious first.
const (
	Stuck          State = "stuck"           // a part of the daemon hangs, and it needs a restart
	KeystoreLocked State = "keystore_locked" // it is encrypted, and the daemon waits for its key
	NotEnrolled    State = "not_enrolled"
	Revoked        State = "revoked" // it still sends, but others drop its frames
	Refused        State = "refused" // the authority does not know it; it sends until its credentials run out
	Unsynchronised State = "unsynchronised"
	Unprovisioned  State = "unprovisioned" // no credential for this period, or the blacklist is still arriving
	RadioDown      State = "radio_down"
	Ready          State = "ready"
)

// Status describes a running daemon. Counts are since it started.
type Status struct {
	Version string `json:"version"`
	State   State  `json:"state"`
	// Problem says why the state is not Ready, and what to do.
	Problem string `json:"problem,omitempty"`
	// Warnings need attention, but do not stop the daemon now.
	Warnings []string `json:"warnings,omitempty"`
	// WarningKinds gives each of the Warnings, in the same order, a name that does not change.
	WarningKinds []string `json:"warning_kinds,omitempty"`
	// Contested is whether messages are now marked so. See Message.
	Contested bool `json:"contested"`

	Vehicle    string `json:"vehicle,omitempty"`
	Generation uint32 `json:"generation"`
	Profile    string `json:"profile,omitempty"`
	Protocol   int    `json:"protocol,omitempty"` // the fleet's version, 1 or 2
	Period     int64  `json:"period,omitempty"`   // the current one, if the clock is usable
	MaxPayload int    `json:"max_payload"`        // bytes, whatever the PSID

	Clock       clock.Status      `json:"clock"`
	Keystore    KeystoreStatus    `json:"keystore"`
	Credentials CredentialsStatus `json:"credentials"`
	Authority   AuthorityStatus   `json:"authority"`
	Blacklist   BlacklistStatus   `json:"blacklist"`
	Reports     ReportsStatus     `json:"reports"`
	Radio       RadioStatus       `json:"radio"`
	Channel     ChannelStatus     `json:"channel"`
	Clusters    []Membership      `json:"clusters,omitempty"`
	Traffic
	LogLost uint64 `json:"log_lost"` // lines that the log could not take

	ImmediateForward *ImmediateForwardStatus `json:"immediate_forward,omitempty"` // nil unless configured
}

// Traffic counts frames. Each one received is delivered, control or dropped.
type Traffic struct {
	Sent        uint64            `json:"sent"` // applications' messages that the radio took
	ControlSent uint64            `json:"control_sent"`
	SendErrors  uint64            `json:"send_errors"` // frames that the radio refused
	Received    uint64            `json:"received"`
	Delivered   uint64            `json:"delivered"` // verified, and offered to the listeners
	Control     uint64            `json:"control"`   // verified, and for the daemon itself
	Dropped     map[string]uint64 `json:"dropped"`   // by reason
	Listeners   int               `json:"listeners"`
	Lost        uint64            `json:"lost"` // events that slow listeners missed
}

// KeystoreStatus says how the unit's keys are kept on disk.
type KeystoreStatus struct {
	Encrypted  bool   `json:"encrypted"`
	Key        string `json:"key,omitempty"` // where its key comes from: "tpm", "file" or "command"
	Locked     bool   `json:"locked"`        // the daemon lacks that key
	Converting bool   `json:"converting"`    // some files are not yet as the configuration asks
}

// CredentialsStatus says how far ahead the unit is provisioned.
type CredentialsStatus struct {
	Periods int       `json:"periods"`
	Until   time.Time `json:"until,omitzero"` // the end of the unbroken run from now
	// Wanted is how many periods a full window has, or zero until the authority has given the time.
	Wanted      int  `json:"wanted,omitzero"`
	Downloading bool `json:"downloading,omitzero"` // more are arriving now
}

// AuthorityStatus describes the last exchange with the authority.
type AuthorityStatus struct {
	Address     string    `json:"address,omitempty"`
	Connected   bool      `json:"connected"`
	LastContact time.Time `json:"last_contact,omitzero"`
	Error       string    `json:"error,omitempty"`
}

// BlacklistStatus counts entries, and what the relay over the air has done.
type BlacklistStatus struct {
	Entries  int    `json:"entries"`
	Relayed  uint64 `json:"relayed"`
	Learned  uint64 `json:"learned"`  // from other vehicles
	Rejected uint64 `json:"rejected"` // relayed, but not the authority's
}

// ReportsStatus counts reports.
type ReportsStatus struct {
	Queued  int    `json:"queued"` // on disk now
	Sent    uint64 `json:"sent"`
	Dropped uint64 `json:"dropped"` // automatic ones past a limit, and any that can never be sent
}

// RadioStatus describes the link. See radio.Status.
type RadioStatus struct {
	Kind      string   `json:"kind"`
	Up        bool     `json:"up"`
	Problem   string   `json:"problem,omitempty"`
	Warnings  []string `json:"warnings,omitempty"`
	Overruns  uint64   `json:"overruns"`
	Confirms  bool     `json:"confirms"`
	Confirmed uint64   `json:"confirmed"`
	Failed    uint64   `json:"failed"`
}

// ImmediateForwardStatus counts the datagrams of applications that use UDP in
// place of this API. Each one that comes is sent, refused, malformed, forbidden or
// an overrun.
type ImmediateForwardStatus struct {
	Sent        uint64 `json:"sent"`
	Refused     uint64 `json:"refused"`     // well formed, but the daemon could not send it
	Malformed   uint64 `json:"malformed"`   // unreadable, or it asks for what obud does not do
	Forbidden   uint64 `json:"forbidden"`   // from an address that is not allowed
	Delivered   uint64 `json:"delivered"`   // payloads written, once for each destination
	Undelivered uint64 `json:"undelivered"` // not written, or sent back by the destination

	// The same two for other systems' traffic, which is in neither of those.
	UnverifiedDelivered   uint64 `json:"unverified_delivered"`
	UnverifiedUndelivered uint64 `json:"unverified_undelivered"`
	Overruns              uint64 `json:"overruns"` // datagrams that came faster than the daemon read them
}

// Status asks the daemon how it is.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return get[Status](ctx, c, "/v1/status")
}
