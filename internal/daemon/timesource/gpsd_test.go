package timesource

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/testutil"
)

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

// greet plays gpsd until a client asks to watch.
func greet(t *testing.T, l net.Listener) net.Conn {
	for {
		conn, err := l.Accept()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		fmt.Fprint(conn, `{"class":"VERSION","release":"3.22","proto_major":3,"proto_minor":14}`+"\r\n")
		if line, _ := bufio.NewReader(conn).ReadString('\n'); strings.HasPrefix(line, `?WATCH={"enable":true`) {
			return conn
		}
	}
}

func tpv(t time.Time) string {
	return `{"class":"TPV","mode":3,"time":"` + t.Format("2006-01-02T15:04:05.000Z") + `"}` + "\r\n"
}

func TestGPSDReconnects(t *testing.T) {
	l := listen(t)
	r := start(t, &GPSD{Address: l.Addr().String()}, pace{retry: quickPace.retry, silence: time.Hour})
	for fault, kill := range map[string]func(net.Conn){
		"closed the connection": func(c net.Conn) { fmt.Fprint(c, `{"class":"TP`); c.Close() },
		"over the limit":        func(c net.Conn) { fmt.Fprint(c, strings.Repeat("x", maxGPSDLine+1)) },
	} {
		conn := greet(t, l)
		r.synchronises(func(now time.Time) { fmt.Fprint(conn, "junk\n", tpv(now)) })
		kill(conn)
		r.faults(fault, nil)
	}
	conn := greet(t, l)
	r.synchronises(func(now time.Time) { fmt.Fprint(conn, tpv(now)) })
	r.stop()
}

func TestGPSDWithNoReceiver(t *testing.T) {
	l := listen(t)
	r := start(t, &GPSD{Address: l.Addr().String()}, pace{retry: time.Hour, silence: quickPace.silence})
	conn := greet(t, l)
	r.faults("reports no time", func() { fmt.Fprint(conn, `{"class":"DEVICES","devices":[]}`+"\r\n") })
}

func TestAnotherServerIsNotTakenForGPSD(t *testing.T) {
	l := listen(t)
	r := start(t, &GPSD{Address: l.Addr().String()}, pace{retry: time.Hour})
	conn, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, "220 ready\r\n")
	r.faults("does not answer as gpsd", nil)
}

var gpsdLines = map[string]string{
	`{"class":"TPV","mode":2,"status":2,"time":"2041-06-01T12:00:00.000Z"}`: "trusted",
	`{"class":"TPV","mode":1,"time":"2041-06-01T12:00:00.000Z"}`:            "no fix",
	`{"class":"TPV","mode":3,"status":5,"time":"2041-06-01T12:00:00.000Z"}`: "no fix",
	`{"class":"TPV","mode":3,"status":8,"time":"2041-06-01T12:00:00.000Z"}`: "no fix",
	`{"class":"TPV","mode":3,"time":"1999-08-22T00:02:31.420Z"}`:            "rollover",
	`{"class":"TPV","mode":3,"time":"noon"}`:                                "cannot be read",
	`{"class":"TPV","mode":3}`:                                              "ignored",
	`{"class":"SKY","time":"2041-06-01T12:00:00.000Z"}`:                     "ignored",
}

func TestGPSDTime(t *testing.T) {
	for line, want := range gpsdLines {
		at, err := gpsdTime([]byte(line))
		got := fmt.Sprint(err)
		if at.Equal(noon) {
			got = "trusted"
		} else if at.IsZero() && err == nil {
			got = "ignored"
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: %s, want %s", line, got, want)
		}
	}
}

func FuzzGPSDTime(f *testing.F) {
	for line := range gpsdLines {
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		if at, err := gpsdTime(line); !at.IsZero() && (err != nil || at.Year() < 2008) {
			t.Errorf("%v, %v", at, err)
		}
	})
}

func TestRealGPSD(t *testing.T) {
	gpsd := testutil.NeedTool(t, "gpsd")
	log, err := os.ReadFile(testutil.SharedData(t, "nmea", "ublox-zed-f9t-ubx_nmea_l5.log"))
	if err != nil {
		t.Fatal(err)
	}
	first := time.Date(2025, 7, 31, 19, 33, 34, 0, time.UTC)
	l, p := listen(t), newPTY(t)
	address := l.Addr().String()
	_, port, _ := net.SplitHostPort(address)
	l.Close()

	// Without -G gpsd listens on loopback only. As root it would also offer the
	// log's times to the machine's NTP daemon in shared memory, so it gets an
	// IPC namespace of its own.
	cmd := exec.Command(gpsd, "-N", "-n", "-b", "-S", port, p.path)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWIPC}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
	}
	if err := cmd.Start(); err != nil {
		testutil.Missing(t, "gpsd in an IPC namespace (%v)", err)
	}
	kill := sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	defer kill()

	r := start(t, &GPSD{Address: address}, pace{retry: quickPace.retry, silence: time.Hour})
	sent := 0
	r.until("a time through gpsd", func() {
		end := min(sent+256, len(log))
		p.say(string(log[sent:end]))
		sent = end % len(log)
	}, func(s clock.SourceStatus) bool { return s.Seen })
	if now := r.Now(); !now.Fits(freshness) || now.Time.Before(first) || now.Time.After(first.Add(9*time.Second)) {
		t.Errorf("read %+v, want a time from the log", now)
	}
	cfg := Config{GPSD: &GPSD{Address: address}, Kernel: new(false)}
	if found := cfg.Check(t.Context()); len(found) != 1 || found[0].Err != nil {
		t.Errorf("the check found %v", found)
	}
	kill()
	r.faults("cannot reach gpsd", nil)
}
