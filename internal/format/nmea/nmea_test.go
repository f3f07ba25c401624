package nmea

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/v2vauth/obud/internal/testutil"
)

func stream(bodies ...string) []byte {
	var b []byte
	for _, body := range bodies {
		b = fmt.Appendf(b, "$%s*%02X\r\n", body, checksum([]byte(body)))
	}
	return b
}

func rmc(clock, date string) string {
	return "GNRMC," + clock + ",A,4404.1,N,12118.8,W,0.0,," + date + ",,,A"
}

func gga(clock, quality string) string {
	return "GPGGA," + clock + ",4404.1,N,12118.8,W," + quality + ",10,0.9,1127.7,M,-19.6,M,,"
}

func decode(log []byte, chunk int) []Reading {
	var d Decoder
	var all []Reading
	for part := range slices.Chunk(log, chunk) {
		all = append(all, d.Feed(part, 0)...)
	}
	return append(all, d.Flush()...)
}

// The logs are gpsd's (ntpsec/gpsd, test/daemon, BSD-2-Clause).
var logs = map[string]struct {
	trusted     int
	first, last string
}{
	"ublox-zed-f9t-ubx_nmea_l5":    {9, "2025-07-31T19:33:34Z", "2025-07-31T19:33:42Z"},
	"ublox8-uniqid-monhw":          {6, "2024-03-24T20:42:21Z", "2024-03-24T20:42:26Z"},
	"ublox-8":                      {72, "2017-01-10T00:09:41Z", "2017-01-10T00:10:52Z"},
	"mt3339":                       {30, "2015-04-13T20:26:40Z", "2015-04-13T20:27:09Z"},
	"mtk-3301":                     {4, "2008-08-23T08:14:36Z", "2008-08-23T08:14:39Z"},
	"bu353s4":                      {25, "2014-12-31T03:07:19Z", "2014-12-31T03:07:43Z"},
	"beidou-bd":                    {5, "2015-02-25T07:41:55.799Z", "2015-02-25T07:41:59.799Z"},
	"skytraq":                      {},
	"ericsson-gru04-02-70sec":      {71, "2026-02-12T21:37:12Z", "2026-02-12T21:38:22Z"},
	"april6_2019":                  {},
	"gp-320fw-2019-04-06-overflow": {20, "2019-04-06T23:57:24.02Z", "2019-04-06T23:57:43.02Z"},
	"gp-320fw-2019-04-07-coldboot": {1, "2019-04-07T00:03:45.03Z", "2019-04-07T00:03:45.03Z"},
}

func eachLog(t *testing.T, f func(t *testing.T, name string, log []byte)) {
	dir := testutil.SharedData(t, "nmea")
	for name := range logs {
		t.Run(name, func(t *testing.T) {
			log, err := os.ReadFile(filepath.Join(dir, name+".log"))
			if err != nil {
				t.Fatal(err)
			}
			f(t, name, log)
		})
	}
}

func trustedTimes(readings []Reading) (times []string) {
	for _, r := range readings {
		if r.Trusted {
			times = append(times, r.Time.Format(time.RFC3339Nano))
		}
	}
	return times
}

func TestRealLogs(t *testing.T) {
	eachLog(t, func(t *testing.T, name string, log []byte) {
		readings, want := decode(log, len(log)), logs[name]
		got := trustedTimes(readings)
		if len(readings) == 0 || len(got) != want.trusted || len(got) > 0 && (got[0] != want.first || got[len(got)-1] != want.last) {
			t.Errorf("of %d readings trusted %v, want %+v", len(readings), got, want)
		}
		if !slices.Equal(decode(log, 1), readings) {
			t.Error("a byte at a time gives other readings")
		}
	})
}

func TestStartingMidSentenceLosesOnlyTheStart(t *testing.T) {
	eachLog(t, func(t *testing.T, _ string, log []byte) {
		for log[0] == '#' {
			_, log, _ = bytes.Cut(log, []byte("\n"))
		}
		log = log[:min(len(log), 6000)]
		whole := trustedTimes(decode(log, 4096))
		for offset := range min(200, len(log)) {
			got := trustedTimes(decode(log[offset:], 4096))
			if lost := len(whole) - len(got); lost < 0 || lost > 1 || !slices.Equal(got, whole[lost:]) {
				t.Fatalf("from offset %d trusted %v, want the end of %v", offset, got, whole)
			}
		}
	})
}

