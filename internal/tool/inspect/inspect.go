// Package inspect describes the WSMs in a capture, and verifies the sealed ones.
package inspect

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/google/gopacket"

	"github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// A Line describes one WSM. Its JSON form is the output of `obud inspect --json`.
type Line struct {
	Frame    int       `json:"frame"`
	Time     time.Time `json:"time,omitzero"`
	Source   string    `json:"source,omitempty"`
	RSSI     *int      `json:"rssi,omitempty"`
	Version  uint8     `json:"version"`
	PSID     wsmp.PSID `json:"psid"`
	Length   int       `json:"length"`
	Envelope string    `json:"envelope"`
	Channel  *uint8    `json:"channel,omitempty"`
	Rate     *uint8    `json:"rate,omitempty"`
	Power    *int8     `json:"power,omitempty"`
	Content  string    `json:"content_hex,omitempty"` // what the envelope holds in plain
	Error    string    `json:"error,omitempty"`       // in the envelope

	// What the trailer claims, if there is one.
	Protocol int    `json:"protocol,omitempty"`
	Profile  string `json:"profile,omitempty"`

	// These are set only when verifying.
	Verified *bool            `json:"verified,omitempty"`
	Reason   pseudonym.Reason `json:"reason,omitempty"`
	AgeMS    *int64           `json:"age_ms,omitempty"`   // the capture's time less the trailer's
	OfFleet  *bool            `json:"of_fleet,omitempty"` // whether a stale frame's vno holds, if the unit has its period's keys

	BSM *bsm.Core `json:"bsm,omitempty"` // set only if asked for

	size int // of the WSM, with its header
}

// A Summary counts what a capture held.
type Summary struct {
	Packets, WSMs, Undecodable, Verified int
	Failed                               map[pseudonym.Reason]int

	foreignStale int // stale frames whose vno does not hold
}

// An Inspector reads one capture.
type Inspector struct {
	Unit *Unit // nil for no verifying
	BSMs bool  // read the core fields of BSMs and PSMs
	Show func(Line) error
	Warn func(string)
}

// Run calls Show for each WSM. A capture that is cut off is a warning, not an error.
func (in Inspector) Run(file io.Reader) (Summary, error) {
	sum := Summary{Failed: map[pseudonym.Reason]int{}}
	var verifier *verifier
	if in.Unit != nil {
		verifier = in.Unit.newVerifier(in.Warn)
	}
	r, err := capture.NewReader(file)
	if err != nil {
		return sum, err
	}
	for {
		f, err := r.Next()
		sum.Packets = r.Packets()
		if err != nil {
			return sum, in.finish(r, sum, err)
		}
		var m wsmp.Layer
		if err := m.DecodeFromBytes(f.WSM, gopacket.NilDecodeFeedback); err != nil {
			sum.Undecodable++
			in.undecodable(f, err)
			continue
		}
		sum.WSMs++
		line := in.describe(f, &m)
		if verifier != nil {
			verifier.verify(f, &line)
			sum.count(line)
		}
		if err := in.Show(line); err != nil {
			return sum, err
		}
	}
}

func (s *Summary) count(l Line) {
	if *l.Verified {
		s.Verified++
		return
	}
	s.Failed[l.Reason]++
	if l.foreign() {
		s.foreignStale++
	}
}

func (l Line) foreign() bool { return l.OfFleet != nil && !*l.OfFleet }

func (in Inspector) describe(f capture.Frame, m *wsmp.Layer) Line {
	envelope, content, err := wsmp.Unwrap(m.Data)
	line := Line{
		Frame: f.Number, Time: f.Time, Source: f.Source.String(), RSSI: optional(f.RSSI, f.HasRSSI),
		Version: m.Version, PSID: m.PSID, Length: len(m.Data), Envelope: envelope.String(), Content: hex.EncodeToString(content),
		Channel: optional(m.Channel, m.HasChannel), Rate: optional(m.Rate, m.HasRate), Power: optional(m.Power, m.HasPower),
		size: len(m.LayerContents()) + len(m.Data),
	}
	if err != nil {
		line.Error = err.Error()
	}
	if envelope == wsmp.Unsecured || envelope == wsmp.None {
		line.Protocol, line.Profile, content = cutTrailer(content)
	}
	// Under other parameters, some of a sealed frame's trailer is still there.
	if found, ok := bsm.Find(content); in.BSMs && ok && (!found.Trailing || line.Protocol != 0) {
		line.BSM = found.Core()
	}
	return line
}

// cutTrailer tries the default parameters, whose trailers are the shortest.
func cutTrailer(data []byte) (protocol int, profile string, payload []byte) {
	p := pseudonym.DefaultParams()
	for _, p.Threshold = range []int{0, pseudonym.DefaultThreshold} {
		for _, p.Profile = range pseudonym.Profiles() {
			if s, reason := p.Split(data); reason == pseudonym.Accepted {
				return p.Version(), p.Profile.String(), s.Payload
			}
		}
	}
	return 0, "", data
}

func optional[T any](v T, present bool) *T {
	if !present {
		return nil
	}
	return &v
}

func (in Inspector) undecodable(f capture.Frame, err error) {
	if f.Partial {
		err = errors.New("the capture has only its start; it was fragmented, or needs `tcpdump -s 0`")
	}
	in.Warn(fmt.Sprintf("frame %d: %v", f.Number, err))
}

func (in Inspector) finish(r *capture.Reader, sum Summary, err error) error {
	cutOff := errors.Is(err, capture.ErrCutOff)
	if !cutOff && !errors.Is(err, io.EOF) {
		return err
	}
	for _, skipped := range r.Skipped() {
		in.Warn(skipped.Error())
	}
	if sum.WSMs+sum.Undecodable == 0 && sum.Packets > 0 {
		in.Warn(fmt.Sprintf("none of the %d packets is WSMP; check that the capture is of the radio's interface", sum.Packets))
	}
	if cutOff {
		in.Warn(err.Error() + "; the rest is missing, or still being written")
	}
	if sum.foreignStale+sum.Failed[pseudonym.BadVno] > 0 && sum.Verified == 0 {
		in.Warn("frames that fail vno are another fleet's, or were altered on the way, and no clock is to blame; check that the unit and the senders have one authority")
	}
	if sum.Failed[pseudonym.Stale] > sum.foreignStale && sum.Verified == 0 {
		in.Warn("freshness is judged by the capture's timestamps; if the machine that made it had a wrong clock, correct them with `editcap -t SECONDS`")
	}
	if sum.Failed[pseudonym.NoKeys] > 0 {
		in.Warn("a unit erases each period's keys soon after it ends, so it can verify only captures of the current period")
	}
	return nil
}
