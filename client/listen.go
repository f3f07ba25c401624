package client

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// An EventType says which of an Event's fields are set. Ignore types that you do
// not know: later versions may add more.
type EventType string

// The types of event.
const (
	MessageEvent EventType = "message"
	// PeriodEvent comes when the daemon's keys have changed. The application's own
	// identifiers must change with them, or an eavesdropper can link the two periods.
	// A message that is on its way misses the event: see Outgoing.Period.
	PeriodEvent EventType = "period"
	// NextPeriodEvent comes two seconds ahead, with the coming period and its start.
	NextPeriodEvent EventType = "next_period"
	// ChannelEvent comes, at most once a second, when the channel's load or the
	// interval to send at has changed by much. Without congestion control, ask for it in the Filter.
	ChannelEvent EventType = "channel"
	// LostEvent counts the events that this listener missed by reading too slowly.
	LostEvent EventType = "lost"
	// ClusterEvent comes when the unit gains or loses a cluster token, and when
	// that cluster's end comes near, is brought forward, or arrives.
	ClusterEvent EventType = "cluster"
)

// An Event is one item of a Stream.
type Event struct {
	Type EventType `json:"type"`
	// Time is when a verified message was sealed, or a period begins.
	Time time.Time `json:"time,omitzero"`
	Message
	Period     int64          `json:"period,omitempty"`
	Lost       uint64         `json:"lost,omitempty"`
	Membership *Membership    `json:"membership,omitempty"`
	Channel    *ChannelStatus `json:"channel,omitempty"`
}

// A Message is a received payload.
type Message struct {
	ID      string `json:"id,omitempty"` // for a Report; empty if not Verified
	PSID    uint32 `json:"psid"`
	Payload []byte `json:"payload"`
	Cluster string `json:"cluster,omitempty"` // empty for a broadcast
	// Verified is false only for a listener that asked for such messages. Envelope
	// is then "none", "unsecured" or "signed"; obud checks no signature.
	Verified bool   `json:"verified"`
	Envelope string `json:"envelope,omitempty"`
	// Contested says that many forgeries have just failed here, so this message may
	// be one that passed by chance.
	Contested bool   `json:"contested,omitempty"`
	RSSI      *int   `json:"rssi,omitempty"`  // dBm, if the radio measures it
	Frame     []byte `json:"frame,omitempty"` // the whole WSM, if asked for
}

// MarshalJSON leaves a Message's fields out of other types of event.
func (e Event) MarshalJSON() ([]byte, error) {
	type plain Event
	if e.Type == MessageEvent {
		return json.Marshal(plain(e))
	}
	return json.Marshal(struct {
		plain
		PSID     bool `json:"psid,omitempty"`
		Payload  bool `json:"payload,omitempty"`
		Verified bool `json:"verified,omitempty"`
	}{plain: plain(e)})
}

// A Filter selects what a listener gets. The zero Filter is every verified message.
type Filter struct {
	PSIDs      []uint32 // only these, if any
	Cluster    string   // only this cluster's messages, if set
	Unverified bool     // also unsealed and signed traffic from other systems
	Frames     bool     // include each message's Frame
	Channel    bool     // ChannelEvents even while congestion control is off
}

// A Stream is a listener's events.
type Stream struct {
	body  io.ReadCloser
	lines *bufio.Scanner
}

// Listen returns once the daemon has registered the listener, so that the Stream
// has everything that arrives afterwards. The Stream ends with ctx.
func (c *Client) Listen(ctx context.Context, f Filter) (*Stream, error) {
	query := url.Values{"unverified": {strconv.FormatBool(f.Unverified)}, "frames": {strconv.FormatBool(f.Frames)}}
	if f.Channel {
		query.Set("channel", "true")
	}
	if f.Cluster != "" {
		query.Set("cluster", f.Cluster)
	}
	for _, psid := range f.PSIDs {
		query.Add("psid", strconv.FormatUint(uint64(psid), 10))
	}
	body, err := c.open(ctx, http.MethodGet, "/v1/listen?"+query.Encode(), nil)
	if err != nil {
		return nil, err
	}
	lines := bufio.NewScanner(body)
	lines.Buffer(make([]byte, 64<<10), maxAnswer)
	return &Stream{body, lines}, nil
}

// Next waits for an event. It returns io.EOF when the daemon stops.
func (s *Stream) Next() (e Event, _ error) {
	if !s.lines.Scan() {
		return e, cmp.Or(s.lines.Err(), io.EOF)
	}
	if err := json.Unmarshal(s.lines.Bytes(), &e); err != nil {
		return Event{}, cmp.Or(s.lines.Err(), err) // a broken connection leaves half a line
	}
	return e, nil
}

// Close ends the stream, and wakes Next.
func (s *Stream) Close() error { return s.body.Close() }
