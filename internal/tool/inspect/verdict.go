package inspect

import (
	"fmt"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
)

var meanings = map[pseudonym.Reason]string{
	pseudonym.Malformed:    "its envelope or trailer is broken",
	frame.Signed:           "from another system; its signature is not checked",
	frame.Encrypted:        "from another system",
	pseudonym.Unsealed:     "it has no trailer",
	pseudonym.WrongProfile: "sealed for a fleet with another profile or protocol version",
	frame.NoClock:          "the capture has no time for it",
	pseudonym.Stale:        "captured outside its period, for which the unit has no keys",
	pseudonym.NoKeys:       "the unit has no keys for its period",
	pseudonym.BadVno:       "altered, or sealed without this fleet's keys",
	pseudonym.Replay:       "it came earlier in the capture",
	pseudonym.Blacklisted:  "from a revoked vehicle",
	pseudonym.BadTags:      "forged with this fleet's keys",
	pseudonym.BadLegendre:  "forged with this fleet's keys",
}

// Verdict puts into words the result of verifying a line, or else what its trailer claims.
func Verdict(l Line) string {
	switch meaning := meanings[l.Reason]; {
	case l.Verified == nil && l.Protocol == 0:
		return l.Error
	case l.Verified == nil:
		return fmt.Sprintf("sealed: %s, protocol %d", l.Profile, l.Protocol)
	case l.Reason == pseudonym.Accepted:
		return "verified"
	case l.Reason == pseudonym.Unsealed && l.Protocol != 0:
		return fmt.Sprintf("%s: sealed for a fleet with protocol %d", l.Reason, l.Protocol)
	case l.foreign():
		return fmt.Sprintf("%s: %s", l.Reason, meanings[pseudonym.BadVno])
	case l.Reason == pseudonym.Stale && l.AgeMS != nil:
		return fmt.Sprintf("%s: captured %+.1f s from the time in its trailer", l.Reason, float64(*l.AgeMS)/1000)
	case meaning != "":
		return fmt.Sprintf("%s: %s", l.Reason, meaning)
	}
	return string(l.Reason)
}
