package uplink

import (
	"strconv"
	"strings"

	"github.com/v2vauth/obud/pseudonym"
)

// ReasonOwnHandle is the reason of a daemon's report of a valid frame under its own
// handle, which it did not send.
const ReasonOwnHandle = "own_handle"

// paddedReport has room for any frame that a daemon verifies, with any of its reasons.
const paddedReport = pseudonym.MaxSealed + 64

// padding returns a query that gives every automatic report's request one length.
// Anyone can cause such a report, and could otherwise tell it by the length of the
// frame that they chose. An authority ignores a parameter that it does not know.
func (r Report) padding(bodyLen int) string {
	if !r.Automatic {
		return ""
	}
	contentLength := len(strconv.Itoa(bodyLen))
	return "?pad=" + strings.Repeat("0", max(paddedReport-bodyLen-contentLength, 0))
}