func TestJudgement(t *testing.T) {
	// Each want is the start of "time reason".
	for name, c := range map[string]struct{ in, want []string }{
		"midnight and New Year, GGA first": {
			[]string{gga("235959", "1"), rmc("235959", "311225"), gga("000000", "1"), rmc("000000", "010126"), gga("000001", "1"), rmc("000001", "010126")},
			[]string{"2025-12-31T23:59:59Z ok", "2026-01-01T00:00:00Z ok", "2026-01-01T00:00:01Z ok"},
		},
		"the date changes a second late": {
			[]string{rmc("235959", "311225"), rmc("000000", "311225"), rmc("000001", "010126")},
			[]string{"2025-12-31T23:59:59Z ok", "2025-12-31T00:00:00Z the time stepped back", "2026-01-01T00:00:01Z ok"},
		},
		"rollover at start-up": {
			[]string{rmc("120000", "190300"), rmc("120001", "070507")},
			[]string{"2000-03-19T12:00:00Z a date before 2008", "2007-05-07T12:00:01Z a date before 2008"},
		},
		"rollover mid-run, past 2038": {
			[]string{rmc("120000", "010140"), rmc("120001", "170520"), rmc("120002", "170520"), rmc("120003", "010140")},
			[]string{"2040-01-01T12:00:00Z ok", "2020-05-17T12:00:01Z the date is 1024 weeks", "2020-05-17T12:00:02Z the date is 1024 weeks", "2040-01-01T12:00:03Z ok"},
		},
		"the leap-second count is learnt": {
			[]string{rmc("121200", "010126"), rmc("121159", "010126"), rmc("121200", "010126")},
			[]string{"2026-01-01T12:12:00Z ok", "2026-01-01T12:11:59Z the time stepped back by 1s", "2026-01-01T12:12:00Z ok"},
		},
		"second 60": {
			[]string{rmc("235959", "311216"), rmc("235960.00", "311216"), rmc("000000", "010117")},
			[]string{"2016-12-31T23:59:59Z ok", "2016-12-31T23:59:59.999Z this is a leap second", "2017-01-01T00:00:00Z ok"},
		},
		"a repeated second": {
			[]string{gga("000000", "1"), rmc("000000", "010117"), gga("000000", "1"), rmc("000000", "010117"), rmc("000001", "010117")},
			[]string{"2017-01-01T00:00:00Z ok", "2017-01-01T00:00:00Z the time has not advanced", "2017-01-01T00:00:01Z ok"},
		},
		"one instant from several sentences": {
			[]string{"GPZDA,120000,01,01,2026,,", rmc("120000", "010126"), "GPRMC,120000,A,,,,,,,010126,,"},
			[]string{"2026-01-01T12:00:00Z ok"},
		},
		"ZDA goes by its own instant's fix": {
			[]string{"GPZDA,120000,01,01,2026,,", gga("120000", "1"), "GPZDA,120001,01,01,2026,,", gga("120001", "0"), gga("120002", "2"), "GPZDA,120003,01,01,2026,,"},
			[]string{"2026-01-01T12:00:00Z ok", "2026-01-01T12:00:01Z the receiver has no fix", "2026-01-01T12:00:03Z ZDA does not say"},
		},
		"ZDA between fixes, with a local zone": {
			[]string{gga("235959.8", "1"), "GPZDA,000000.0,01,01,2026,-05,00"},
			[]string{"2026-01-01T00:00:00Z ok"},
		},
		"dead reckoning and simulation": {
			[]string{"GPRMC,120000,A,,,,,,,010126,,,E", "GPRMC,120001,A,,,,,,,010126,,,S", gga("120002", "6"), "GPZDA,120002,01,01,2026,,"},
			[]string{"2026-01-01T12:00:00Z the receiver has no fix", "2026-01-01T12:00:01Z the receiver has no fix", "2026-01-01T12:00:02Z the receiver has no fix"},
		},
		"a fix from no satellites, with ZDA": {
			[]string{
				"GPGGA,120000,4404.1,N,12118.8,W,1,00,,,M,,M,,", "GPZDA,120000,01,01,2026,,", "GNGNS,120001,4404.1,N,12118.8,W,AN,0,,,,,", "GPZDA,120001,01,01,2026,,",
				"GPGGA,120002,4404.1,N,12118.8,W,1,,,,M,,M,,", "GPZDA,120002,01,01,2026,,",
			},
			[]string{"2026-01-01T12:00:00Z the receiver has no fix", "2026-01-01T12:00:01Z the receiver has no fix", "2026-01-01T12:00:02Z ok"},
		},
		"a fix from no satellites, with RMC": {
			[]string{"GPGGA,120000,4404.1,N,12118.8,W,1,00,,,M,,M,,", rmc("120000", "010126"), rmc("120001", "010126"), rmc("120002", "010126")},
			[]string{"2026-01-01T12:00:00Z the receiver has no fix", "2026-01-01T12:00:01Z the receiver has no fix", "2026-01-01T12:00:02Z ok"},
		},
		"single dates that leap ahead, one by an era": {
			[]string{rmc("120000", "010126"), rmc("120001", "010131"), rmc("120002", "010126"), rmc("120003", "170845"), rmc("120004", "010126"), rmc("120005", "170845")},
			[]string{
				"2026-01-01T12:00:00Z ok", "2031-01-01T12:00:01Z the date leapt", "2026-01-01T12:00:02Z ok",
				"2045-08-17T12:00:03Z the date leapt", "2026-01-01T12:00:04Z ok", "2045-08-17T12:00:05Z the date leapt",
			},
		},
		"a log that resumes a week later": {
			[]string{rmc("120000", "010126"), rmc("090000", "080126"), rmc("090001", "080126"), rmc("090002", "080126")},
			[]string{"2026-01-01T12:00:00Z ok", "2026-01-08T09:00:00Z the date leapt", "2026-01-08T09:00:01Z ok", "2026-01-08T09:00:02Z ok"},
		},
		"no possible time": {
			[]string{
				rmc("120000", "300226"), rmc("120000", "2208-1"), rmc("240000", "010126"), rmc("120060", "010126"), rmc("12000", "010126"),
				"GPZDA,120000,00,00,0000,,", "GPRMC", "PGRMC,120000,A,,,,,,,010126,,", strings.Repeat("9", 600),
			},
			nil,
		},
	} {
		var got []string
		for _, r := range decode(stream(c.in...), 7) {
			if r.Trusted {
				r.Reason += "ok"
			}
			got = append(got, r.Time.Format(time.RFC3339Nano)+" "+r.Reason)
		}
		if !slices.EqualFunc(got, c.want, strings.HasPrefix) {
			t.Errorf("%s:\n got %q\nwant %q", name, got, c.want)
		}
	}
}

