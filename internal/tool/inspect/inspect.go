// Package inspect describes the WSMs in a capture, and verifies the sealed ones.
package inspect

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/frame"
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

	// These are set only when verifying.
	Verified *bool            `json:"verified,omitempty"`
	Reason   pseudonym.Reason `json:"reason,omitempty"`
	AgeMS    *int64           `json:"age_ms,omitempty"` // the capture's time less the trailer's
}

// A Summary counts what a capture held.
type Summary struct {
	Packets, WSMs, Undecodable, Verified int
	Failed                               map[pseudonym.Reason]int
}

// An Inspector reads one capture.
type Inspector struct {
	Unit *Unit // nil for no verifying
	Show func(Line) error
	Warn func(string)
}

// Run calls Show for each WSM. A capture that is cut off is a warning, not an error.
func (in Inspector) Run(file io.Reader) (Summary, error) {
	sum := Summary{Failed: map[pseudonym.Reason]int{}}
	var verifier *pseudonym.Verifier
	if in.Unit != nil {
		verifier = pseudonym.NewVerifier(in.Unit.keystore.Identity.Params(), in.Unit.keyring(in.Warn))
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
		m, err := wsmp.Decode(f.WSM)
		if err != nil {
			sum.Undecodable++
			in.undecodable(f, err)
			continue
		}
		sum.WSMs++
		line := describe(f, m)
		if verifier != nil {
			in.verify(verifier, f, &line)
			if *line.Verified {
				sum.Verified++
			} else {
				sum.Failed[line.Reason]++
			}
		}
		if err := in.Show(line); err != nil {
			return sum, err
		}
	}
}

func describe(f capture.Frame, m wsmp.Message) Line {
	envelope, content, err := wsmp.Unwrap(m.Data)
	line := Line{
		Frame: f.Number, Time: f.Time, Source: f.Source.String(), RSSI: optional(f.RSSI, f.HasRSSI),
		Version: m.Version, PSID: m.PSID, Length: len(m.Data), Envelope: envelope.String(), Content: hex.EncodeToString(content),
		Channel: optional(m.Channel, m.HasChannel), Rate: optional(m.Rate, m.HasRate), Power: optional(m.Power, m.HasPower),
	}
	if err != nil {
		line.Error = err.Error()
	}
	return line
}

func optional[T any](v T, present bool) *T {
	if !present {
		return nil
	}
	return &v
}

// verify judges a frame as a daemon would have at the time that it was captured.
func (in Inspector) verify(v *pseudonym.Verifier, f capture.Frame, line *Line) {
	timed := !f.Time.IsZero()
	var opened frame.Frame
	if timed {
		opened, line.Reason = frame.Open(v, f.WSM, pseudonym.TickAt(f.Time))
	} else if opened, line.Reason = frame.Open(nil, f.WSM, 0); line.Reason == pseudonym.NoKeys {
		line.Reason = frame.NoClock
	}
	line.Verified = new(line.Reason == pseudonym.Accepted)
	if sealed, reason := in.Unit.keystore.Identity.Params().Split(opened.Data); timed && reason == pseudonym.Accepted && opened.Envelope != wsmp.Signed {
		line.AgeMS = new(f.Time.UnixMilli() - sealed.Tick.Time().UnixMilli())
	}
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
	if sum.Failed[pseudonym.Stale] > 0 && sum.Verified == 0 {
		in.Warn("freshness is judged by the capture's timestamps; if the machine that made it had a wrong clock, correct them with `editcap -t SECONDS`")
	}
	if sum.Failed[pseudonym.NoKeys] > 0 {
		in.Warn("a unit erases each period's keys soon after it ends, so it can verify only captures of the current period")
	}
	return nil
}
