package inspect

import (
	"math"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/wsmp"
)

func TestASteadyLoadReadsTheSameInEveryInterval(t *testing.T) {
	const frames = 6000 // of 824 µs at 10 Hz, from the middle of one interval to that of another
	m := NewMeter(0, airtime.DefaultRate)
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(frames) {
		testutil.OK(t, m.Add(Line{Time: start.Add(15*time.Second + time.Duration(i)*100*time.Millisecond), size: 549}))
	}
	r, counted := m.Report(), int64(0)
	for _, i := range append(r.Intervals, IntervalTraffic{Traffic: r.Traffic}) {
		counted += i.Frames
		if math.Abs(*i.Load/0.00824-1) > 0.01 {
			t.Errorf("from %v the load is %v", i.Start, *i.Load)
		}
	}
	if r.IntervalSeconds != 30 || len(r.Intervals) != 21 || counted != 2*frames {
		t.Errorf("%d intervals of %v s, and %d frames", len(r.Intervals), r.IntervalSeconds, counted/2)
	}
}

func TestASummaryIsBounded(t *testing.T) {
	m := NewMeter(time.Millisecond, airtime.DefaultRate)
	for i := range maxIntervals {
		testutil.OK(t, m.Add(Line{Time: start.Add(time.Duration(i) * time.Millisecond), PSID: wsmp.PSID(i)}))
	}
	testutil.WantText(t, m.Add(Line{Time: start.Add(time.Hour)}), "longer --interval")
	if rows := m.Report().PSIDs; len(rows) != maxPSIDs+1 || rows[maxPSIDs].PSID != nil || rows[maxPSIDs].Frames != maxIntervals-maxPSIDs {
		t.Errorf("%d rows, the last %+v", len(rows), rows[len(rows)-1])
	}
}

func TestWithoutTimesThereIsNoLoadAndAHeadersRateCounts(t *testing.T) {
	m := NewMeter(0, airtime.DefaultRate)
	testutil.OK(t, m.Add(Line{size: 549, Rate: new(uint8(6))}))
	testutil.OK(t, m.Add(Line{size: 549, Rate: new(uint8(200))}))
	if r := m.Report(); r.Load != nil || r.PSIDs[0].Load != nil || len(r.Intervals) != 0 || r.AirtimeUS != 1600+824 {
		t.Errorf("%+v", r)
	}
}

func TestARealCapturesBytesAreThoseOnTheAir(t *testing.T) {
	file := testutil.Must(os.ReadFile(testutil.SharedData(t, "captures", "cohda-rsu-rx-radiotap-fcs-bsm.pcap")))
	m := NewMeter(0, airtime.DefaultRate)
	for _, l := range run(t, nil, file).lines {
		testutil.OK(t, m.Add(l))
	}
	// Each record is a header of 16 bytes, 68 of radiotap, and a whole 802.11 frame.
	if r := m.Report(); r.Frames != 300 || r.Bytes != int64(len(file)-24-300*(16+68+airtime.LinkBytes)) {
		t.Errorf("%+v in a file of %d bytes", r.Traffic, len(file))
	}
}
