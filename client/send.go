package client

import (
	"context"
	"time"
)

// Outgoing is a message to broadcast.
type Outgoing struct {
	PSID    uint32 `json:"psid"` // the value, not the p-encoded form
	Payload []byte `json:"payload"`
	// Cluster, if set, names the cluster whose members alone can read the message and its PSID.
	Cluster  string `json:"cluster,omitempty"`
	Priority uint8  `json:"priority,omitempty"` // 802.11 user priority, 0 to 7
	// Period, if set, is the only period in which the message may go out. In another it
	// is refused as a Conflict, so that its identifiers never appear under the next keys.
	Period int64 `json:"period,omitempty"`
}

// Sent describes a frame that the radio took, which may yet not reach the air.
type Sent struct {
	ID         string    `json:"id"` // as receivers will see it
	Time       time.Time `json:"time"`
	Period     int64     `json:"period"`
	FrameBytes int       `json:"frame_bytes"`
	// BSMID is the temporary id that the daemon wrote into a BSM or PSM, in hexadecimal.
	// It is empty unless the daemon is set to rotate those.
	BSMID string `json:"bsm_id,omitempty"`
}

// Send seals a message and hands it to the radio.
func (c *Client) Send(ctx context.Context, m Outgoing) (Sent, error) {
	if m.Payload == nil {
		m.Payload = []byte{}
	}
	return post[Sent](ctx, c, "/v1/send", m)
}

// A Report complains of a received message, named by either its ID or its Frame.
type Report struct {
	// ID works while the daemon remembers the message: for the next 2 MB of frames.
	ID     string `json:"id,omitempty"`
	Frame  []byte `json:"frame,omitempty"`
	Reason string `json:"reason"`
}

// Report queues a report for the authority. After nil it is on disk.
func (c *Client) Report(ctx context.Context, r Report) error {
	_, err := post[struct{}](ctx, c, "/v1/report", r)
	return err
}
