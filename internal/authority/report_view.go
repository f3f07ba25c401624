package authority

import (
	"encoding/hex"
	"strconv"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/text"
)

// Report is what an operator sees of a report. Its reason and payload are a vehicle's words.
type Report struct {
	ID         int64     `json:"id"`
	Received   time.Time `json:"received"`
	Reporter   string    `json:"reporter"`
	Automatic  bool      `json:"automatic"`
	Reason     string    `json:"reason"`
	Vehicle    string    `json:"vehicle"`
	Generation uint32    `json:"generation"`
	Verdict    string    `json:"verdict"`
	Intact     bool      `json:"intact"`
	Frame      string    `json:"frame"`
	Sent       time.Time `json:"sent"`
	PSID       uint32    `json:"psid"`
	Payload    []byte    `json:"payload"`
	Data       []byte    `json:"data"`

	Text string    `json:"text,omitempty"` // the payload, if it is lines of printable UTF-8
	Hex  string    `json:"hex"`            // the payload
	BSM  *bsm.Core `json:"bsm,omitempty"`  // if the payload is a BSM or PSM

	Handled   time.Time `json:"handled,omitzero"`
	HandledBy string    `json:"handled_by,omitempty"`
}

var lineSpace = strings.NewReplacer("\r\n", " ", "\n", " ", "\t", " ")

// ViewReport decodes a stored report.
func ViewReport(s *Service, r store.Report) Report {
	out := Report{
		ID: r.ID, Received: r.Received, Reporter: r.ReporterName, Automatic: r.Automatic, Reason: r.Reason,
		Vehicle: r.VehicleName, Generation: r.Generation, Verdict: r.Outcome(), Intact: r.Intact,
		Frame: hex.EncodeToString(r.FrameID), PSID: r.PSID, Data: r.Data, Handled: r.Handled, HandledBy: r.HandledBy,
	}
	sealed, fault := s.params.Split(r.Data)
	if fault != "" { // nothing is stored that does not split, unless the database is damaged
		return out
	}
	out.Sent, out.Payload = s.issuer.TickOf(sealed).Time(), sealed.Payload
	out.Hex, out.BSM = hex.EncodeToString(sealed.Payload), bsm.Parse(sealed.Payload)
	if text.Printable(lineSpace.Replace(string(sealed.Payload))) {
		out.Text = string(sealed.Payload)
	}
	return out
}

// Summary gives the payload on one line: a BSM's main fields, or else its text in quotes, or else its bytes in hex.
func (r Report) Summary() string {
	switch {
	case r.BSM != nil:
		return r.BSM.String()
	case r.Text != "":
		return strconv.QuoteToGraphic(r.Text)
	}
	return r.Hex
}
