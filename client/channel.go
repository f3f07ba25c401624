package client

import "time"

// ChannelStatus says how crowded the radio channel is.
type ChannelStatus struct {
	// Load is the share of the last two seconds for which the channel was busy. Unless the
	// radio Measured it, it counts only the frames heard, and so is a lower bound.
	Load     float64 `json:"load"`
	Measured bool    `json:"measured"`
	// Interval is how often the unit may send messages like its last, by ETSI TS 102 687.
	// It is enforced if Controlled, and otherwise advice.
	Interval   time.Duration `json:"interval_ns"`
	Controlled bool          `json:"controlled"`
	Refused    uint64        `json:"refused"` // messages over the unit's share
	// Neighbours is how many of the fleet's vehicles were heard in two seconds. It is
	// nil in a profile without tags, which cannot tell them apart.
	Neighbours *int `json:"neighbours,omitempty"`
}