func TestReadingIsStampedAtTheStartOfItsEpoch(t *testing.T) {
	var d Decoder
	log := stream(gga("120000", "1"), rmc("120000", "010126"))
	d.Feed(log[:10], 100)
	if got := d.Feed(log[10:], 200); len(got) != 1 || got[0].Arrived != 100 {
		t.Errorf("got %+v", got)
	}
}

func TestLogsAsPeopleSaveThem(t *testing.T) {
	quoted := string(stream(rmc("110000", "010126")))
	clean := "# Zürich, as in " + quoted + string(stream(rmc("120000", "010126"), rmc("120001", "010126")))
	want := []string{"2026-01-01T12:00:00Z", "2026-01-01T12:00:01Z"}
	for _, end := range []string{"\r\n", "\n", "\r"} {
		for _, enc := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		} {
			log, err := enc.NewEncoder().Bytes([]byte(strings.ReplaceAll(clean, "\r\n", end)))
			if got := trustedTimes(decode(log, 3)); err != nil || !slices.Equal(got, want) {
				t.Errorf("%v with %q: %v, %v", enc, end, got, err)
			}
		}
	}
}

func TestNoiseIsNotTakenForAnEncodingOrAComment(t *testing.T) {
	for _, noise := range []string{"\xFF\xFE", "\xFE\xFF\x00", "\x00\x00\xFE\xFF", "b\x00", "#\x01", "\xB5b\x01\n#", "$GPRMC,12*", "$$*"} {
		log := append([]byte(noise), stream(rmc("120000", "010126"))...)
		if got := trustedTimes(decode(log, 64)); len(got) != 1 {
			t.Errorf("after %q trusted %v", noise, got)
		}
	}
}

func TestAlteredSentenceGivesNoOtherTime(t *testing.T) {
	good := stream(rmc("120000", "010126"))
	for bit := range 8 * len(good) {
		bad := slices.Clone(good)
		bad[bit/8] ^= 1 << (bit % 8)
		if got := decode(bad, 64); len(got) > 0 && (bit/8 < len(good)-4 || !slices.Equal(got, decode(good, 64))) {
			t.Errorf("%q gave %+v", bad, got)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add([]byte(gga("235960.5", "1")+"\nGPZDA,235960.5,31,12,2016,,\n"+rmc("000000.123", "010117")), uint8(3))
	f.Add(stream(rmc("120000", "010126"), "GNGLL,,,,,120001,A,A", "GNGNS,120001,,,,,AN"), uint8(0))
	f.Fuzz(func(t *testing.T, in []byte, chunk uint8) {
		// The second form gets past the checksum.
		for _, log := range [][]byte{in, stream(strings.Split(string(in), "\n")...)} {
			readings := decode(log, len(log)+1)
			if !slices.Equal(readings, decode(log, int(chunk)+1)) {
				t.Fatal("the readings depend on how the stream is cut")
			}
			for _, r := range readings {
				if _, err := r.Time.MarshalJSON(); err != nil || r.Trusted != (r.Reason == "") || r.Trusted && r.Time.Year() < firstYear {
					t.Fatalf("%+v, %v", r, err)
				}
			}
		}
	})
}
