package frame

import (
	"bytes"
	"time"

	"github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/format/fields"
	"github.com/v2vauth/obud/pseudonym"
)

// shortestTrailer is that of the compact profile.
var shortestTrailer = func() int {
	p := pseudonym.DefaultParams()
	p.Profile = pseudonym.Compact
	return p.Overhead()
}()

// Disguised reports whether data, which Open found unsealed or signed, shows signs of
// being a sealed message that was wrapped, cut, extended or altered, or is of another
// version. Ticks within slack of now count as a sign. Nothing can tell a payload whose
// whole trailer was removed from one that never had any.
func Disguised(data []byte, now time.Time, slack time.Duration) bool {
	n := len(data)
	if n >= shortestTrailer && endsInSuffix(data) {
		return true
	}
	// A J2735 message states its length, so only what follows it is in doubt. Searching
	// the message too would now and then silence an intersection for no reason.
	if rest, ok := bsm.AfterFrame(data); ok {
		if len(bytes.TrimRight(rest, "\x00")) >= shortestTrailer/2 {
			return true
		}
		data = rest
	}
	const tickSize = 5
	first, last := pseudonym.TickAt(now.Add(-slack)), pseudonym.TickAt(now.Add(slack))
	for ; first > 0 && len(data) >= tickSize; data = data[1:] {
		if tick := pseudonym.Tick(fields.Uint(data[:tickSize])); first <= tick && tick <= last {
			return true
		}
	}
	return false
}

func endsInSuffix(data []byte) bool {
	profile, version := data[len(data)-2]-0xA0, data[len(data)-1]-0xB0
	return profile >= byte(pseudonym.Basic) && profile <= byte(pseudonym.Compact) && (version == 1 || version == 2)
}
