package timesource

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/format/nmea"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestSerialSurvivesSilenceAndUnplugging(t *testing.T) {
	path := filepath.Join(t.TempDir(), "gps")
	r := start(t, &GNSS{Device: path, Baud: 9600}, quickPace)
	r.faults("does not exist", nil)
	for range 2 {
		p := newPTY(t)
		if err := os.Symlink(p.path, path); err != nil {
			t.Fatal(err)
		}
		r.faults("no fix", func() { p.say(rmc(noon, "V")) })
		r.synchronises(p.sayTime)
		r.faults("is silent", nil)
		r.synchronises(p.sayTime)

		// The name goes first: once closed, the terminal's number is anyone's.
		p.say(rmc(noon, "A")[:20])
		if err := errors.Join(os.Remove(path), p.Close()); err != nil {
			t.Fatal(err)
		}
		r.faults("does not exist", nil)
	}
}

func TestUnpluggingEndsARead(t *testing.T) {
	p := newPTY(t)
	r := start(t, &GNSS{Device: p.path}, pace{retry: time.Hour, silence: time.Hour})
	r.synchronises(p.sayTime)
	p.Close()
	r.faults("has gone away", nil)
}

func TestSerialStopsDuringARead(t *testing.T) {
	p := newPTY(t)
	r := start(t, &GNSS{Device: p.path}, pace{retry: time.Hour, silence: time.Hour})
	r.synchronises(p.sayTime)
	r.stop()
}

func TestSerialFindsTheSpeed(t *testing.T) {
	p := newPTY(t)
	conn, err := p.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	start(t, &GNSS{Device: p.path}, quickPace).synchronises(func(now time.Time) {
		var tio *unix.Termios
		if failed := conn.Control(func(fd uintptr) { tio, err = unix.IoctlGetTermios(int(fd), unix.TCGETS) }); failed != nil || err != nil {
			t.Fatal(failed, err)
		}
		if tio.Cflag&unix.CBAUD == unix.B115200 {
			p.sayTime(now)
		} else {
			p.say("\xF8\x80\xFE~")
		}
	})
}

func TestSerialNamesWhatIsWrong(t *testing.T) {
	p := newPTY(t)
	r := start(t, &GNSS{Device: p.path, Baud: 4800}, quickPace)
	r.faults("no NMEA at 4800 baud", func() { p.say("\xF8\x80\xFE~") })
	r.faults("no date and time", func() { p.say(sentence("GPRMC,,V,,,,,,,,,,N")) })
}

func TestUnreadyReceiverGivesTheClockNothing(t *testing.T) {
	for _, name := range []string{"mtk-3301", "skytraq", "april6_2019"} {
		t.Run(name, func(t *testing.T) {
			log, err := os.ReadFile(testutil.SharedData(t, "nmea", name+".log"))
			if err != nil {
				t.Fatal(err)
			}
			// This is where mtk-3301 gains its fix.
			unready, ready, _ := strings.Cut(string(log), "$GPRMC,081436")
			p := newPTY(t)
			r := start(t, &GNSS{Device: p.path, Baud: 9600}, pace{retry: time.Hour, silence: time.Hour})
			r.faults("no fix", func() { p.say(rmc(noon, "V")) })
			// The leap second marks the end.
			_ = p.SetWriteDeadline(time.Time{})
			if _, err := p.WriteString(unready + sentence("GPRMC,235960,A,,,,,,,311216,,")); err != nil {
				t.Fatal(err)
			}
			r.faults("leap second", nil)
			if now := r.Now(); now.State != clock.Unsynchronised {
				t.Fatalf("read %+v", now)
			}
			if ready != "" {
				p.say("$GPRMC,081436" + ready[:strings.Index(ready, "\n")])
				r.until("the fix", nil, func(s clock.SourceStatus) bool { return s.Accepted })
				if got := r.Now().Time.Format(time.RFC3339Nano); got != "2008-08-23T08:14:36.5Z" {
					t.Errorf("read %s", got)
				}
			}
		})
	}
}

func TestSerialRecoversFromAFirstFixAnEraAhead(t *testing.T) {
	const era = 7168 * 24 * time.Hour
	p := newPTY(t)
	r := start(t, &GNSS{Device: p.path}, pace{retry: time.Hour, silence: time.Hour})
	r.until("the wrong fix", func() { p.sayTime(noon.Add(era)) }, func(s clock.SourceStatus) bool { return s.Seen })
	r.until("the correction", func() {
		p.sayTime(noon.Add(time.Duration(r.up.Add(int64(100 * time.Millisecond)))))
	}, func(clock.SourceStatus) bool { return r.Now().Time.Year() == noon.Year() })
}

func TestInspectReadsAPortUntilStopped(t *testing.T) {
	p := newPTY(t)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for sleep(ctx, time.Millisecond) {
			p.sayTime(noon)
		}
	}()
	var got []nmea.Reading
	_, err := Inspect(ctx, p.path, 9600, func(r nmea.Reading) error {
		got = append(got, r)
		cancel()
		return nil
	}, func(error) {})
	cancel()
	<-done
	if err != nil || len(got) == 0 || !got[0].Trusted || !got[0].Time.Equal(noon) {
		t.Errorf("got %+v, %v", got, err)
	}
}
