package capture

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

type capable struct{ radio.Radio }

func (capable) Rotate()                                           {}
func (capable) Advise(reason string) string                       { return "about " + reason }
func (capable) OtherPSIDs() []wsmp.PSID                           { return []wsmp.PSID{0x82} }
func (capable) ChannelTime() (busy, total time.Duration, ok bool) { return 1, 2, true }

func TestRecordingKeepsARadiosOptionalMethods(t *testing.T) {
	medium := loopback.New(loopback.Config{})
	for has, inner := range map[bool]radio.Radio{true: capable{medium.Attach()}, false: struct{ radio.Radio }{medium.Attach()}} {
		recording := testutil.Must(Record(inner, filepath.Join(t.TempDir(), "air.pcap"), MinLimit, hclog.NewNullLogger()))
		defer recording.Close()
		r := recording.(interface {
			radio.LoadMeter
			Advise(string) string
			OtherPSIDs() []wsmp.PSID
		})
		busy, total, ok := r.ChannelTime()
		if ok != has || (busy == 1 && total == 2) != has || (r.Advise("vno") == "about vno") != has || (len(r.OtherPSIDs()) == 1) != has {
			t.Errorf("a radio that has them is %v: %v of %v, %v; %q; %v", has, busy, total, ok, r.Advise("vno"), r.OtherPSIDs())
		}
	}
}
